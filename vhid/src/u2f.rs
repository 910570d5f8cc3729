//! CTAP1, also called U2F: ISO 7816 commands in CTAPHID_MSG.
//!
//! U2F has no keepalive. While a touch is due the device says "not yet", and the client asks again.
//! All those tries are one request to the token, so faults and the journal count them once.

use std::time::{Duration, Instant};

use sk_soft_token::{
    Algorithm, Challenge, Credential, Front, NewCredential, Operation, Protection, Request, Token, Touch,
    attestation, flags,
};

use crate::authenticator::Authenticator;
use crate::status::{Result, Status, StatusWord};

const REGISTER: u8 = 0x01;
const AUTHENTICATE: u8 = 0x02;
const VERSION: u8 = 0x03;

const WITH_PRESENCE: u8 = 0x03;
const CHECK_ONLY: u8 = 0x07;
const WITHOUT_PRESENCE: u8 = 0x08;

/// A client that has not asked again within this time has gone.
const PATIENCE: Duration = Duration::from_secs(5);

/// A request whose touch is still due.
pub struct Pending {
    pub request: Request,
    pub give_up: Instant,
    channel: u32,
    command: Command,
}

/// A command that needs the token.
#[derive(PartialEq, Eq)]
struct Command {
    challenge: [u8; 32],
    application: [u8; 32],
    action: Action,
}

#[derive(PartialEq, Eq)]
enum Action {
    Register,
    Check { handle: Vec<u8> },
    Sign { handle: Vec<u8>, presence: bool },
}

/// Answers one command with its data and status word.
pub fn answer(device: &mut Authenticator, channel: u32, apdu: &[u8], now: Instant) -> Vec<u8> {
    let outcome = split(apdu).and_then(|(instruction, control, data)| match instruction {
        VERSION if data.is_empty() => Ok(b"U2F_V2".to_vec()),
        VERSION => Err(StatusWord::WrongLength),
        REGISTER | AUTHENTICATE => serve(device, channel, Command::parse(instruction, control, data)?, now),
        _ => Err(StatusWord::InstructionNotSupported),
    });
    let (mut response, word) = outcome.map_or_else(|word| (Vec::new(), word), |data| (data, StatusWord::Ok));
    response.extend((word as u16).to_be_bytes());
    response
}

/// The instruction, its first parameter and its data. Lengths may be short or extended, and the
/// expected length at the end is ignored.
fn split(apdu: &[u8]) -> Result<(u8, u8, &[u8]), StatusWord> {
    let (&[class, instruction, control, _], body) =
        apdu.split_first_chunk().ok_or(StatusWord::WrongLength)?;
    if class != 0 {
        return Err(StatusWord::ClassNotSupported);
    }
    let (length, rest) = match *body {
        [] | [_] | [0, _, _] => (0, &[][..]),
        [0, high, low, ref rest @ ..] => (u16::from_be_bytes([high, low]).into(), rest),
        [length, ref rest @ ..] => (length.into(), rest),
    };
    match rest.split_at_checked(length) {
        Some((data, [] | [_] | [_, _])) => Ok((instruction, control, data)),
        _ => Err(StatusWord::WrongLength),
    }
}

/// Starts `command`, or goes on with it if this is the client asking again.
fn serve(
    device: &mut Authenticator,
    channel: u32,
    command: Command,
    now: Instant,
) -> Result<Vec<u8>, StatusWord> {
    let repeated = device.u2f.take_if(|pending| pending.channel == channel && pending.command == command);
    let (mut request, admitted) = match repeated {
        Some(pending) => (pending.request, Ok(())),
        None => {
            let mut request = device.token.request(Front::U2f, command.operation());
            let admitted = command.admit(&device.token, &mut request);
            (request, admitted)
        }
    };
    let outcome = match admitted.and_then(|()| Ok(request.poll_touch()?)) {
        Ok(Touch::Waiting { .. }) => {
            device.cancel();
            device.u2f = Some(Pending { request, give_up: now + PATIENCE, channel, command });
            return Err(StatusWord::ConditionsNotSatisfied);
        }
        Ok(Touch::Granted) => command.perform(device, &mut request),
        Err(failure) => Err(failure),
    };
    match request.finish(outcome) {
        Ok(Some(data)) => Ok(data),
        Ok(None) => Err(StatusWord::ConditionsNotSatisfied),
        Err(failure) => {
            device.note(&failure);
            Err(failure.status_word())
        }
    }
}

impl Command {
    fn parse(instruction: u8, control: u8, data: &[u8]) -> Result<Self, StatusWord> {
        let (&challenge, rest) = data.split_first_chunk().ok_or(StatusWord::WrongLength)?;
        let (&application, rest) = rest.split_first_chunk().ok_or(StatusWord::WrongLength)?;
        let action = match (instruction, rest) {
            (REGISTER, []) => Action::Register,
            (AUTHENTICATE, [length, handle @ ..]) if handle.len() == usize::from(*length) => match control {
                CHECK_ONLY => Action::Check { handle: handle.to_vec() },
                WITH_PRESENCE => Action::Sign { handle: handle.to_vec(), presence: true },
                WITHOUT_PRESENCE => Action::Sign { handle: handle.to_vec(), presence: false },
                _ => return Err(StatusWord::WrongParameters),
            },
            _ => return Err(StatusWord::WrongLength),
        };
        Ok(Self { challenge, application, action })
    }

    fn operation(&self) -> Operation {
        match self.action {
            Action::Register => Operation::Enroll,
            Action::Check { .. } => Operation::Other("check-handle"),
            Action::Sign { presence: true, .. } => Operation::Sign,
            Action::Sign { presence: false, .. } => Operation::Probe,
        }
    }

    fn admit(&self, token: &Token, request: &mut Request) -> Result<()> {
        if token.settings()?.always_uv {
            return Err(Status::PuatRequired.into());
        }
        if let Action::Check { handle } | Action::Sign { handle, .. } = &self.action {
            request.set_credential(&self.credential(token, handle)?);
        }
        Ok(request.admit(matches!(self.action, Action::Register | Action::Sign { presence: true, .. }))?)
    }

    /// The response's data. A check has none: it says "yes" with a status word.
    fn perform(&self, device: &Authenticator, request: &mut Request) -> Result<Option<Vec<u8>>> {
        match &self.action {
            Action::Register => self.register(device, request).map(Some),
            Action::Check { .. } => Ok(None),
            Action::Sign { handle, presence } => {
                let flags = if *presence { flags::UP } else { 0 };
                let challenge = Challenge { client_hash: self.challenge, flags, extensions: &[] };
                let signed = request.sign(&self.credential(&device.token, handle)?, &challenge)?;
                Ok(Some(
                    [&[signed.flags][..], &signed.counter.to_be_bytes(), &signed.signature.to_vec()].concat(),
                ))
            }
        }
    }

    fn register(&self, device: &Authenticator, request: &mut Request) -> Result<Vec<u8>> {
        let credential = request.enroll(NewCredential::new(Algorithm::Ecdsa, self.application))?.credential;
        let (handle, public_key) = (credential.id(), credential.public_key());
        let point = public_key.as_bytes();
        let signature =
            attestation::sign(&[&[0x00][..], &self.application, &self.challenge, handle, point].concat());
        Ok([&[0x05], point, &[handle.len() as u8], handle, device.certificate(), &signature].concat())
    }

    /// U2F knows one algorithm, and cannot verify a user.
    fn credential(&self, token: &Token, handle: &[u8]) -> Result<Credential> {
        let credential = token.credential(handle, &self.application)?;
        if credential.algorithm() != Algorithm::Ecdsa || credential.protection() == Protection::UvRequired {
            return Err(Status::NoCredentials.into());
        }
        Ok(credential)
    }
}
