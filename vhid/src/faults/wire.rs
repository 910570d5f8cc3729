//! The lies in a reply's packets, in what comes before them, and in when they go.

use std::time::Duration;

use sk_soft_token::damage::{Draft, Tree};
use sk_soft_token::device::{DeviceLie, KEEPALIVE, PACKETS};

use super::{Exchange, Place};
use crate::hid::KEEPALIVE_PROCESSING;
use crate::hid::packet::{self, BROADCAST, PACKET_SIZE, Packet, Part, command};
use crate::status::Status;

/// Another program's channel. The device would have to open two billion to get there.
const OTHER_CHANNEL: u32 = 0x7FFF_FFFF;
/// As many packets as every transport takes at once.
const MAX_PACKETS: usize = 512;

/// A reply, ready to go.
pub struct Delivery {
    pub packets: Vec<Packet>,
    /// Set if it is kept until a client next speaks, with any limit to that.
    pub late: Option<Option<Duration>>,
    /// Whether the key is pulled out after these packets.
    pub pulls_out: bool,
}

/// The reply to a program that gave up. It stands for the previous one on a key that has sent none.
pub fn abandoned_reply() -> Vec<Packet> {
    packet::split(OTHER_CHANNEL, command::CBOR, &[Status::KeepaliveCancel as u8])
}

impl Exchange {
    /// What is sent for the packets of `reply`, on `channel`. `previous` is the reply before it.
    pub fn deliver(&mut self, channel: u32, reply: Vec<Packet>, previous: &[Packet]) -> Delivery {
        let mut packets = Vec::new();
        if self.suffers(DeviceLie::StaleReply) {
            packets.extend(previous);
        }
        if self.suffers(DeviceLie::OtherInit) {
            let answer = [&b"stranger"[..], &OTHER_CHANNEL.to_be_bytes(), &[2, 1, 0, 0, 0x05]].concat();
            packets.extend(packet::split(BROADCAST, command::INIT, &answer));
        }
        if self.suffers(DeviceLie::OtherChannel) {
            packets.extend(packet::split(OTHER_CHANNEL, command::PING, &[0x55; 2 * PACKET_SIZE]));
        }
        let keepalive = packet::split(channel, command::KEEPALIVE, &[KEEPALIVE_PROCESSING]);
        packets.extend(self.damaged(KEEPALIVE, &keepalive).unwrap_or_default());
        let mut reply = self.damaged(PACKETS, &reply).unwrap_or(reply);
        let pulls_out = self.suffers(DeviceLie::PulledOut);
        if pulls_out {
            reply.truncate(reply.len() / 2);
        }
        packets.extend(reply);
        let late = self.lies(Place::Wire).into_iter().rev().find_map(|(lie, fault)| match lie {
            DeviceLie::LateReply(limit) if self.fires(&fault) => Some(limit),
            _ => None,
        });
        Delivery { packets, late, pulls_out }
    }

    /// Whether the node's other readers get what is sent. Ask only when there are some.
    pub fn is_shared(&mut self) -> bool {
        self.is_shared |= self.suffers(DeviceLie::SharedNode);
        self.is_shared
    }

    /// `packets` with the damage to `message`, if any fires.
    fn damaged(&mut self, message: &str, packets: &[Packet]) -> Option<Vec<Packet>> {
        let mut faults = Vec::from_iter(self.lies(Place::Wire).into_iter().map(|(_, fault)| fault));
        faults.retain(|fault| fault.damage().is_some_and(|damage| damage.message() == message));
        faults.first()?;
        let body = match packets {
            [keepalive] if message == KEEPALIVE => read(keepalive),
            _ => Tree::Array(packets.iter().map(read).collect()),
        };
        let mut draft = Draft { tree: Tree::Map(vec![(Tree::Null, body)]), bytes: packets.concat() };
        let mut has_fired = false;
        for fault in faults {
            // The path goes through the command, by whichever name the fault has for that.
            draft.tree.as_map_mut()?.iter_mut().for_each(|(name, _)| *name = fault.aim().into());
            has_fired |= self.damage(&fault, &mut draft, &encode, MAX_PACKETS * PACKET_SIZE);
        }
        has_fired.then(|| draft.bytes.as_chunks().0.to_vec())
    }
}

/// A packet's members. `command` has the bit that marks a first packet.
fn read(packet: &Packet) -> Tree {
    let (channel, part) = packet::parse(packet);
    let rest: Vec<(_, Tree)> = match part {
        Part::First { command, length, data } => {
            let is_keepalive = command == command::KEEPALIVE;
            let last = if is_keepalive { ("status", data[0].into()) } else { ("data", data.into()) };
            vec![("command", packet[4].into()), ("length", (length as u64).into()), last]
        }
        Part::Next { sequence, data } => vec![("sequence", sequence.into()), ("data", data.into())],
    };
    let members = [("channel", channel.into())].into_iter().chain(rest);
    Tree::Map(members.map(|(name, value)| (name.into(), value)).collect())
}

/// The packets under the command's name, which has one or a list of them.
fn encode(tree: &Tree) -> Result<Vec<u8>, String> {
    let mut bytes = Vec::new();
    for (_, body) in tree.as_map().into_iter().flatten() {
        for packet in body.as_array().map_or(std::slice::from_ref(body), Vec::as_slice) {
            // A report has one size, so it is cut or padded to that.
            let end = bytes.len() + PACKET_SIZE;
            write(packet, 1, &mut bytes)?;
            bytes.resize(end, 0);
        }
    }
    Ok(bytes)
}

/// A number takes `width` bytes.
fn write(member: &Tree, width: usize, bytes: &mut Vec<u8>) -> Result<(), String> {
    match member {
        Tree::Null => {}
        Tree::Bytes(data) => bytes.extend(data),
        Tree::Integer(number) => {
            let number = u64::try_from(*number).ok().filter(|number| number >> (8 * width) == 0);
            let number = number.ok_or(format!("that member holds a number of {} bits", 8 * width))?;
            bytes.extend(&number.to_be_bytes()[8 - width..]);
        }
        Tree::Map(members) => {
            for (name, member) in members {
                let width = match name.as_text() {
                    Some("channel") => 4,
                    Some("length") => 2,
                    _ => 1,
                };
                write(member, width, bytes)?;
            }
        }
        _ => return Err("a packet holds only decimal numbers, and bytes such as h'00ff'".into()),
    }
    Ok(())
}
