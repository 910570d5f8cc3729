//! The pages of a WebDriver session, over WebDriver BiDi.

use std::sync::OnceLock;
use std::time::SystemTime;

use anyhow::{Context as _, Result};
use serde_json::{Value, json};

use super::connection::Connection;
use super::pages::{Pages, installer, origin_of};

pub struct Bidi {
    connection: Connection,
    /// Every connection to the session may hear its messages, so this names ours.
    channel: String,
    preload_script: OnceLock<Value>,
}

impl Bidi {
    pub fn connect(url: &str) -> Result<Self> {
        let channel = format!("sk-soft {:?}", SystemTime::now());
        Ok(Self { connection: Connection::open(url)?, channel, preload_script: OnceLock::new() })
    }

    fn ask(&self, method: &str, params: Value) -> Result<Value> {
        self.connection.ask(json!({"method": method, "params": params}))
    }

    /// Each frame's id, with those of the frames above it.
    fn tree(&self) -> Result<Vec<(Value, Vec<Value>)>> {
        fn add(frames: &mut Vec<(Value, Vec<Value>)>, siblings: &Value, above: &[Value]) {
            for frame in siblings.as_array().into_iter().flatten() {
                add(frames, &frame["children"], &[&[frame["context"].clone()], above].concat());
                frames.push((frame["context"].clone(), above.to_vec()));
            }
        }
        let mut frames = Vec::new();
        add(&mut frames, &self.ask("browsingContext.getTree", json!({}))?["contexts"], &[]);
        Ok(frames)
    }
}

impl Pages for Bidi {
    fn connection(&self) -> &Connection {
        &self.connection
    }

    fn install(&self) -> Result<()> {
        self.ask("session.subscribe", json!({"events": ["script.message"]}))?;
        let send = json!({"type": "channel", "value": {"channel": self.channel}});
        let mut call = json!({"functionDeclaration": installer(), "arguments": [send]});
        let added = self.ask("script.addPreloadScript", call.clone())?;
        self.preload_script.get_or_init(|| added);
        call["awaitPromise"] = false.into();
        for frame in self.frames()? {
            call["target"] = frame;
            // A frame may go away at any time.
            let _ = self.ask("script.callFunction", call.clone());
        }
        Ok(())
    }

    fn uninstall(&self) -> Result<()> {
        let script = self.preload_script.get().context("no script was added")?;
        self.ask("script.removePreloadScript", script.clone()).map(drop)
    }

    fn hear(&self, event: &Value) -> Option<(Value, String)> {
        let params = &event["params"];
        let sent = params["data"]["value"].as_str().filter(|_| params["channel"] == *self.channel)?;
        Some((params["source"].clone(), sent.into()))
    }

    fn frames(&self) -> Result<Vec<Value>> {
        Ok(self.tree()?.into_iter().map(|(context, _)| json!({"context": context})).collect())
    }

    fn origins(&self, frame: &Value) -> Result<Vec<String>> {
        let found = self.tree()?.into_iter().find(|(context, _)| *context == frame["context"]);
        let (own, above) = found.context("the frame has gone")?;
        let mut origins = Vec::new();
        for context in [own].iter().chain(&above) {
            let reply = self.ask("script.getRealms", json!({"context": context, "type": "window"}))?;
            let mut realms = reply["realms"].as_array().into_iter().flatten();
            // The calling frame may have moved on to another document.
            let is_above = *context != frame["context"];
            origins.push(origin_of(realms.find(|it| is_above || it["realm"] == frame["realm"])));
        }
        Ok(origins)
    }

    fn run(&self, frame: &Value, expression: &str) -> Result<()> {
        // A realm is one document, so an answer never reaches the frame's next.
        let target = frame.get("realm").map_or_else(|| frame.clone(), |realm| json!({"realm": realm}));
        let params = json!({"target": target, "expression": expression, "awaitPromise": false});
        self.ask("script.evaluate", params).map(drop)
    }
}
