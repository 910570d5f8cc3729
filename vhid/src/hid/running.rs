//! The course of a whole message, from its last packet to its reply.

use std::time::{Duration, Instant};

use sk_soft_token::Ctap;

use super::packet::{self, BROADCAST, Partial, command};
use super::{Hid, HidError, Sender, Stage, Transaction};
use crate::authenticator::Progress;
use crate::faults::{Exchange, Stall};
use crate::vendor;

const KEEPALIVE_INTERVAL: Duration = Duration::from_millis(100);
/// The status of a keepalive that asks nothing of the user.
pub const KEEPALIVE_PROCESSING: u8 = 1;
const KEEPALIVE_TOUCH_NEEDED: u8 = 2;
const MAX_LOCK_SECONDS: u8 = 10;
const PROTOCOL_VERSION: u8 = 2;
const CAN_WINK: u8 = 0x01;
const CAN_CBOR: u8 = 0x04;
const CANNOT_MSG: u8 = 0x08;

impl Hid {
    /// Runs `message` now, later or never, as its faults say.
    pub(super) fn start(&mut self, sender: Sender, message: Partial, now: Instant) {
        self.troubles.append(&mut self.outbox.exchange.troubles);
        self.outbox.exchange = Exchange::new(self.authenticator.posing(), message.command, &message.payload);
        match self.outbox.exchange.stall() {
            None => self.run(sender, message, now),
            Some(Stall::For(time)) => self.delay(sender, message, now + time, now, now),
            Some(Stall::Forever) => {}
        }
    }

    /// Runs `message` once `until` has come. Only CTAP2 has keepalives.
    pub(super) fn delay(
        &mut self,
        sender: Sender,
        message: Partial,
        until: Instant,
        keepalive: Instant,
        now: Instant,
    ) {
        if now >= until {
            // Another client may have spoken meanwhile, with other faults.
            self.authenticator.token = self.outbox.exchange.token.clone();
            return self.run(sender, message, now);
        }
        let keepalive = match message.command {
            command::CBOR => self.keep_alive(sender, KEEPALIVE_PROCESSING, keepalive, now),
            _ => until,
        };
        self.transaction = Some(Transaction { sender, stage: Stage::Delayed { message, until, keepalive } });
    }

    fn run(&mut self, sender: Sender, message: Partial, now: Instant) {
        let Partial { command, mut payload, .. } = message;
        if let Some((command, instead)) = self.outbox.exchange.intercept(command, &mut payload) {
            let packets = packet::split(sender.channel, command, &instead);
            self.outbox.conclude(sender.client, sender.channel, packets, now);
        } else if let (command::CBOR, [code, parameters @ ..]) = (command, &payload[..]) {
            let progress = self.authenticator.cbor(sender.channel, *code, parameters, now);
            self.report(sender, progress, now, now);
        } else {
            match self.answer(sender, command, payload, now) {
                Ok(payload) => self.conclude(sender, command, payload, now),
                Err(error) => self.conclude(sender, command::ERROR, vec![error as u8], now),
            }
        }
    }

    /// Runs a command that never waits.
    fn answer(
        &mut self,
        sender: Sender,
        command: u8,
        payload: Vec<u8>,
        now: Instant,
    ) -> Result<Vec<u8>, HidError> {
        match (command, payload.as_slice()) {
            (command::PING, _) => Ok(payload),
            (command::INIT, nonce) => Ok(self.init(sender.channel, nonce)),
            (command::MSG, apdu) => {
                self.last_u2f_client = Some(sender.client);
                Ok(self.authenticator.u2f(sender.channel, apdu, now))
            }
            (command::WINK, []) => Ok(Vec::new()),
            (command::LOCK, &[seconds @ ..=MAX_LOCK_SECONDS]) => {
                self.lock = Some((sender, now + Duration::from_secs(seconds.into())));
                Ok(Vec::new())
            }
            (command::LOCK, [_]) => Err(HidError::Parameter),
            (command::WINK | command::LOCK | command::CBOR, _) => Err(HidError::Length),
            _ => vendor::answer(self.authenticator.model(), command).ok_or(HidError::Command),
        }
    }

    fn init(&mut self, mut channel: u32, nonce: &[u8]) -> Vec<u8> {
        if channel == BROADCAST {
            channel = (self.channels_allocated % u64::from(BROADCAST - 1)) as u32 + 1;
            self.channels_allocated += 1;
        }
        let capabilities = CAN_WINK
            | if self.speaks(command::CBOR) { CAN_CBOR } else { 0 }
            | if self.speaks(command::MSG) { 0 } else { CANNOT_MSG };
        let version = self.authenticator.model().firmware;
        [nonce, &channel.to_be_bytes(), &[PROTOCOL_VERSION], &version, &[capabilities]].concat()
    }

    /// Whether the model has the protocol that `command` carries, if it carries one.
    pub(super) fn speaks(&self, command: u8) -> bool {
        match command {
            command::CBOR => self.authenticator.model().ctap > Ctap::V1,
            command::MSG => self.authenticator.model().u2f,
            _ => true,
        }
    }

    /// Sends the outcome of a CBOR command, or keeps its transaction open and the client informed.
    pub(super) fn report(&mut self, sender: Sender, progress: Progress, keepalive: Instant, now: Instant) {
        match progress {
            Progress::Done(response) => self.conclude(sender, command::CBOR, response, now),
            Progress::AwaitingTouch(look_again) => {
                let keepalive = self.keep_alive(sender, KEEPALIVE_TOUCH_NEEDED, keepalive, now);
                let stage = Stage::AwaitingTouch { look_again, keepalive };
                self.transaction = Some(Transaction { sender, stage });
            }
        }
    }

    /// Sends a keepalive if it is `due`, and returns when the next is.
    fn keep_alive(&mut self, sender: Sender, status: u8, due: Instant, now: Instant) -> Instant {
        if now < due {
            return due;
        }
        self.reply(sender, command::KEEPALIVE, &[status]);
        now + KEEPALIVE_INTERVAL
    }

    /// Sends the honest reply to a command that has run, as the faults would have it.
    fn conclude(&mut self, sender: Sender, command: u8, payload: Vec<u8>, now: Instant) {
        let packets = packet::split(sender.channel, command, &self.outbox.exchange.alter(command, payload));
        self.outbox.conclude(sender.client, sender.channel, packets, now);
    }
}
