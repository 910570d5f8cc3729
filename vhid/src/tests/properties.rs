//! Whatever it is sent, the device answers without a panic, and goes on answering.

use ciborium::Value;
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::{Index, select};
use proptest::test_runner::RngSeed;

use super::requests::{encode, furnished};
use super::{Bench, CLIENT};
use crate::hid::packet::{self, BROADCAST, Packet, command};

fn seeded(cases: u32) -> ProptestConfig {
    ProptestConfig { cases, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() }
}

#[derive(Clone, Debug)]
enum Action {
    Packets(Vec<Packet>),
    Pause(u64),
    Touch,
    HangUp,
}

/// Mostly packets that are nearly right, as plain noise never names an allocated channel.
fn action() -> impl Strategy<Value = Action> {
    let channel = || select(vec![1, 1, 1, 2, 2, 0, 77, BROADCAST]);
    let command = select(vec![0x01, 0x03, 0x04, 0x06, 0x08, 0x10, 0x10, 0x11, 0x3B, 0x3F, 0x42]);
    let payload = prop_oneof![vec(0..14_u8, 0..2), vec(any::<u8>(), 8), vec(any::<u8>(), 0..300)];
    let message = (channel(), command, payload, vec(any::<Index>(), 0..2)).prop_map(
        |(channel, command, payload, lost)| {
            let mut packets = packet::split(channel, command, &payload);
            if let [lost] = lost[..] {
                packets.remove(lost.index(packets.len()));
            }
            packets
        },
    );
    let noise = (channel(), any::<Packet>()).prop_map(|(channel, mut packet)| {
        packet[..4].copy_from_slice(&channel.to_be_bytes());
        vec![packet]
    });
    prop_oneof![
        8 => message.prop_map(Action::Packets),
        3 => noise.prop_map(Action::Packets),
        2 => channel().prop_map(|channel| Action::Packets(packet::split(channel, command::CBOR, &[0x0B]))),
        2 => (0..1500_u64).prop_map(Action::Pause),
        1 => Just(Action::Touch),
        1 => Just(Action::HangUp),
    ]
}

fn value() -> impl Strategy<Value = Value> {
    let names = ["id", "type", "alg", "rk", "up", "uv", "public-key", "hmac-secret", "credProtect", ""];
    let leaf = prop_oneof![
        (-9..12_i64).prop_map(Value::from),
        any::<u64>().prop_map(Value::from),
        any::<bool>().prop_map(Value::from),
        any::<f64>().prop_map(Value::from),
        select(names.to_vec()).prop_map(Value::from),
        vec(any::<char>(), 0..40).prop_map(|text| String::from_iter(text).into()),
        select(vec![0, 1, 16, 32, 48, 64, 80])
            .prop_flat_map(|size| vec(any::<u8>(), size))
            .prop_map(Value::from),
        Just(Value::Null),
    ];
    leaf.prop_recursive(5, 16, 5, |inner| {
        prop_oneof![
            vec(inner.clone(), 0..4).prop_map(Value::Array),
            vec((inner.clone(), inner), 0..5).prop_map(Value::Map)
        ]
    })
}

/// Puts `new` somewhere inside `target`: in place of a part, or under a further key.
fn spoil(target: &mut Value, path: &[Index], new: Value) {
    match (target, path) {
        (Value::Map(entries), [last]) if last.index(2) == 0 => {
            entries.push(((last.index(22) as u8 % 11).into(), new))
        }
        (Value::Map(entries), [step, rest @ ..]) if !entries.is_empty() => {
            spoil(&mut step.get_mut(entries).1, rest, new)
        }
        (Value::Array(items), [step, rest @ ..]) if !items.is_empty() => {
            spoil(step.get_mut(items), rest, new)
        }
        (target, _) => *target = new,
    }
}

impl Bench {
    fn assert_alive(&mut self) {
        self.channel = self.allocate();
        assert!(self.cbor(&[0x04]).is_ok());
        assert_eq!(self.hid.authenticator.take_troubles(), [""; 0]);
    }
}

proptest! {
    #![proptest_config(seeded(96))]

    #[test]
    fn arbitrary_packets_leave_it_answering(actions in vec(action(), 1..60), held in any::<bool>()) {
        let mut bench = Bench::new();
        bench.allocate();
        if held {
            bench.add_fault("touch-manual");
        }
        for action in actions {
            match action {
                Action::Packets(packets) => drop(bench.feed(&packets)),
                Action::Pause(milliseconds) => drop(bench.pass(milliseconds)),
                Action::Touch => drop(bench.token.grant_touch().unwrap()),
                Action::HangUp => bench.hid.hang_up(CLIENT),
            }
        }
        // A touch and the longest lock are all that anyone can hold the device with.
        bench.token.grant_touch().unwrap();
        bench.pass(10_000);
        prop_assert_eq!(bench.hid.deadline(), None);
        bench.assert_alive();
    }

    #[test]
    fn arbitrary_cbor_gets_one_reply(
        bytes in vec((0..0x0E_u8, vec(any::<u8>(), 0..80)), 8),
        maps in vec((0..0x0E_u8, vec(((0..11_u8).prop_map(Value::from), value()), 0..6)), 8),
    ) {
        let mut bench = Bench::new();
        let requests = bytes.into_iter().map(|(command, bytes)| [vec![command], bytes].concat());
        for request in requests.chain(maps.into_iter().map(|(command, map)| encode(command, Value::Map(map)))) {
            prop_assert_ne!(bench.cbor(&request[..request.len().min(packet::MAX_MESSAGE)]), Err(0x7F));
        }
        bench.assert_alive();
    }

    #[test]
    fn spoilt_requests_get_one_reply(changes in vec((vec(any::<Index>(), 1..4), value()), 15)) {
        let (mut bench, tour) = furnished();
        for ((command, mut parameters), (path, new)) in tour.into_iter().zip(changes) {
            spoil(&mut parameters, &path, new);
            prop_assert_ne!(bench.cbor(&encode(command, parameters)), Err(0x7F));
        }
        bench.assert_alive();
    }

    #[test]
    fn arbitrary_apdus_get_a_status_word(
        apdus in vec((0..5_u8, 0..9_u8, vec(any::<u8>(), 0..4), vec(any::<u8>(), 60..70), any::<bool>()), 16),
    ) {
        let mut bench = Bench::new();
        for (instruction, control, noise, data, well_framed) in apdus {
            let length = if well_framed { vec![0, 0, data.len() as u8] } else { noise };
            let apdu = [vec![0, instruction, control, 0], length, data].concat();
            let replies = bench.send(bench.channel, command::MSG, &apdu);
            let has_status_word = |data: &[u8]| matches!(data, [.., 0x90, 0x00] | [0x67..=0x6E, _]);
            prop_assert!(matches!(&replies[..], [(_, command::MSG, data)] if has_status_word(data)), "{replies:?}");
        }
        bench.assert_alive();
    }
}
