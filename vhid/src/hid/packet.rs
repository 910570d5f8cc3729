//! The 64-byte packets that CTAPHID cuts messages into (CTAP 2.1, section 11.2.4).

/// The size of every report, in either direction.
pub const PACKET_SIZE: usize = 64;
const FIRST_PAYLOAD: usize = PACKET_SIZE - 7;
const NEXT_PAYLOAD: usize = PACKET_SIZE - 5;
/// The longest message: a first packet and 128 continuations.
pub const MAX_MESSAGE: usize = FIRST_PAYLOAD + 128 * NEXT_PAYLOAD;
/// The channel on which a client asks for one of its own.
pub const BROADCAST: u32 = u32::MAX;
const FIRST_PACKET_BIT: u8 = 0x80;

/// One report, without a report id.
pub type Packet = [u8; PACKET_SIZE];

/// Command bytes, without the bit that marks a first packet.
pub mod command {
    pub const PING: u8 = 0x01;
    pub const MSG: u8 = 0x03;
    pub const LOCK: u8 = 0x04;
    pub const INIT: u8 = 0x06;
    pub const WINK: u8 = 0x08;
    pub const CBOR: u8 = 0x10;
    pub const CANCEL: u8 = 0x11;
    pub const KEEPALIVE: u8 = 0x3B;
    pub const ERROR: u8 = 0x3F;
    pub const FIRST_VENDOR: u8 = 0x40;
}

/// What a packet holds after its channel. `data` includes the padding.
pub enum Part<'a> {
    /// The start of a message of `length` bytes.
    First { command: u8, length: usize, data: &'a [u8] },
    /// More of it.
    Next { sequence: u8, data: &'a [u8] },
}

/// Splits a packet into its channel and the rest.
pub fn parse(packet: &Packet) -> (u32, Part<'_>) {
    let [a, b, c, d, kind, high, low, ..] = *packet;
    let part = if kind & FIRST_PACKET_BIT == 0 {
        Part::Next { sequence: kind, data: &packet[PACKET_SIZE - NEXT_PAYLOAD..] }
    } else {
        Part::First {
            command: kind & !FIRST_PACKET_BIT,
            length: u16::from_be_bytes([high, low]).into(),
            data: &packet[PACKET_SIZE - FIRST_PAYLOAD..],
        }
    };
    (u32::from_be_bytes([a, b, c, d]), part)
}

/// Cuts a message of at most [`MAX_MESSAGE`] bytes into packets.
pub fn split(channel: u32, command: u8, payload: &[u8]) -> Vec<Packet> {
    debug_assert!(payload.len() <= MAX_MESSAGE);
    let packet = |header: &[u8], data: &[u8]| {
        let mut packet = [0; PACKET_SIZE];
        packet[..4].copy_from_slice(&channel.to_be_bytes());
        packet[4..][..header.len()].copy_from_slice(header);
        packet[4 + header.len()..][..data.len()].copy_from_slice(data);
        packet
    };
    let [.., high, low] = payload.len().to_be_bytes();
    let (first, rest) = payload.split_at(payload.len().min(FIRST_PAYLOAD));
    let continuations = rest.chunks(NEXT_PAYLOAD).zip(0..).map(|(data, sequence)| packet(&[sequence], data));
    [packet(&[FIRST_PACKET_BIT | command, high, low], first)].into_iter().chain(continuations).collect()
}

/// A message whose packets are still arriving.
pub struct Partial {
    /// The command that its first packet named.
    pub command: u8,
    /// The bytes so far.
    pub payload: Vec<u8>,
    length: usize,
    next_sequence: u8,
}

impl Partial {
    /// Starts from a first packet.
    pub fn new(command: u8, length: usize, data: &[u8]) -> Self {
        let mut message = Self { command, payload: Vec::with_capacity(length), length, next_sequence: 0 };
        message.append(data);
        message
    }

    /// Adds a continuation, or returns false if it is not the one that was due.
    pub fn extend(&mut self, sequence: u8, data: &[u8]) -> bool {
        if sequence != self.next_sequence {
            return false;
        }
        self.next_sequence += 1;
        self.append(data);
        true
    }

    /// Whether the announced length has been reached.
    pub fn is_complete(&self) -> bool {
        self.payload.len() == self.length
    }

    fn append(&mut self, data: &[u8]) {
        let missing = self.length - self.payload.len();
        self.payload.extend_from_slice(&data[..missing.min(data.len())]);
    }
}
