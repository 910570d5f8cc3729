//! CTAPHID: channels, busy, sequence errors, time-outs, keepalives, CANCEL, WINK and LOCK.

use std::time::Duration;

use super::requests::SELECTION;
use super::{Bench, CLIENT, Message};
use crate::hid::Client;
use crate::hid::packet::command::{CANCEL, CBOR, ERROR, INIT, KEEPALIVE, LOCK, MSG, PING, WINK};
use crate::hid::packet::{BROADCAST, MAX_MESSAGE, split};

const NOTHING: [Message; 0] = [];
const LONG: &[u8] = &[0xAB; 150];

fn error(channel: u32, code: u8) -> [Message; 1] {
    [(channel, ERROR, vec![code])]
}

impl Bench {
    #[track_caller]
    fn assert_answers(&mut self, channel: u32) {
        assert_eq!(self.send(channel, PING, LONG), [(channel, PING, LONG.to_vec())]);
    }

    /// A device whose first channel awaits a touch.
    fn waiting() -> (Self, u32, u32) {
        let mut bench = Self::new();
        let (first, second) = (bench.channel, bench.allocate());
        bench.add_fault("touch-manual");
        assert_eq!(bench.send(first, CBOR, SELECTION), [(first, KEEPALIVE, vec![2])]);
        (bench, first, second)
    }
}

#[test]
fn init_gives_a_new_channel_every_time_and_keeps_the_old_ones() {
    let mut bench = Bench::new();
    let reply = bench.send(BROADCAST, INIT, b"12345678");
    assert_eq!(reply, [(BROADCAST, INIT, b"12345678\0\0\0\x02\x02\x01\0\0\x05".to_vec())]);
    let channels: Vec<_> = (0..1000).map(|_| bench.allocate()).collect();
    assert!(channels.is_sorted_by(|a, b| a < b));
    bench.assert_answers(bench.channel);
}

#[test]
fn ping_echoes_at_every_packet_boundary() {
    let mut bench = Bench::new();
    for size in [0, 1, 57, 58, 116, 117, MAX_MESSAGE] {
        let payload: Vec<u8> = (0..size).map(|index| index as u8).collect();
        assert_eq!(bench.send(bench.channel, PING, &payload), [(bench.channel, PING, payload)]);
    }
}

#[test]
fn malformed_messages_get_their_errors() {
    let mut bench = Bench::new();
    let own = bench.channel;
    let cases: [(u32, u8, &[u8], u8); 10] = [
        (0, INIT, b"12345678", 0x0B),
        (own + 1, PING, b"", 0x0B),
        (BROADCAST, PING, b"", 0x0B),
        (BROADCAST, INIT, b"1234567", 0x03),
        (own, CBOR, b"", 0x03),
        (own, WINK, b"x", 0x03),
        (own, LOCK, b"", 0x03),
        (own, LOCK, &[11], 0x02),
        (own, 0x02, b"", 0x01),
        (own, 0x42, b"", 0x01),
    ];
    for (channel, command, payload, code) in cases {
        assert_eq!(bench.send(channel, command, payload), error(channel, code), "command {command:#x}");
    }
    assert_eq!(bench.send(own, WINK, b""), [(own, WINK, vec![])]);
}

#[test]
fn oversized_messages_are_refused_at_their_first_packet() {
    let mut bench = Bench::new();
    let own = bench.channel;
    let mut packets = split(own, CBOR, &[1; 1793]);
    assert_eq!(bench.feed(&packets[..1]), [(own, CBOR, vec![0x39])]);
    assert_eq!(bench.feed(&packets[1..]), NOTHING);
    packets[0][5..7].copy_from_slice(&(MAX_MESSAGE as u16 + 1).to_be_bytes());
    assert_eq!(bench.feed(&packets[..1]), error(own, 0x03));
    assert_eq!(bench.cbor(&[1; 1792]), Err(0x12), "the largest request is read");
}

#[test]
fn a_packet_out_of_sequence_drops_the_message() {
    let mut bench = Bench::new();
    let own = bench.channel;
    let packets = split(own, PING, LONG);
    for wrong in [packets[2], packets[0]] {
        assert_eq!(bench.feed(&[packets[0], wrong]), error(own, 0x04));
        assert_eq!(bench.feed(&packets[1..]), NOTHING);
        bench.assert_answers(own);
    }
}

#[test]
fn a_message_times_out_between_packets_and_not_before() {
    let mut bench = Bench::new();
    let own = bench.channel;
    let packets = split(own, PING, LONG);
    for packet in &packets[..2] {
        assert_eq!(bench.feed(&[*packet]), NOTHING);
        assert_eq!(bench.pass(749), NOTHING);
    }
    assert_eq!(bench.hid.deadline(), Some(bench.now + Duration::from_millis(1)));
    assert_eq!(bench.pass(1), error(own, 0x05));
    assert_eq!(bench.hid.deadline(), None, "an idle device sleeps for good");
    bench.assert_answers(own);
}

#[test]
fn a_second_channel_is_busy_while_the_first_is_received() {
    let mut bench = Bench::new();
    let (first, second) = (bench.channel, bench.allocate());
    let packets = split(first, PING, LONG);
    bench.feed(&packets[..1]);
    assert_eq!(bench.send(second, PING, &[0; 150]), error(second, 0x06));
    assert_eq!(bench.feed(&packets[1..]), [(first, PING, LONG.to_vec())]);
    bench.assert_answers(second);
}

#[test]
fn a_held_touch_gives_keepalives_until_it_comes() {
    let (mut bench, first, second) = Bench::waiting();
    for _ in 0..3 {
        assert_eq!(bench.hid.deadline(), Some(bench.now + Duration::from_millis(100)));
        assert_eq!(bench.pass(99), NOTHING);
        assert_eq!(bench.pass(1), [(first, KEEPALIVE, vec![2])]);
    }
    for channel in [first, second] {
        assert_eq!(bench.send(channel, PING, b""), error(channel, 0x06));
    }
    assert_eq!(bench.send(BROADCAST, INIT, b"12345678"), error(BROADCAST, 0x06));
    assert!(bench.token.grant_touch().unwrap());
    assert_eq!(bench.pass(0), [(first, CBOR, vec![0])]);
    bench.assert_answers(second);
}

#[test]
fn cancel_gives_one_reply_of_0x2d_and_only_to_its_own_channel() {
    let (mut bench, first, second) = Bench::waiting();
    assert_eq!(bench.send(second, CANCEL, b""), NOTHING);
    assert_eq!(bench.send(first, CANCEL, b""), [(first, CBOR, vec![0x2D])]);
    assert_eq!(bench.send(first, CANCEL, b""), NOTHING);
    assert_eq!(bench.pass(1000), NOTHING);
    assert!(!bench.token.grant_touch().unwrap());
    let journal = bench.token.journal().unwrap();
    assert!(matches!(&journal[..], [entry] if entry.reason.as_ref().unwrap().contains("cancelled")));
}

#[test]
fn init_on_a_channel_abandons_its_transaction() {
    let (mut bench, first, _) = Bench::waiting();
    let replies = bench.send(first, INIT, b"12345678");
    assert!(
        matches!(&replies[..], [(channel, INIT, data)] if *channel == first && data[8..12] == first.to_be_bytes())
    );
    assert_eq!(bench.pass(1000), NOTHING);
    bench.assert_answers(first);
}

#[test]
fn a_hang_up_frees_only_what_that_client_held() {
    let (mut bench, _, second) = Bench::waiting();
    bench.hid.hang_up(Client(99));
    assert_eq!(bench.send(second, PING, b""), error(second, 0x06));
    bench.hid.hang_up(CLIENT);
    bench.assert_answers(second);
}

#[test]
fn a_lock_keeps_others_out_until_it_lapses_or_is_released() {
    let mut bench = Bench::new();
    let (first, second) = (bench.channel, bench.allocate());
    let endings: [fn(&mut Bench); 3] = [
        |bench| drop(bench.pass(1)),
        |bench| drop(bench.send(bench.channel, LOCK, &[0])),
        |bench| bench.hid.hang_up(CLIENT),
    ];
    for end in endings {
        assert_eq!(bench.send(first, LOCK, &[10]), [(first, LOCK, vec![])]);
        bench.pass(9999);
        assert_eq!(bench.send(second, PING, b""), error(second, 0x06));
        bench.assert_answers(first);
        end(&mut bench);
        bench.assert_answers(second);
    }
}

#[test]
fn u2f_never_sends_keepalives_and_forgets_a_client_that_stops_asking() {
    let mut bench = Bench::new();
    let own = bench.channel;
    bench.add_fault("touch-manual");
    let register = [&[0, 1, 0, 0, 0, 0, 64][..], &[1; 64]].concat();
    for _ in 0..3 {
        assert_eq!(bench.send(own, MSG, &register), [(own, MSG, vec![0x69, 0x85])]);
        assert_eq!(bench.pass(4999), NOTHING);
    }
    assert_eq!(bench.token.journal().unwrap(), []);
    assert_eq!(bench.pass(1), NOTHING);
    assert_eq!(bench.token.journal().unwrap().len(), 1);
    assert!(!bench.token.grant_touch().unwrap());
}
