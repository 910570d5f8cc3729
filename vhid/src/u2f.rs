//! CTAP1, also called U2F: ISO 7816 commands in CTAPHID_MSG.
//!
//! U2F has no keepalive. While a touch is due the device says "not yet", and the client asks again.
//! All those tries are one request to the token, so faults and the journal count them once.

use std::time::{Duration, Instant};

use sk_soft_token::{
    Ceremony, Challenge, CoseAlgorithm, Credential, Ctap, Front, NewCredential, Operation, Request, Token,
    Touch, flags,
};

use crate::status::{Failure, Result, Status, StatusWord};

pub const REGISTER: u8 = 0x01;
pub const AUTHENTICATE: u8 = 0x02;
pub const VERSION: u8 = 0x03;

const WITH_PRESENCE: u8 = 0x03;
const CHECK_ONLY: u8 = 0x07;
const WITHOUT_PRESENCE: u8 = 0x08;

/// A client that has not asked again within this time has gone.
const PATIENCE: Duration = Duration::from_secs(5);

/// What U2F remembers between commands.
#[derive(Default)]
pub struct U2f {
    pending: Option<Pending>,
}

/// A request whose touch is still due.
struct Pending {
    request: Request,
    give_up: Instant,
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

impl U2f {
    /// The data of the response to one command.
    pub fn answer(
        &mut self,
        token: &Token,
        channel: u32,
        apdu: &[u8],
        now: Instant,
    ) -> Result<Vec<u8>, Refusal> {
        let command = match split(apdu)? {
            (VERSION, _, []) => return Ok(b"U2F_V2".to_vec()),
            (VERSION, ..) => return Err(StatusWord::WrongLength.into()),
            (instruction @ (REGISTER | AUTHENTICATE), control, data) => {
                Command::parse(instruction, control, data)?
            }
            _ => return Err(StatusWord::InstructionNotSupported.into()),
        };
        // The same command again is the client asking whether its touch has come.
        let repeated =
            self.pending.take_if(|pending| pending.channel == channel && pending.command == command);
        let (mut request, admitted) = match repeated {
            Some(pending) => (pending.request, Ok(())),
            None => {
                let mut request = token.request(Front::U2f, command.operation());
                let admitted = command.admit(token, &mut request);
                (request, admitted)
            }
        };
        let outcome = match admitted.and_then(|()| Ok(request.poll_touch()?)) {
            Ok(Touch::Waiting { .. }) => {
                self.cancel();
                self.pending = Some(Pending { request, give_up: now + PATIENCE, channel, command });
                return Err(StatusWord::ConditionsNotSatisfied.into());
            }
            Ok(Touch::Granted) => command.perform(token, &mut request),
            Err(failure) => Err(failure),
        };
        request.finish(outcome).map_err(Refusal::Failed)?.ok_or(StatusWord::ConditionsNotSatisfied.into())
    }

    /// When the client of a waiting request will count as gone.
    pub fn deadline(&self) -> Option<Instant> {
        self.pending.as_ref().map(|pending| pending.give_up)
    }

    /// Gives up any request that awaits a touch.
    pub fn cancel(&mut self) {
        if let Some(pending) = self.pending.take() {
            pending.request.fail(Status::KeepaliveCancel);
        }
    }
}

/// Why a response has no data.
pub enum Refusal {
    /// The protocol's own answer.
    Word(StatusWord),
    /// The request to the token failed.
    Failed(Failure),
}

impl From<StatusWord> for Refusal {
    fn from(word: StatusWord) -> Self {
        Self::Word(word)
    }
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
        let policy = token.policy()?;
        if policy.always_uv() {
            return Err(Status::PuatRequired.into());
        }
        if policy.model().ctap == Ctap::V1 && matches!(self.action, Action::Sign { presence: false, .. }) {
            return Err(Status::UpRequired.into());
        }
        if let Action::Check { handle } | Action::Sign { handle, .. } = &self.action {
            request.set_credential(&self.credential(token, handle)?);
        }
        Ok(request.admit(matches!(self.action, Action::Register | Action::Sign { presence: true, .. }))?)
    }

    /// The response's data. A check has none: it says "yes" with a status word.
    fn perform(&self, token: &Token, request: &mut Request) -> Result<Option<Vec<u8>>> {
        match &self.action {
            Action::Register => self.register(token, request).map(Some),
            Action::Check { .. } => Ok(None),
            Action::Sign { handle, presence } => {
                let flags = if *presence { flags::UP } else { 0 };
                let challenge = Challenge { client_hash: self.challenge, flags, extensions: &[] };
                let signed = request.sign(&self.credential(token, handle)?, &challenge)?;
                Ok(Some(
                    [&[signed.flags][..], &signed.counter.to_be_bytes(), &signed.signature_bytes()].concat(),
                ))
            }
        }
    }

    fn register(&self, token: &Token, request: &mut Request) -> Result<Vec<u8>> {
        let attestation = token.policy()?.model().attestation.over_u2f();
        let ceremony = Ceremony { client_hash: self.challenge, flags: flags::UP, attestation };
        let made =
            request.register(NewCredential::of(CoseAlgorithm::Es256, self.application), &ceremony, |_| {
                Vec::new()
            })?;
        let certificate = made.certificate.unwrap_or_default();
        let (handle, point) = (made.credential.id(), made.credential.public_key_bytes());
        let signature = made.signature.unwrap_or_default();
        Ok([&[0x05][..], &point, &[handle.len() as u8], handle, &certificate, &signature].concat())
    }

    /// U2F knows one algorithm, and cannot verify a user.
    fn credential(&self, token: &Token, handle: &[u8]) -> Result<Credential> {
        let credential = token.policy()?.credential(handle, &self.application)?;
        if credential.cose_algorithm() != CoseAlgorithm::Es256 || !credential.answers(false, true) {
            return Err(Status::NoCredentials.into());
        }
        Ok(credential)
    }
}
