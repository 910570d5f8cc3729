//! The client behind a script in a real browser's pages: a message from that script goes in, and its
//! answer comes out. The script is `cli/src/browser/page.js`.

mod frames;
mod key;
mod signals;

use std::collections::HashMap;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use serde::Deserialize;
use serde_json::{Value, json};

use crate::options::MAX_OPTIONS_LEN;
use crate::{Bytes, Client, Error, Result, damage};

/// A browser with one user, whose pages may all call at once.
#[derive(Debug)]
pub struct Browser {
    /// Each call's client is this one, at the origin of the call's frame.
    client: Client,
    state: Mutex<State>,
}

#[derive(Debug, Default)]
struct State {
    user: Option<String>,
    /// Whether the next autofill request is answered with no further choice.
    fills_in: bool,
    /// The abort flags of the ceremonies under way.
    ceremonies: HashMap<String, Arc<AtomicBool>>,
    is_closed: bool,
}

/// What a ceremony in a page has that one in a shell lacks.
#[derive(Debug, Clone, Default)]
pub(crate) struct Page {
    /// The top frame's origin, unless the frame has the origin of all that are above it.
    pub top_origin: Option<String>,
    pub is_conditional: bool,
    pub is_aborted: Arc<AtomicBool>,
    /// The attachment with which each passkey was made, for a key that can have either.
    attachments: Arc<Mutex<HashMap<Vec<u8>, &'static str>>>,
}

impl Page {
    pub fn attachment_of(&self, id: &[u8]) -> Option<&'static str> {
        lock(&self.attachments).get(id).copied()
    }
}

#[derive(Deserialize)]
struct Message {
    call: Call,
    /// The origin that the frame takes itself to have. It can only lead to a refusal.
    origin: String,
    /// Names a ceremony, so that it can be aborted.
    #[serde(default)]
    ceremony: String,
    #[serde(default)]
    conditional: bool,
    #[serde(default)]
    options: Value,
}

#[derive(Clone, Copy, Deserialize)]
#[serde(rename_all = "camelCase")]
enum Call {
    Create,
    Get,
    /// A conditional login has begun. The script sends its `Get` once the user has chosen.
    Autofill,
    Abort,
    GetClientCapabilities,
    SignalUnknownCredential,
    SignalAllAcceptedCredentials,
    SignalCurrentUserDetails,
}

impl Browser {
    /// Its ceremonies have the token and the settings of `client`, whose origin is not used.
    pub fn new(client: Client) -> Self {
        Self { client: client.strict(true), state: Mutex::default() }
    }

    /// Has later logins use the passkey of `user`. With `fills_in`, one autofill request that is yet to
    /// begin takes it too.
    pub fn choose(&self, user: Option<String>, fills_in: bool) {
        let mut state = lock(&self.state);
        state.user = user;
        state.fills_in = fills_in;
    }

    /// Aborts every ceremony that waits for a touch, now or later.
    pub fn close(&self) {
        let mut state = lock(&self.state);
        state.is_closed = true;
        for is_aborted in state.ceremonies.values() {
            is_aborted.store(true, Ordering::Relaxed);
        }
    }

    /// Answers the script in the frame at `urls[0]`. The other URLs are those of the frames above it.
    pub fn answer(&self, urls: &[String], message: &str) -> String {
        let message = serde_json::from_str(message)
            .map_err(|cause| Error::Type(format!("the page's message cannot be read: {cause}")));
        match message.and_then(|message| self.perform(urls, &message)) {
            Ok(value) => format!(r#"{{"value":{value}}}"#),
            Err(error) => {
                json!({"error": error.name().unwrap_or("UnknownError"), "message": error.message()})
                    .to_string()
            }
        }
    }

    /// Returns the call's value, as JSON.
    fn perform(&self, urls: &[String], message: &Message) -> Result<String> {
        let client = || self.client_in(urls, message);
        let nothing = |()| Value::Null.to_string();
        let options = &message.options;
        match message.call {
            Call::Create => self.abortable(client()?, message, create),
            Call::Get => {
                lock(&self.state).fills_in &= !message.conditional;
                self.abortable(client()?, message, |client, options| {
                    key::for_login(client, options)?.get_as(bare(options), damage::object)
                })
            }
            Call::Autofill => {
                key::for_login(client()?, options)?.check_request(bare(options)?)?;
                Ok(lock(&self.state).fills_in.to_string())
            }
            Call::Abort => {
                self.abort_flag(&message.ceremony).store(true, Ordering::Relaxed);
                Ok(nothing(()))
            }
            Call::GetClientCapabilities => Ok(key::capabilities(&self.client)?.to_string()),
            Call::SignalUnknownCredential => signals::unknown_credential(&client()?, options).map(nothing),
            Call::SignalAllAcceptedCredentials => signals::all_accepted(&client()?, options).map(nothing),
            Call::SignalCurrentUserDetails => signals::user_details(&client()?, options).map(nothing),
        }
    }

    fn client_in(&self, urls: &[String], message: &Message) -> Result<Client> {
        let mut client = self.client.clone();
        (client.origin, client.page.top_origin) = frames::origins(urls, &message.origin)?;
        client.page.is_conditional = message.conditional;
        client.user.clone_from(&lock(&self.state).user);
        Ok(client)
    }

    fn abortable(
        &self,
        mut client: Client,
        message: &Message,
        ceremony: impl FnOnce(Client, &Value) -> Result<String>,
    ) -> Result<String> {
        client.page.is_aborted = self.abort_flag(&message.ceremony);
        let result = ceremony(client, &message.options);
        lock(&self.state).ceremonies.remove(&message.ceremony);
        result
    }

    /// An abort may overtake its ceremony, so the first of them to come makes the flag.
    fn abort_flag(&self, ceremony: &str) -> Arc<AtomicBool> {
        let mut state = lock(&self.state);
        let is_closed = state.is_closed;
        state.ceremonies.entry(ceremony.into()).or_insert_with(|| Arc::new(is_closed.into())).clone()
    }
}

fn create(client: Client, options: &Value) -> Result<String> {
    let client = key::for_registration(client, options)?;
    let attachment = crate::client::attachment(client.token.policy()?.model());
    client.create_as(bare(options), |request, made| {
        let Bytes(id) = made.raw_id.clone();
        lock(&client.page.attachments).insert(id, attachment);
        damage::object(request, made)
    })
}

/// A page's options have no envelope, so a browser looks for the challenge nowhere else.
fn bare(options: &Value) -> Result<Value> {
    if options["challenge"].is_null() {
        return Err(Error::Type("challenge is missing".into()));
    }
    if options.to_string().len() > MAX_OPTIONS_LEN {
        return Err(Error::Type(format!("the options are larger than the limit of {MAX_OPTIONS_LEN} bytes")));
    }
    Ok(options.clone())
}

/// No change to these values can be left half done.
fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
