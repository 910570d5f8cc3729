//! What the device remembers while it has power, and the course of a request through it.

use std::time::Instant;

use sk_soft_token::{Model, Request, Token, Touch};

use crate::Config;
use crate::cbor::Map;
use crate::ctap2::{self, AfterTouch, Context, Session, Step};
use crate::hid::packet::MAX_MESSAGE;
use crate::status::{Failure, Result, Status, StatusWord};
use crate::u2f::{Refusal, U2f};

/// Where a CBOR command stands.
pub enum Progress {
    /// It has this response: a status, then any data.
    Done(Vec<u8>),
    /// Call [`Authenticator::resume`] when the token changes, and at this time.
    AwaitingTouch(Instant),
}

/// The token's CTAP2 and U2F front. A power cycle replaces it with a new one.
pub struct Authenticator {
    /// Each request starts from this, and keeps the faults that it had then.
    pub token: Token,
    model: Model,
    pub session: Session,
    u2f: U2f,
    waiting: Option<(Request, AfterTouch)>,
    troubles: Vec<String>,
}

impl Authenticator {
    /// Powers up at `now`.
    pub fn new(token: Token, config: Config, now: Instant) -> Self {
        Self {
            token,
            model: config.model(),
            session: Session::new(now),
            u2f: U2f::default(),
            waiting: None,
            troubles: Vec::new(),
        }
    }

    /// What kind of key the device is.
    pub fn model(&self) -> &Model {
        &self.model
    }

    /// Answers a U2F command with its data and status word.
    pub fn u2f(&mut self, channel: u32, apdu: &[u8], now: Instant) -> Vec<u8> {
        let (data, word) = match self.u2f.answer(&self.posing(), channel, apdu, now) {
            Ok(data) => (data, StatusWord::Ok),
            Err(Refusal::Word(word)) => (Vec::new(), word),
            Err(Refusal::Failed(failure)) => {
                self.note(&failure);
                (Vec::new(), failure.status_word())
            }
        };
        [data, (word as u16).to_be_bytes().into()].concat()
    }

    /// Starts a CTAP2 command, given as its byte and its parameters.
    pub fn cbor(&mut self, channel: u32, command: u8, parameters: &[u8], now: Instant) -> Progress {
        self.session.begin_command(channel, now);
        let token = self.posing();
        if command == ctap2::GET_INFO {
            // Clients ask this whenever they open the device, so the journal is spared it.
            return self.conclude(None, ctap2::get_info(&token));
        }
        let call = ctap2::Call::parse(command, parameters);
        let mut request = call.request(&token, &self.session);
        match call.run(&mut self.context(&token, &mut request, now)) {
            Ok(Step::Touch(then)) => {
                // A U2F request that is still waiting would take this one's touch.
                self.cancel();
                self.waiting = Some((request, then));
                self.resume(now)
            }
            Ok(Step::Done(data)) => self.conclude(Some(request), Ok(data)),
            Err(failure) => self.conclude(Some(request), Err(failure)),
        }
    }

    /// Goes on with the command that awaits a touch.
    pub fn resume(&mut self, now: Instant) -> Progress {
        let Some((mut request, then)) = self.waiting.take() else {
            return self.conclude(None, Err(Status::KeepaliveCancel.into()));
        };
        let touch = match request.poll_touch() {
            Ok(Touch::Waiting { until }) => {
                self.waiting = Some((request, then));
                return Progress::AwaitingTouch(until);
            }
            Ok(Touch::Granted) => Ok(()),
            Err(error) => Err(error.into()),
        };
        let token = self.posing();
        let outcome = then(&mut self.context(&token, &mut request, now), touch);
        self.conclude(Some(request), outcome)
    }

    /// Whether a request has been admitted and awaits its touch.
    pub fn is_waiting(&self) -> bool {
        self.waiting.is_some() || self.u2f.deadline().is_some()
    }

    /// Gives up any request that awaits a touch.
    pub fn cancel(&mut self) {
        if let Some((request, _)) = self.waiting.take() {
            request.fail(Status::KeepaliveCancel);
        }
        self.u2f.cancel();
    }

    /// When [`Self::tick`] is next needed.
    pub fn deadline(&self) -> Option<Instant> {
        self.u2f.deadline()
    }

    /// Gives up a U2F request whose client has stopped asking.
    pub fn tick(&mut self, now: Instant) {
        if self.deadline().is_some_and(|deadline| now >= deadline) {
            self.cancel();
        }
    }

    /// Keeps a failure for [`Self::take_troubles`], if the token's owner should hear of it.
    fn note(&mut self, failure: &Failure) {
        if failure.is_trouble() {
            self.troubles.push(failure.to_string());
        }
    }

    /// What has gone wrong with the token since the last call.
    pub fn take_troubles(&mut self) -> Vec<String> {
        std::mem::take(&mut self.troubles)
    }

    /// The token, as the kind of key that this device is.
    pub fn posing(&self) -> Token {
        self.token.clone().posing_as(self.model).with_every_algorithm()
    }

    fn context<'a>(&'a mut self, token: &'a Token, request: &'a mut Request, now: Instant) -> Context<'a> {
        Context { token, model: &self.model, session: &mut self.session, request, now }
    }

    /// Journals the outcome and encodes the response.
    fn conclude(&mut self, request: Option<Request>, outcome: Result<Map>) -> Progress {
        let mut outcome = outcome.map(Map::into_bytes);
        if outcome.as_ref().is_ok_and(|data| data.len() >= MAX_MESSAGE) {
            outcome = Err(Status::Other.into());
        }
        if let Some(request) = request {
            outcome = request.finish(outcome);
        }
        Progress::Done(match outcome {
            Ok(data) => [&[0], data.as_slice()].concat(),
            Err(failure) => {
                self.note(&failure);
                vec![failure.status()]
            }
        })
    }
}

impl Drop for Authenticator {
    fn drop(&mut self) {
        self.cancel();
    }
}
