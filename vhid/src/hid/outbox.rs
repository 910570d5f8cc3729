//! The replies on their way out.

use std::time::Instant;

use super::packet::Packet;
use super::{Client, Reply};
use crate::faults::{self, Delivery, Exchange};

/// What has been sent, or will be.
pub struct Outbox {
    /// The latest whole message, whose faults decide how replies go.
    pub exchange: Exchange,
    /// The clients that have the node open, as far as the transport knows.
    pub readers: Vec<Client>,
    /// Whether a fault has pulled the key out. Nothing is sent after that.
    pub is_pulled_out: bool,
    pub replies: Vec<Reply>,
    previous: Vec<Packet>,
    late: Option<Late>,
}

/// A reply that a fault keeps back.
struct Late {
    client: Client,
    delivery: Delivery,
    until: Option<Instant>,
}

impl Outbox {
    pub fn new(exchange: Exchange) -> Self {
        Self {
            exchange,
            readers: Vec::new(),
            is_pulled_out: false,
            replies: Vec::new(),
            previous: faults::abandoned_reply(),
            late: None,
        }
    }

    /// Sends `packets` as they are.
    pub fn send(&mut self, client: Client, packets: Vec<Packet>) {
        if self.is_pulled_out {
            return;
        }
        let others = Vec::from_iter(self.readers.iter().copied().filter(|&reader| reader != client));
        if !others.is_empty() && self.exchange.is_shared() {
            self.replies.extend(others.into_iter().map(|client| Reply { client, packets: packets.clone() }));
        }
        self.replies.push(Reply { client, packets });
    }

    /// Sends the reply that ends the exchange, under its faults.
    pub fn conclude(&mut self, client: Client, channel: u32, packets: Vec<Packet>, now: Instant) {
        let previous = std::mem::replace(&mut self.previous, packets.clone());
        let delivery = self.exchange.deliver(channel, packets, &previous);
        match delivery.late {
            Some(limit) => self.late = Some(Late { client, delivery, until: limit.map(|limit| now + limit) }),
            None => self.hand_over(client, delivery),
        }
    }

    /// When a late reply goes by itself.
    pub fn deadline(&self) -> Option<Instant> {
        self.late.as_ref()?.until
    }

    /// Sends any late reply.
    pub fn release(&mut self) {
        if let Some(late) = self.late.take() {
            self.hand_over(late.client, late.delivery);
        }
    }

    /// Drops a late reply for `client`, which has gone.
    pub fn hang_up(&mut self, client: Client) {
        self.late.take_if(|late| late.client == client);
    }

    fn hand_over(&mut self, client: Client, delivery: Delivery) {
        self.send(client, delivery.packets);
        self.is_pulled_out |= delivery.pulls_out;
    }
}
