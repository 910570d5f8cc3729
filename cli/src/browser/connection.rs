//! A WebSocket to a browser. WebDriver BiDi and the DevTools protocol both send numbered commands over one,
//! and get replies and events.

use std::collections::HashMap;
use std::net::{Shutdown, TcpStream};
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::mpsc::{self, Sender};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use anyhow::{Context as _, Result, anyhow, ensure};
use serde_json::Value;
use tungstenite::client::IntoClientRequest as _;
use tungstenite::protocol::Role;
use tungstenite::{Message, WebSocket};

pub const PATIENCE: Duration = Duration::from_secs(30);

pub struct Connection {
    stream: TcpStream,
    reader: Mutex<WebSocket<TcpStream>>,
    writer: Mutex<WebSocket<TcpStream>>,
    next_id: AtomicU64,
    /// Where each command's reply is to go, until the connection ends.
    waiting: Mutex<Option<HashMap<u64, Sender<Value>>>>,
}

impl Connection {
    pub fn open(url: &str) -> Result<Self> {
        let open = || {
            let request = url.into_client_request()?;
            let uri = request.uri();
            ensure!(uri.scheme_str() == Some("ws"), "it does not start with ws://");
            let host = uri.host().unwrap_or_default().trim_matches(['[', ']']);
            let stream = TcpStream::connect((host, uri.port_u16().unwrap_or(80)))?;
            stream.set_nodelay(true)?;
            stream.set_write_timeout(Some(PATIENCE))?;
            stream.set_read_timeout(Some(PATIENCE))?;
            let (reader, _) = tungstenite::client(request, stream.try_clone()?)?;
            stream.set_read_timeout(None)?;
            Ok(Self {
                reader: Mutex::new(reader),
                writer: Mutex::new(WebSocket::from_raw_socket(stream.try_clone()?, Role::Client, None)),
                stream,
                next_id: AtomicU64::new(1),
                waiting: Mutex::new(Some(HashMap::new())),
            })
        };
        open().with_context(|| format!("cannot connect to the browser at {url:?}"))
    }

    /// Hands on each event until the connection ends. No reply arrives while `hear` runs.
    pub fn listen(&self, mut hear: impl FnMut(&Value)) {
        let mut reader = lock(&self.reader);
        while let Ok(message) = reader.read() {
            let Ok(message) = serde_json::from_slice::<Value>(&message.into_data()) else { continue };
            let Some(id) = message["id"].as_u64() else {
                hear(&message);
                continue;
            };
            if let Some(asker) = lock(&self.waiting).as_mut().and_then(|waiting| waiting.remove(&id)) {
                let _ = asker.send(message);
            }
        }
        lock(&self.waiting).take();
    }

    /// Sends a command whose reply nobody waits for.
    pub fn send(&self, command: Value) -> Result<()> {
        self.send_as(self.next_id.fetch_add(1, Ordering::Relaxed), command)
    }

    /// Sends a command, and returns its result.
    pub fn ask(&self, command: Value) -> Result<Value> {
        let (id, method) = (self.next_id.fetch_add(1, Ordering::Relaxed), command["method"].clone());
        let (asker, replies) = mpsc::channel();
        lock(&self.waiting).as_mut().context("the browser has gone")?.insert(id, asker);
        self.send_as(id, command)?;
        let mut reply = replies.recv_timeout(PATIENCE).map_err(|_| anyhow!("{method} got no reply"))?;
        ensure!(reply["error"].is_null(), "{method} failed: {reply}");
        Ok(reply["result"].take())
    }

    pub fn close(&self) {
        let _ = self.stream.shutdown(Shutdown::Both);
    }

    fn send_as(&self, id: u64, mut command: Value) -> Result<()> {
        command["id"] = id.into();
        Ok(lock(&self.writer).send(Message::text(command.to_string()))?)
    }
}

/// No change to these values can be left half done.
pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
