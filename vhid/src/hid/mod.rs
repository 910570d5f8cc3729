//! CTAPHID (CTAP 2.1, section 11.2): channels, and one transaction at a time.
//!
//! Packets and the time go in; replies and the next deadline come out.

mod outbox;
pub mod packet;
mod running;

use std::time::{Duration, Instant};

use self::outbox::Outbox;
use self::packet::{BROADCAST, MAX_MESSAGE, Packet, Part, Partial, command};
pub use self::running::KEEPALIVE_PROCESSING;
use crate::authenticator::Authenticator;
use crate::ctap2::GET_INFO;
use crate::faults::Exchange;
use crate::status::{Status, StatusWord};

/// How long a message may pause between packets. Conformance tests want the error within a second.
const PACKET_TIMEOUT: Duration = Duration::from_millis(750);
const NONCE_SIZE: usize = 8;

/// One way in and out of the device, as a transport numbers them. Replies go back the way they came.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Client(pub u64);

/// A whole message for a client. Its packets must be sent with nothing between them.
#[derive(Debug)]
pub struct Reply {
    /// Who asked.
    pub client: Client,
    /// The message.
    pub packets: Vec<Packet>,
}

/// What an ERROR message can say.
#[derive(Clone, Copy)]
enum HidError {
    Command = 0x01,
    Parameter = 0x02,
    Length = 0x03,
    Sequence = 0x04,
    Timeout = 0x05,
    Busy = 0x06,
    Channel = 0x0B,
}

#[derive(Clone, Copy)]
struct Sender {
    client: Client,
    channel: u32,
}

/// A transaction, from its first packet to its reply.
struct Transaction {
    sender: Sender,
    stage: Stage,
}

enum Stage {
    Receiving {
        message: Partial,
        give_up: Instant,
    },
    /// A fault keeps the whole message from running.
    Delayed {
        message: Partial,
        until: Instant,
        keepalive: Instant,
    },
    AwaitingTouch {
        look_again: Instant,
        keepalive: Instant,
    },
}

/// A powered device, as its packets show it.
pub struct Hid {
    /// What the messages are for.
    pub authenticator: Authenticator,
    /// Why the client whose packets come next may ask the token nothing, if it may not.
    pub bar: Option<String>,
    /// Channels are never closed, so they are numbered from 1 instead of being kept in a table.
    channels_allocated: u64,
    transaction: Option<Transaction>,
    lock: Option<(Sender, Instant)>,
    /// U2F waits for a touch between transactions, by asking again and again.
    last_u2f_client: Option<Client>,
    /// The replies, and the faults that they suffer.
    pub outbox: Outbox,
    troubles: Vec<String>,
}

impl Hid {
    /// Puts the framing in front of `authenticator`.
    pub fn new(authenticator: Authenticator) -> Self {
        Self {
            outbox: Outbox::new(Exchange::idle(authenticator.posing())),
            authenticator,
            bar: None,
            channels_allocated: 0,
            transaction: None,
            lock: None,
            last_u2f_client: None,
            troubles: Vec::new(),
        }
    }

    /// Takes one packet from `client`.
    pub fn receive(&mut self, client: Client, packet: &Packet, now: Instant) {
        self.outbox.release();
        if self.outbox.is_pulled_out {
            return;
        }
        let (channel, part) = packet::parse(packet);
        let sender = Sender { client, channel };
        match part {
            Part::First { command: command::CANCEL, .. } => self.cancel(channel),
            Part::First { command, length, data } => match self.make_way(channel, command, length, now) {
                Ok(()) => self.begin(sender, command, length, data, now),
                Err(error) => self.refuse(sender, error),
            },
            Part::Next { sequence, data } => self.carry_on(channel, sequence, data, now),
        }
    }

    /// Does what has fallen due, and looks for an awaited touch. Call it when the token has changed
    /// and by [`Self::deadline`]; more often does no harm.
    pub fn tick(&mut self, now: Instant) {
        self.authenticator.tick(now);
        if self.outbox.deadline().is_some_and(|due| now >= due) {
            self.outbox.release();
        }
        match self.transaction.take() {
            Some(Transaction { sender, stage: Stage::Receiving { give_up, .. } }) if now >= give_up => {
                self.refuse(sender, HidError::Timeout);
            }
            Some(Transaction { sender, stage: Stage::Delayed { message, until, keepalive } }) => {
                self.delay(sender, message, until, keepalive, now);
            }
            Some(Transaction { sender, stage: Stage::AwaitingTouch { keepalive, .. } }) => {
                let progress = self.authenticator.resume(now);
                self.report(sender, progress, keepalive, now);
            }
            unchanged => self.transaction = unchanged,
        }
    }

    /// When [`Self::tick`] is next needed. An idle device has no deadline.
    pub fn deadline(&self) -> Option<Instant> {
        let own = self.transaction.as_ref().map(|transaction| match transaction.stage {
            Stage::Receiving { give_up, .. } => give_up,
            Stage::Delayed { until, keepalive, .. } => until.min(keepalive),
            Stage::AwaitingTouch { look_again, keepalive } => look_again.min(keepalive),
        });
        [own, self.authenticator.deadline(), self.outbox.deadline()].into_iter().flatten().min()
    }

    /// Frees whatever `client` held, now that it has gone.
    pub fn hang_up(&mut self, client: Client) {
        self.outbox.hang_up(client);
        self.lock.take_if(|(holder, _)| holder.client == client);
        let active = self.transaction.as_ref().map(|transaction| transaction.sender.client);
        if active.or(self.last_u2f_client) == Some(client) {
            self.abandon();
        }
    }

    /// The client whose message is half received.
    pub fn speaker(&self) -> Option<Client> {
        let receiving = self.transaction.as_ref().filter(|it| matches!(it.stage, Stage::Receiving { .. }));
        receiving.map(|transaction| transaction.sender.client)
    }

    /// What the device's owner should hear of, since the last call.
    pub fn take_troubles(&mut self) -> Vec<String> {
        let of_faults = std::mem::take(&mut self.outbox.exchange.troubles);
        [std::mem::take(&mut self.troubles), of_faults, self.authenticator.take_troubles()].concat()
    }

    /// The replies made since the last call, oldest first.
    pub fn take_replies(&mut self) -> Vec<Reply> {
        std::mem::take(&mut self.outbox.replies)
    }

    /// Decides whether a new message may start, and ends the transaction that it replaces.
    fn make_way(&mut self, channel: u32, command: u8, length: usize, now: Instant) -> Result<(), HidError> {
        let is_init = command == command::INIT;
        let is_known = match channel {
            BROADCAST => is_init,
            _ => (1..=self.channels_allocated).contains(&channel.into()),
        };
        if !is_known {
            return Err(HidError::Channel);
        }
        if self.lock.is_some_and(|(holder, until)| holder.channel != channel && now < until) {
            return Err(HidError::Busy);
        }
        match &self.transaction {
            None => {}
            Some(other) if other.sender.channel != channel => return Err(HidError::Busy),
            Some(_) if is_init => self.abandon(),
            Some(Transaction { stage: Stage::Receiving { .. }, .. }) => {
                self.abandon();
                return Err(HidError::Sequence);
            }
            Some(_) => return Err(HidError::Busy),
        }
        if length > MAX_MESSAGE || (is_init && length != NONCE_SIZE) { Err(HidError::Length) } else { Ok(()) }
    }

    fn begin(&mut self, sender: Sender, command: u8, length: usize, data: &[u8], now: Instant) {
        if !self.speaks(command) {
            self.refuse(sender, HidError::Command);
        } else if command == command::CBOR && length > self.authenticator.model().max_message_size {
            // Answered before the rest arrives: so much might overflow uhid's queue, and never arrive.
            self.reply(sender, command::CBOR, &[Status::RequestTooLarge as u8]);
        } else {
            self.advance(sender, Partial::new(command, length, data), now);
        }
    }

    fn carry_on(&mut self, channel: u32, sequence: u8, data: &[u8], now: Instant) {
        match self.transaction.take() {
            Some(Transaction { sender, stage: Stage::Receiving { mut message, .. } })
                if sender.channel == channel =>
            {
                if message.extend(sequence, data) {
                    self.advance(sender, message, now);
                } else {
                    self.refuse(sender, HidError::Sequence);
                }
            }
            unchanged => self.transaction = unchanged,
        }
    }

    /// Runs `message` if it is whole, or else waits for more of it.
    fn advance(&mut self, sender: Sender, message: Partial, now: Instant) {
        if !message.is_complete() {
            let stage = Stage::Receiving { message, give_up: now + PACKET_TIMEOUT };
            self.transaction = Some(Transaction { sender, stage });
        } else if let Some((reason, refusal)) = self.bar.as_ref().zip(refusal_of(&message)) {
            self.troubles.push(reason.clone());
            self.reply(sender, message.command, &refusal);
        } else {
            self.start(sender, message, now);
        }
    }

    /// CANCEL has no answer of its own: the command that it stops gives one.
    fn cancel(&mut self, channel: u32) {
        let Some(Transaction { sender, stage }) = self.transaction.take_if(|it| it.sender.channel == channel)
        else {
            return;
        };
        let is_cbor = match stage {
            Stage::Receiving { message, .. } | Stage::Delayed { message, .. } => {
                message.command == command::CBOR
            }
            Stage::AwaitingTouch { .. } => true,
        };
        self.authenticator.cancel();
        if is_cbor {
            self.reply(sender, command::CBOR, &[Status::KeepaliveCancel as u8]);
        }
    }

    fn abandon(&mut self) {
        self.transaction = None;
        self.authenticator.cancel();
    }

    fn refuse(&mut self, sender: Sender, error: HidError) {
        self.reply(sender, command::ERROR, &[error as u8]);
    }

    fn reply(&mut self, sender: Sender, command: u8, payload: &[u8]) {
        self.outbox.send(sender.client, packet::split(sender.channel, command, payload));
    }
}

/// The answer to a barred client's message, if it is a request to the token. With getInfo answered, the
/// client goes on to fail at what it came for.
fn refusal_of(message: &Partial) -> Option<Vec<u8>> {
    match (message.command, &message.payload[..]) {
        (command::CBOR, [code, ..]) if *code != GET_INFO => Some(vec![Status::Other as u8]),
        (command::MSG, _) => Some((StatusWord::NoDiagnosis as u16).to_be_bytes().into()),
        _ => None,
    }
}
