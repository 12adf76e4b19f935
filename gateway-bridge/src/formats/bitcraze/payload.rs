//! The TDoA3 and TDoA2 radio payloads. Numbers are little-endian, and times are the low 32 bits
//! of the sending anchor's counter.

pub(super) const TDOA3: u8 = 0x30;
pub(super) const TDOA2: u8 = 0x22;
/// Starts the anchor's configured position, which is no measurement and may be out of date.
const TRAILER: u8 = 0xF0;
const POSITION_TRAILER_BYTES: usize = 14;

#[derive(Debug, PartialEq)]
pub(super) struct Packet {
    pub sequence: u8,
    pub tx: u32,
    pub entries: Vec<Entry>,
}

/// The sender's latest reception from one neighbour.
#[derive(Debug, PartialEq)]
pub(super) struct Entry {
    pub neighbour: u8,
    pub sequence: u8,
    pub rx: u32,
}

#[derive(Debug, PartialEq)]
pub(super) enum Payload {
    Measurement(Packet),
    /// Configuration, or another protocol on the same channel.
    Foreign,
    Damaged,
}

pub(super) fn parse(anchor: u8, payload: &[u8]) -> Payload {
    let parsed = match payload.split_first() {
        Some((&TDOA3, body)) => tdoa3(body),
        Some((&TDOA2, body)) => tdoa2(anchor, body),
        _ => return Payload::Foreign,
    };
    match parsed {
        Some((mut packet, rest)) if is_trailer(rest) => {
            // A zero time stands for a missed packet.
            packet
                .entries
                .retain(|e| e.rx != 0 && e.neighbour != anchor);
            Payload::Measurement(packet)
        }
        _ => Payload::Damaged,
    }
}

fn is_trailer(rest: &[u8]) -> bool {
    rest.is_empty() || (rest[0] == TRAILER && rest.len() == POSITION_TRAILER_BYTES)
}

fn take<const N: usize>(bytes: &mut &[u8]) -> Option<[u8; N]> {
    let (head, rest) = bytes.split_first_chunk()?;
    *bytes = rest;
    Some(*head)
}

fn tdoa3(mut body: &[u8]) -> Option<(Packet, &[u8])> {
    let [sequence] = take(&mut body)?;
    let tx = u32::from_le_bytes(take(&mut body)?);
    let [count] = take(&mut body)?;
    let mut entries = Vec::new();
    for _ in 0..count {
        let [neighbour, flagged] = take(&mut body)?;
        let rx = u32::from_le_bytes(take(&mut body)?);
        if flagged & 0x80 != 0 {
            // The anchor's own flight time comes from these same stamps, so it adds nothing.
            take::<2>(&mut body)?;
        }
        entries.push(Entry {
            neighbour,
            sequence: flagged & 0x7F,
            rx,
        });
    }
    let packet = Packet {
        sequence: sequence & 0x7F,
        tx,
        entries,
    };
    Some((packet, body))
}

/// Sequences, times and flight times, each indexed by anchor id. The sender's own index holds
/// this packet's sequence and TX time.
fn tdoa2(anchor: u8, mut body: &[u8]) -> Option<(Packet, &[u8])> {
    let sequences: [u8; 8] = take(&mut body)?;
    let mut entries = Vec::new();
    for (neighbour, sequence) in (0..).zip(sequences) {
        entries.push(Entry {
            neighbour,
            sequence,
            rx: u32::from_le_bytes(take(&mut body)?),
        });
    }
    take::<16>(&mut body)?;
    let own = entries.get(usize::from(anchor))?;
    let packet = Packet {
        sequence: own.sequence,
        tx: own.rx,
        entries,
    };
    Some((packet, body))
}
