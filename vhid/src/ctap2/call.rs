//! Hands a message to its command.

use ciborium::Value;
use sk_soft_token::{Ctap, Extension, Front, Model, Operation, Request, Token};

use super::context::{Context, Step};
use super::session::Session;
use super::{
    client_pin, command, config, credential_management, get_assertion, get_next_assertion, large_blobs,
    make_credential, reset, selection,
};
use crate::cbor::{self, Fields, FromCbor, Map};
use crate::status::{Result, Status};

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

    /// Starts its request to the token. A getAssertion and its getNextAssertions are one login.
    pub fn request(&self, token: &Token, session: &Session) -> Request {
        match get_next_assertion::login(session).filter(|_| self.command == command::GET_NEXT_ASSERTION) {
            Some(login) => token.resume(Front::Ctap2, login),
            None => token.request(Front::Ctap2, self.operation(session)),
        }
    }

    /// What this is to the token, which decides the faults it suffers and its name in the journal.
    fn operation(&self, session: &Session) -> Operation {
        let fields = self.parameters.as_ref().ok().and_then(|value| Fields::from_cbor(value).ok());
        match self.command {
            command::MAKE_CREDENTIAL => make_credential::operation(fields.unwrap_or_default()),
            command::GET_ASSERTION => get_assertion::operation(fields.unwrap_or_default()),
            command::GET_NEXT_ASSERTION => get_next_assertion::operation(session),
            command::CLIENT_PIN => Operation::Other("pin"),
            command::RESET => Operation::Other("reset"),
            command::CREDENTIAL_MANAGEMENT | command::CREDENTIAL_MANAGEMENT_PREVIEW => {
                Operation::Other("manage")
            }
            command::SELECTION => selection::OPERATION,
            command::LARGE_BLOBS => Operation::Other("large-blob"),
            command::CONFIG => Operation::Other("config"),
            _ => Operation::Other("unknown"),
        }
    }

    /// Runs the command as far as it can go without waiting.
    pub fn run(self, context: &mut Context) -> Result<Step> {
        let run: fn(&mut Context, Fields) -> Result<Step> = match self.command {
            _ if !self.is_known_to(context.model) => return Err(Status::InvalidCommand.into()),
            command::MAKE_CREDENTIAL => make_credential::run,
            command::GET_ASSERTION => get_assertion::run,
            command::GET_NEXT_ASSERTION => |context, _| get_next_assertion::run(context),
            command::CLIENT_PIN => |context, params| client_pin::run(context, params).map(Step::Done),
            command::RESET => |context, _| reset::run(context),
            command::CREDENTIAL_MANAGEMENT => credential_management::run,
            command::CREDENTIAL_MANAGEMENT_PREVIEW => credential_management::run_preview,
            command::SELECTION => |context, _| selection::run(context),
            command::LARGE_BLOBS => |context, params| large_blobs::run(context, params).map(Step::Done),
            command::CONFIG => |context, params| config::run(context, params).map(Step::Done),
            _ => return Err(Status::InvalidCommand.into()),
        };
        run(context, Fields::from_cbor(&self.parameters?)?)
    }

    fn is_known_to(&self, model: &Model) -> bool {
        match self.command {
            command::CREDENTIAL_MANAGEMENT | command::CREDENTIAL_MANAGEMENT_PREVIEW => {
                model.manages_credentials()
            }
            command::SELECTION | command::CONFIG => model.ctap >= Ctap::V2_1,
            command::LARGE_BLOBS => model.has(Extension::LargeBlobKey),
            _ => true,
        }
    }
}
