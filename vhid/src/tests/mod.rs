//! The protocol in process: packets in, packets out, and a clock that the test moves.
//!
//! What real clients can judge is tested with them, under `tests/device`.

mod commands;
mod framing;
mod properties;
mod requests;

use std::time::{Duration, Instant};

use ciborium::Value;
use sk_soft_token::{Fault, TestToken};

use crate::Config;
use crate::authenticator::Authenticator;
use crate::hid::packet::{self, BROADCAST, Packet, Part, Partial, command};
use crate::hid::{Client, Hid};

const CLIENT: Client = Client(1);

/// A reply, put together again: channel, command and payload.
type Message = (u32, u8, Vec<u8>);

/// A device on a token of its own, with one channel allocated.
struct Bench {
    hid: Hid,
    token: TestToken,
    now: Instant,
    channel: u32,
}

impl Bench {
    fn new() -> Self {
        Self::with(Config::default())
    }

    fn with(config: Config) -> Self {
        let (token, now) = (TestToken::new("vhid").unwrap(), Instant::now());
        let hid = Hid::new(Authenticator::new(token.clone(), config, now));
        let mut bench = Self { hid, token, now, channel: 0 };
        bench.channel = bench.allocate();
        bench
    }

    fn add_fault(&self, fault: &str) {
        self.token.add_fault(fault.parse::<Fault>().unwrap()).unwrap();
    }

    fn allocate(&mut self) -> u32 {
        let replies = self.send(BROADCAST, command::INIT, b"8 bytes!");
        let [(BROADCAST, command::INIT, payload)] = &replies[..] else { panic!("INIT got {replies:?}") };
        u32::from_be_bytes(payload[8..12].try_into().unwrap())
    }

    fn feed(&mut self, packets: &[Packet]) -> Vec<Message> {
        packets.iter().for_each(|packet| self.hid.receive(CLIENT, packet, self.now));
        self.replies()
    }

    fn send(&mut self, channel: u32, command: u8, payload: &[u8]) -> Vec<Message> {
        self.feed(&packet::split(channel, command, payload))
    }

    fn pass(&mut self, milliseconds: u64) -> Vec<Message> {
        self.now += Duration::from_millis(milliseconds);
        self.hid.tick(self.now);
        self.replies()
    }

    /// Runs a CTAP2 command that needs no wait: its data, or its status.
    fn cbor(&mut self, request: &[u8]) -> Result<Value, u8> {
        let replies = self.send(self.channel, command::CBOR, request);
        match &replies[..] {
            [(_, command::CBOR, payload)] => match payload[..] {
                [0] => Ok(Value::Null),
                [0, ref data @ ..] => Ok(ciborium::from_reader(data).unwrap()),
                [status] => Err(status),
                _ => panic!("a refusal came with data: {payload:?}"),
            },
            _ => panic!("expected one CBOR reply, not {replies:?}"),
        }
    }

    /// Every CBOR reply of every test passes through here, and must be canonical.
    fn replies(&mut self) -> Vec<Message> {
        let messages: Vec<_> = self.hid.take_replies().iter().map(|reply| join(&reply.packets)).collect();
        for (_, command, payload) in &messages {
            if let (command::CBOR, [0, data @ ..]) = (*command, &payload[..]) {
                assert!(data.is_empty() || is_canonical(data), "not canonical: {data:02x?}");
            }
        }
        messages
    }
}

fn join(packets: &[Packet]) -> Message {
    let (channel, Part::First { command, length, data }) = packet::parse(&packets[0]) else {
        panic!("a reply starts with a continuation");
    };
    let mut message = Partial::new(command, length, data);
    for packet in &packets[1..] {
        let (same, Part::Next { sequence, data }) = packet::parse(packet) else {
            panic!("two first packets")
        };
        assert!(same == channel && !message.is_complete() && message.extend(sequence, data));
    }
    assert!(message.is_complete());
    (channel, command, message.payload)
}

/// Whether `bytes` come back the same when decoded, sorted by CTAP's rule and encoded again.
fn is_canonical(bytes: &[u8]) -> bool {
    fn encoded(value: &Value) -> Vec<u8> {
        let mut bytes = Vec::new();
        ciborium::into_writer(value, &mut bytes).unwrap();
        bytes
    }
    fn sort(value: &mut Value) {
        match value {
            Value::Array(items) => items.iter_mut().for_each(sort),
            Value::Map(entries) => {
                entries.iter_mut().for_each(|(_, value)| sort(value));
                entries.sort_by_key(|(key, _)| (encoded(key)[0] >> 5, encoded(key).len(), encoded(key)));
                entries.dedup_by(|a, b| a.0 == b.0);
            }
            _ => {}
        }
    }
    let mut value: Value = ciborium::from_reader(bytes).unwrap();
    sort(&mut value);
    encoded(&value) == bytes
}

#[test]
fn the_canonical_check_can_fail() {
    assert!(is_canonical(b"\xa2\x62zz\x00\x63aaa\x00"));
    assert!(!is_canonical(b"\xa2\x63aaa\x00\x62zz\x00"));
    assert!(!is_canonical(b"\x18\x01"));
}
