//! Sequences of HID packets from two clients, with pauses, touches and hang-ups between them.

use std::collections::HashMap;

use vhid::fuzzing::Client;
use vhid::fuzzing::packet::{PACKET_SIZE, command};

use super::{Bench, CLIENT};
use crate::steps::Step;

pub fn run(steps: &[Step]) {
    let mut bench = Bench::new();
    // For each channel, the length that its latest first packet announced and the data since.
    let mut sent: HashMap<u32, (usize, Vec<u8>)> = HashMap::new();
    for &step in steps {
        let client = match step.name {
            "packets" => CLIENT,
            "packets2" => Client(2),
            _ => {
                bench.arrange(step);
                continue;
            }
        };
        for chunk in step.body.chunks(PACKET_SIZE) {
            let mut packet = [0; PACKET_SIZE];
            packet[..chunk.len()].copy_from_slice(chunk);
            let channel = u32::from_be_bytes(*packet.first_chunk().unwrap());
            let (length, data) = sent.entry(channel).or_default();
            match packet[4..] {
                [0x80..=0xFF, high, low, ref first @ ..] => {
                    (*length, *data) = (u16::from_be_bytes([high, low]).into(), first.to_vec());
                }
                _ => data.extend(&packet[5..]),
            }
            for reply in bench.feed(client, &packet) {
                assert_eq!(reply.channel, channel, "the reply went to another channel");
                match reply.command {
                    command::PING => assert_eq!(reply.payload, data[..*length]),
                    command::INIT => assert!(reply.payload.len() == 17 && reply.payload[..8] == data[..8]),
                    command::ERROR | command::KEEPALIVE => assert_eq!(reply.payload.len(), 1),
                    _ => {}
                }
            }
        }
    }
    bench.finish();
}
