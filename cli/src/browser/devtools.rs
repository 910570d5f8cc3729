//! The pages of a Chromium, over the DevTools protocol.
//!
//! ChromeDriver holds back BiDi's commands while it runs a script, so one that awaited a ceremony would
//! never end. This connection goes past it.

use std::sync::Mutex;

use anyhow::{Context as _, Result};
use serde_json::{Value, json};

use super::connection::{Connection, PATIENCE, lock};
use super::pages::{Pages, installer, origin_of};

const BINDING: &str = "skSoftSend";

pub struct DevTools {
    connection: Connection,
    /// The session of each page and of each frame in a process of its own, with the session above it.
    sessions: Mutex<Vec<(Value, Value)>>,
    /// Each document's `session`, `frame` and `origin`, and the `id` and `uniqueId` of its context.
    documents: Mutex<Vec<Value>>,
}

impl DevTools {
    pub fn connect(address: &str) -> Result<Self> {
        let find = || -> Result<Value> {
            let request = ureq::get(format!("http://{address}/json/version"));
            let mut reply = request.config().proxy(None).timeout_global(Some(PATIENCE)).build().call()?;
            Ok(serde_json::from_slice(&reply.body_mut().read_to_vec()?)?)
        };
        let version = find().with_context(|| format!("cannot connect to the browser at {address:?}"))?;
        let connection = Connection::open(version["webSocketDebuggerUrl"].as_str().unwrap_or_default())?;
        Ok(Self { connection, sessions: Mutex::default(), documents: Mutex::default() })
    }

    fn ask(&self, session: &Value, method: &str, params: Value) -> Result<Value> {
        self.connection.ask(json!({"sessionId": session, "method": method, "params": params}))
    }

    /// A new target is paused, and may reply to nothing until it runs.
    fn prepare(&self, attached: &Value, above: &Value) -> Result<()> {
        let session = &attached["sessionId"];
        let send = |method: &str, params: Value| {
            self.connection.send(json!({"sessionId": session, "method": method, "params": params}))
        };
        if matches!(attached["targetInfo"]["type"].as_str(), Some("page" | "iframe")) {
            lock(&self.sessions).push((session.clone(), above.clone()));
            send("Page.enable", json!({}))?;
            send("Runtime.enable", json!({}))?;
            send("Runtime.addBinding", json!({"name": BINDING}))?;
            let source = format!("({})((text) => {BINDING}(text))", installer());
            send("Page.addScriptToEvaluateOnNewDocument", json!({"source": source, "runImmediately": true}))?;
            send("Target.setAutoAttach", auto_attach())?;
        }
        send("Runtime.runIfWaitingForDebugger", json!({}))
    }

    fn session_above(&self, session: &Value) -> Value {
        let sessions = lock(&self.sessions);
        sessions.iter().find(|(it, _)| it == session).map(|(_, above)| above.clone()).unwrap_or_default()
    }
}

impl Pages for DevTools {
    fn connection(&self) -> &Connection {
        &self.connection
    }

    fn install(&self) -> Result<()> {
        self.connection.ask(json!({"method": "Target.setAutoAttach", "params": auto_attach()}))?;
        // A session that replies has run the script, and has announced the sessions below it.
        for at in 0.. {
            let Some((session, _)) = lock(&self.sessions).get(at).cloned() else { break };
            let _ = self.ask(&session, "Page.getFrameTree", json!({}));
        }
        Ok(())
    }

    fn hear(&self, event: &Value) -> Option<(Value, String)> {
        let (session, params) = (&event["sessionId"], &event["params"]);
        let mut documents = lock(&self.documents);
        let is_meant = |it: &Value| it["session"] == *session && it["id"] == params["executionContextId"];
        match event["method"].as_str()? {
            "Target.attachedToTarget" => self.prepare(params, session).ok()?,
            "Target.detachedFromTarget" => {
                lock(&self.sessions).retain(|(it, _)| *it != params["sessionId"]);
                documents.retain(|it| it["session"] != params["sessionId"]);
            }
            "Runtime.executionContextCreated" if params["context"]["auxData"]["isDefault"] == true => {
                let context = &params["context"];
                documents.push(json!({
                    "session": session,
                    "frame": context["auxData"]["frameId"],
                    "origin": context["origin"],
                    "id": context["id"],
                    "uniqueId": context["uniqueId"],
                }));
            }
            "Runtime.executionContextDestroyed" => documents.retain(|it| !is_meant(it)),
            "Runtime.executionContextsCleared" => documents.retain(|it| it["session"] != *session),
            "Runtime.bindingCalled" if params["name"] == BINDING => {
                let document = documents.iter().rfind(|it| is_meant(it))?;
                return Some((document.clone(), params["payload"].as_str()?.into()));
            }
            _ => {}
        }
        None
    }

    fn frames(&self) -> Result<Vec<Value>> {
        Ok(lock(&self.documents).clone())
    }

    fn origins(&self, document: &Value) -> Result<Vec<String>> {
        let (mut session, mut frames) = (document["session"].clone(), Vec::new());
        while !session.is_null() {
            flatten(&self.ask(&session, "Page.getFrameTree", json!({}))?["frameTree"], &mut frames);
            session = self.session_above(&session);
        }
        let with_id = |id: &Value| frames.iter().find(|frame| frame["id"] == *id);
        let own = with_id(&document["frame"]).context("the frame has gone")?;
        let upwards = std::iter::successors(with_id(&own["parentId"]), |frame| with_id(&frame["parentId"]));
        let documents = lock(&self.documents);
        let above = upwards.map(|frame| documents.iter().rfind(|it| it["frame"] == frame["id"]));
        Ok(std::iter::once(Some(document)).chain(above).map(origin_of).collect())
    }

    fn run(&self, document: &Value, expression: &str) -> Result<()> {
        let params = json!({"uniqueContextId": document["uniqueId"], "expression": expression});
        self.ask(&document["session"], "Runtime.evaluate", params).map(drop)
    }
}

fn auto_attach() -> Value {
    json!({"autoAttach": true, "waitForDebuggerOnStart": true, "flatten": true})
}

fn flatten(tree: &Value, frames: &mut Vec<Value>) {
    frames.push(tree["frame"].clone());
    for child in tree["childFrames"].as_array().into_iter().flatten() {
        flatten(child, frames);
    }
}
