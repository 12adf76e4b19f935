//! A round as a few hundred bytes, and the digest by which its duplicates are known.
//!
//! Stored databases hold both, so neither may change: a new layout takes a new first byte.
//!
//! Every integer is a LEB128 varint, and signed ones are zigzagged:
//!
//! ```text
//! round     = (0 | 1 time) count id* count message*
//!           | (2 | 3 time) count id* count message* count range* count position*
//! time      = seconds nanoseconds
//! id        = length utf-8
//! message   = (2·sender | 2·sender+1 stamp) count (receiver stamp)*
//! range     = a b metres
//! position  = node count metres*
//! metres    = signed 2·millimetres | signed 1, then a little-endian double
//! ```
//!
//! Every node is an index into the ids. A stamp is the signed step from that node's last
//! stamp in the round (at first from 0), modulo 2⁶⁴.

use chronoloc_api::{Contents, Coordinates, Message, NodeId, Range, Reception, Round};
use rustc_hash::FxHashMap;
use xxhash_rust::xxh3::xxh3_128;

use super::{
    time_key,
    varint::{Input, put, put_id, put_signed, put_time},
};

/// The bits of a round's first byte.
const TIMED: u64 = 1;
const RANGED: u64 = 2;
/// Marks a length that is no whole number of millimetres.
const DOUBLE: i64 = 1;

/// A round ready to be stored.
#[derive(Debug)]
pub struct Packed {
    pub(super) time_us: i64,
    pub(super) digest: [u8; 16],
    pub(super) body: Vec<u8>,
    pub(super) contents: Contents,
}

/// The nodes of one round, in order of first mention.
#[derive(Default)]
struct Nodes<'a> {
    index: FxHashMap<&'a NodeId, usize>,
    seen: Vec<Node<'a>>,
}

struct Node<'a> {
    id: &'a NodeId,
    digest: u128,
    last_stamp: u64,
}

impl<'a> Nodes<'a> {
    fn get(&mut self, id: &'a NodeId) -> (u64, &mut Node<'a>) {
        let index = *self.index.entry(id).or_insert_with(|| {
            self.seen.push(Node {
                id,
                digest: xxh3_128(id.as_str().as_bytes()),
                last_stamp: 0,
            });
            self.seen.len() - 1
        });
        (index as u64, &mut self.seen[index])
    }

    /// Writes the node's index, and returns its digest.
    fn put(&mut self, out: &mut Vec<u8>, id: &'a NodeId) -> u128 {
        let (index, node) = self.get(id);
        put(out, index);
        node.digest
    }
}

impl Node<'_> {
    fn put_stamp(&mut self, out: &mut Vec<u8>, stamp: u64) {
        put_signed(out, stamp.wrapping_sub(self.last_stamp).cast_signed());
        self.last_stamp = stamp;
    }
}

/// Encodes `round`. Digests of siblings are summed, so that their order does not count.
pub fn pack(round: &Round) -> Packed {
    let mut nodes = Nodes::default();
    let mut measured = Vec::with_capacity(512);
    let mut sum = 0u128;
    put(&mut measured, round.messages.len() as u64);
    for message in &round.messages {
        sum = sum.wrapping_add(put_message(&mut measured, &mut nodes, message));
    }
    let contents = Contents::of(std::slice::from_ref(round));
    let (mut layout, mut ranged_sum) = (0, 0);
    if contents.ranges || contents.positions {
        layout = RANGED;
        ranged_sum = put_ranges_and_positions(&mut measured, &mut nodes, round);
    }

    let mut body = Vec::with_capacity(measured.len() + 16 + 8 * nodes.seen.len());
    put(&mut body, layout | round.time.map_or(0, |_| TIMED));
    if let Some(time) = round.time {
        put_time(&mut body, time);
    }
    let digest = mix([xxh3_128(&body), sum, ranged_sum]).to_le_bytes();
    put(&mut body, nodes.seen.len() as u64);
    for node in &nodes.seen {
        put_id(&mut body, node.id);
    }
    body.extend_from_slice(&measured);
    Packed {
        time_us: time_key(round.time),
        digest,
        body,
        contents,
    }
}

/// Returns their digest.
fn put_ranges_and_positions<'a>(
    out: &mut Vec<u8>,
    nodes: &mut Nodes<'a>,
    round: &'a Round,
) -> u128 {
    let (mut ranges, mut positions) = (0u128, 0u128);
    put(out, round.ranges.len() as u64);
    for range in &round.ranges {
        let (a, b) = (nodes.put(out, &range.a), nodes.put(out, &range.b));
        ranges = ranges.wrapping_add(mix([a, b, put_metres(out, range.m)]));
    }
    put(out, round.positions.len() as u64);
    for (id, position) in &round.positions {
        let mut digest = nodes.put(out, id);
        put(out, position.0.len() as u64);
        for &m in &position.0 {
            digest = mix([digest, put_metres(out, m), 0]);
        }
        positions = positions.wrapping_add(digest);
    }
    mix([ranges, positions, 0])
}

/// Boards print whole millimetres, which take two or three bytes. Returns the length's digest.
fn put_metres(out: &mut Vec<u8>, m: f64) -> u128 {
    let mm = (m * 1000.0).round() as i32;
    if (f64::from(mm) / 1000.0).to_bits() == m.to_bits() {
        put_signed(out, 2 * i64::from(mm));
    } else {
        put_signed(out, DOUBLE);
        out.extend_from_slice(&m.to_le_bytes());
    }
    // Adding zero makes −0 and 0 one length.
    (m + 0.0).to_bits().into()
}

/// Returns the message's digest.
fn put_message<'a>(out: &mut Vec<u8>, nodes: &mut Nodes<'a>, message: &'a Message) -> u128 {
    let (index, sender) = nodes.get(&message.sender);
    let sender_digest = sender.digest;
    put(out, 2 * index + u64::from(message.tx.is_some()));
    if let Some(tx) = message.tx {
        sender.put_stamp(out, tx);
    }
    put(out, message.receptions.len() as u64);
    let mut sum = 0u128;
    for reception in &message.receptions {
        let (index, receiver) = nodes.get(&reception.receiver);
        put(out, index);
        receiver.put_stamp(out, reception.rx);
        sum = sum.wrapping_add(mix([receiver.digest, reception.rx.into(), 0]));
    }
    mix([sender_digest, message.tx.map_or(u128::MAX, u128::from), sum])
}

fn mix(words: [u128; 3]) -> u128 {
    xxh3_128(words.map(u128::to_le_bytes).as_flattened())
}

/// Decodes a round, or gives `None` if the bytes are damaged.
pub fn unpack(body: &[u8]) -> Option<Round> {
    let mut input = Input(body);
    let layout = input.unsigned().filter(|&bits| bits <= TIMED | RANGED)?;
    let mut round = Round::default();
    if layout & TIMED != 0 {
        round.time = Some(input.time()?);
    }
    let mut nodes = input.list(|input| Some((input.id()?, 0u64)))?;
    round.messages = input.list(|input| message(input, &mut nodes))?;
    if layout & RANGED != 0 {
        let node = |input: &mut Input| {
            let index = usize::try_from(input.unsigned()?).ok()?;
            Some(nodes.get(index)?.0.clone())
        };
        round.ranges =
            input.list(|input| Some(Range::new(node(input)?, node(input)?, metres(input)?)))?;
        let positions = input.list(|input| Some((node(input)?, Coordinates(input.list(metres)?))));
        round.positions = positions?.into_iter().collect();
    }
    input.0.is_empty().then_some(round)
}

/// `nodes` holds each id with its last stamp.
fn message(input: &mut Input, nodes: &mut [(NodeId, u64)]) -> Option<Message> {
    let head = input.unsigned()?;
    let (sender, last) = nodes.get_mut(usize::try_from(head / 2).ok()?)?;
    let sender = sender.clone();
    let tx = match head % 2 {
        1 => Some(input.stamp(last)?),
        _ => None,
    };
    let receptions = input.list(|input| {
        let (receiver, last) = nodes.get_mut(usize::try_from(input.unsigned()?).ok()?)?;
        Some(Reception::new(receiver.clone(), input.stamp(last)?))
    })?;
    Some(Message::new(sender, tx, receptions))
}

fn metres(input: &mut Input) -> Option<f64> {
    match input.signed()? {
        DOUBLE => Some(f64::from_le_bytes(input.0.split_off(..8)?.try_into().ok()?)),
        twice_mm => Some((twice_mm / 2) as f64 / 1000.0),
    }
}

#[cfg(test)]
mod tests {
    use fastrand::Rng;
    use jiff::Timestamp;

    use super::*;

    fn random_round(rng: &mut Rng) -> Round {
        let id = |rng: &mut Rng| {
            let name = ["A", "B", "17", "é<\"'>", "0xDECA0130"][rng.usize(..5)];
            NodeId::new(name).unwrap()
        };
        let stamp = |rng: &mut Rng| rng.u64(..) >> rng.u32(..64);
        let time = Timestamp::from_nanosecond(rng.i64(..).into()).unwrap();
        let messages = (0..rng.usize(1..6)).map(|_| {
            let receptions = (0..rng.usize(1..6))
                .map(|_| Reception::new(id(rng), stamp(rng)))
                .collect();
            Message::new(id(rng), rng.bool().then(|| stamp(rng)), receptions)
        });
        let messages = messages.collect();
        let mut round = Round::new(rng.bool().then_some(time), messages);
        let metres = |rng: &mut Rng| match rng.u8(..3) {
            0 => f64::from(rng.i32(-999..99_999)) / 1000.0,
            1 => 1e8 * (rng.f64() - 0.5),
            _ => -0.0,
        };
        for _ in 0..rng.usize(..3) {
            round.ranges.push(Range::new(id(rng), id(rng), metres(rng)));
        }
        for _ in 0..rng.usize(..2) {
            let position = (0..rng.usize(2..4)).map(|_| metres(rng)).collect();
            round.positions.insert(id(rng), Coordinates(position));
        }
        round
    }

    #[test]
    fn rounds_come_back_unchanged_and_damage_is_no_panic() {
        let mut rng = Rng::with_seed(1);
        for _ in 0..2000 {
            let round = random_round(&mut rng);
            let mut body = pack(&round).body;
            assert_eq!(unpack(&body), Some(round));
            let at = rng.usize(..body.len());
            assert_eq!(unpack(&body[..at]), None);
            body[at] = rng.u8(..);
            let _ = unpack(&body);
        }
    }

    #[test]
    fn the_digest_ignores_order_and_nothing_else() {
        let mut rng = Rng::with_seed(2);
        for _ in 0..500 {
            let mut round = random_round(&mut rng);
            round.ranges.push(Range::new(1.into(), 2.into(), 2.8));
            round
                .positions
                .insert(1.into(), Coordinates(vec![1.0, 2.0]));
            let digest = pack(&round).digest;
            rng.shuffle(&mut round.ranges);
            rng.shuffle(&mut round.messages);
            for message in &mut round.messages {
                rng.shuffle(&mut message.receptions);
            }
            assert_eq!(pack(&round).digest, digest);

            let changes: [fn(&mut Round); 12] = [
                |r| r.time = Some(Timestamp::MAX),
                |r| r.messages[0].sender = 99.into(),
                |r| r.messages[0].tx = r.messages[0].tx.xor(Some(0)),
                |r| r.messages[0].receptions[0].receiver = 99.into(),
                |r| r.messages[0].receptions[0].rx ^= 1,
                |r| r.ranges[0].a = 99.into(),
                |r| r.ranges[0].b = 99.into(),
                |r| r.ranges[0].m += 0.001,
                |r| r.ranges.push(r.ranges[0].clone()),
                |r| r.positions.clear(),
                |r| r.positions.get_mut(&1.into()).unwrap().0.reverse(),
                |r| r.positions.get_mut(&1.into()).unwrap().0.push(0.0),
            ];
            for change in changes {
                let mut other = round.clone();
                change(&mut other);
                assert_ne!(pack(&other).digest, digest);
            }
        }
    }
}
