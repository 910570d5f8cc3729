//! The pages of a WebDriver session, over WebDriver BiDi.

use std::sync::OnceLock;
use std::time::SystemTime;

use anyhow::{Context as _, Result};
use serde_json::{Value, json};

use super::connection::Connection;
use super::pages::{Pages, installer};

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

    /// Each frame's id, with its URL and those of the frames above it.
    fn tree(&self) -> Result<Vec<(Value, Vec<String>)>> {
        fn add(frames: &mut Vec<(Value, Vec<String>)>, siblings: &Value, above: &[String]) {
            for frame in siblings.as_array().into_iter().flatten() {
                let urls = [&[frame["url"].as_str().unwrap_or_default().to_owned()], above].concat();
                add(frames, &frame["children"], &urls);
                frames.push((frame["context"].clone(), urls));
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

    fn urls(&self, frame: &Value) -> Result<Vec<String>> {
        let found = self.tree()?.into_iter().find(|(context, _)| *context == frame["context"]);
        Ok(found.map(|(_, urls)| urls).unwrap_or_default())
    }

    fn run(&self, frame: &Value, expression: &str) -> Result<()> {
        // A realm is one document, so an answer never reaches the frame's next.
        let target = frame.get("realm").map_or_else(|| frame.clone(), |realm| json!({"realm": realm}));
        let params = json!({"target": target, "expression": expression, "awaitPromise": false});
        self.ask("script.evaluate", params).map(drop)
    }
}
