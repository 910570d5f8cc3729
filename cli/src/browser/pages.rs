//! Pages that this process reaches by itself, for a test whose driver cannot relay their calls.

use std::thread::Scope;

use anyhow::Result;
use serde_json::{Value, json};
use sk_soft_webauthn::Browser;

use super::SCRIPT;
use super::connection::Connection;

/// A browser's pages, in one protocol. A frame is whatever value addresses it there.
pub trait Pages: Sync {
    fn connection(&self) -> &Connection;
    /// Has every present and future frame call [`installer`].
    fn install(&self) -> Result<()>;
    /// Undoes that for future frames, if the end of the connection does not.
    fn uninstall(&self) -> Result<()> {
        Ok(())
    }
    /// The frame and what it sent, if the event is a call. It must wait for no reply.
    fn hear(&self, event: &Value) -> Option<(Value, String)>;
    fn frames(&self) -> Result<Vec<Value>>;
    /// The origin of the document that has called, and those of the frames above it.
    fn origins(&self, frame: &Value) -> Result<Vec<String>>;
    fn run(&self, frame: &Value, expression: &str) -> Result<()>;
}

/// A function that defines the script's relay and runs the script. Its argument sends text to this process.
pub fn installer() -> String {
    const RELAY: &str = "const waiting = [];
        const relay = (message) => new Promise((it) => send(JSON.stringify([waiting.push(it) - 1, message])));
        globalThis.skSoftRelay = Object.assign(relay, { waiting });";
    format!("(send) => {{ {RELAY}\n{SCRIPT} }}")
}

/// Both protocols describe a document with its `origin`. It is empty if the document is not known.
pub fn origin_of(document: Option<&Value>) -> String {
    document.and_then(|it| it["origin"].as_str()).unwrap_or_default().to_owned()
}

impl dyn Pages {
    pub fn attach<'a>(&'a self, scope: &'a Scope<'a, '_>, browser: &'a Browser) -> Result<()> {
        scope.spawn(move || {
            self.connection().listen(|event| {
                if let Some((frame, sent)) = self.hear(event) {
                    // This fails if the frame has gone, and then nobody is waiting.
                    scope.spawn(move || self.answer(&frame, &sent, browser));
                }
            });
        });
        self.install()
    }

    pub fn run_in_every_frame(&self, expression: &str) -> Result<()> {
        for frame in self.frames()? {
            // A frame may go away at any time.
            let _ = self.run(&frame, expression);
        }
        Ok(())
    }

    /// Leaves no page waiting for a relay that nobody hears. The browser has often gone already.
    pub fn close(&self) {
        const UNDO: &str = "for (const resolve of skSoftRelay.waiting) resolve(); delete self.skSoftRelay";
        let _ = self.uninstall().and_then(|()| self.run_in_every_frame(UNDO));
        self.connection().close();
    }

    fn answer(&self, frame: &Value, sent: &str, browser: &Browser) -> Result<()> {
        let (number, message): (u64, String) = serde_json::from_str(sent)?;
        let answer = browser.answer(&self.origins(frame)?, &message);
        self.run(frame, &format!("skSoftRelay.waiting[{number}]({})", json!(answer)))
    }
}
