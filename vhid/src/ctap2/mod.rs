//! CTAP2 commands (CTAP 2.1, section 6), a file each.
//!
//! A command never waits. One that needs a touch returns the rest of itself as a closure.

mod client_pin;
mod config;
mod credential_management;
mod entities;
mod get_assertion;
mod get_info;
mod get_next_assertion;
mod hmac_secret;
mod large_blobs;
mod make_credential;
mod reset;
mod selection;
mod verification;

use std::time::Instant;

use ciborium::Value;
use sk_soft_token::{Operation, Request};

pub use self::get_info::get_info;
use crate::authenticator::Authenticator;
use crate::cbor::{self, Fields, FromCbor, Map};
use crate::status::{Result, Status};

const MAKE_CREDENTIAL: u8 = 0x01;
const GET_ASSERTION: u8 = 0x02;
/// The one command that is no request to the token.
pub const GET_INFO: u8 = 0x04;
const CLIENT_PIN: u8 = 0x06;
const RESET: u8 = 0x07;
const GET_NEXT_ASSERTION: u8 = 0x08;
const CREDENTIAL_MANAGEMENT: u8 = 0x0A;
const SELECTION: u8 = 0x0B;
const LARGE_BLOBS: u8 = 0x0C;
const CONFIG: u8 = 0x0D;
const CREDENTIAL_MANAGEMENT_PREVIEW: u8 = 0x41;

/// What a command works with.
pub struct Context<'a> {
    pub device: &'a mut Authenticator,
    pub request: &'a mut Request,
    pub now: Instant,
}

/// The rest of a command, which is told whether the touch came.
pub type AfterTouch = Box<dyn FnOnce(&mut Context, Result<()>) -> Result<Map> + Send>;

/// How far a command got.
pub enum Step {
    /// To the end, with this data.
    Done(Map),
    /// To where its request is admitted, and awaits any touch.
    Touch(AfterTouch),
}

impl Context<'_> {
    /// Lets the token's faults act, asks for a touch if `touch`, and leaves `then` for afterwards.
    fn admit(
        &mut self,
        touch: bool,
        then: impl FnOnce(&mut Context, Result<()>) -> Result<Map> + Send + 'static,
    ) -> Result<Step> {
        self.request.admit(touch)?;
        Ok(Step::Touch(Box::new(then)))
    }
}

/// What one command leaves for the next.
#[derive(Default)]
pub struct State {
    channel: u32,
    /// The listing that the running command may continue, and the one that it leaves in turn.
    inherited: Option<Listing>,
    listing: Option<Listing>,
    upload: Option<large_blobs::Upload>,
}

/// The rest of a list that is fetched one command at a time.
enum Listing {
    Assertions(Box<get_next_assertion::Remaining>),
    RelyingParties(std::vec::IntoIter<Map>),
    Credentials(std::vec::IntoIter<Map>),
}

impl State {
    /// A listing outlives no command but its own "next", on the channel that began it.
    pub fn begin_command(&mut self, channel: u32) {
        self.inherited = self.listing.take().filter(|_| channel == self.channel);
        self.channel = channel;
    }
}

/// A command and its parameters, which may have failed to parse.
pub struct Call {
    command: u8,
    parameters: Result<Value>,
}

impl Call {
    /// No bytes count as an empty map.
    pub fn parse(command: u8, bytes: &[u8]) -> Self {
        let parameters = if bytes.is_empty() { Ok(Map::new().into()) } else { cbor::decode(bytes) };
        Self { command, parameters }
    }

    /// What this is to the token, which decides the faults it suffers and its name in the journal.
    pub fn operation(&self, state: &State) -> Operation {
        let fields = self.parameters.as_ref().ok().and_then(|value| Fields::from_cbor(value).ok());
        match self.command {
            MAKE_CREDENTIAL => make_credential::operation(fields.unwrap_or_default()),
            GET_ASSERTION => get_assertion::operation(fields.unwrap_or_default()),
            GET_NEXT_ASSERTION => get_next_assertion::operation(state),
            CLIENT_PIN => Operation::Other("pin"),
            RESET => Operation::Other("reset"),
            CREDENTIAL_MANAGEMENT | CREDENTIAL_MANAGEMENT_PREVIEW => Operation::Other("manage"),
            SELECTION => selection::OPERATION,
            LARGE_BLOBS => Operation::Other("large-blob"),
            CONFIG => Operation::Other("config"),
            _ => Operation::Other("unknown"),
        }
    }

    /// Runs the command as far as it can go without waiting.
    pub fn run(self, context: &mut Context) -> Result<Step> {
        let run: fn(&mut Context, Fields) -> Result<Step> = match self.command {
            MAKE_CREDENTIAL => make_credential::run,
            GET_ASSERTION => get_assertion::run,
            GET_NEXT_ASSERTION => |context, _| get_next_assertion::run(context),
            CLIENT_PIN => |context, params| client_pin::run(context, params).map(Step::Done),
            RESET => |context, _| reset::run(context),
            CREDENTIAL_MANAGEMENT => credential_management::run,
            CREDENTIAL_MANAGEMENT_PREVIEW => credential_management::run_preview,
            SELECTION => |context, _| selection::run(context),
            LARGE_BLOBS => |context, params| large_blobs::run(context, params).map(Step::Done),
            CONFIG => |context, params| config::run(context, params).map(Step::Done),
            _ => return Err(Status::InvalidCommand.into()),
        };
        run(context, Fields::from_cbor(&self.parameters?)?)
    }
}
