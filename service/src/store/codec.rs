//! A round as a few hundred bytes, and the digest by which its duplicates are known.
//!
//! Stored databases hold both, so neither may change: a new layout takes a new first byte.
//!
//! Every integer is a LEB128 varint, and signed ones are zigzagged:
//!
//! ```text
//! round     = (0 | 1 seconds nanoseconds) count id* count message*
//! id        = length utf-8
//! message   = (2·sender | 2·sender+1 stamp) count (receiver stamp)*
//! ```
//!
//! A sender or receiver is an index into the ids. A stamp is the signed step from that node's last
//! stamp in the round (at first from 0), modulo 2⁶⁴.

use chronoloc_api::{Message, NodeId, Reception, Round};
use jiff::Timestamp;
use rustc_hash::FxHashMap;
use xxhash_rust::xxh3::xxh3_128;

use super::time_key;

/// A round ready to be stored.
#[derive(Debug)]
pub struct Packed {
    pub(super) time_us: i64,
    pub(super) digest: [u8; 16],
    pub(super) body: Vec<u8>,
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
    let mut messages = Vec::with_capacity(512);
    let mut sum = 0u128;
    put(&mut messages, round.messages.len() as u64);
    for message in &round.messages {
        sum = sum.wrapping_add(put_message(&mut messages, &mut nodes, message));
    }

    let mut body = Vec::with_capacity(messages.len() + 16 + 8 * nodes.seen.len());
    put(&mut body, round.time.is_some().into());
    if let Some(time) = round.time {
        put_signed(&mut body, time.as_second());
        put_signed(&mut body, time.subsec_nanosecond().into());
    }
    let digest = mix([xxh3_128(&body), sum, 0]).to_le_bytes();
    put(&mut body, nodes.seen.len() as u64);
    for node in &nodes.seen {
        put(&mut body, node.id.as_str().len() as u64);
        body.extend_from_slice(node.id.as_str().as_bytes());
    }
    body.extend_from_slice(&messages);
    Packed {
        time_us: time_key(round.time),
        digest,
        body,
    }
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

fn put(out: &mut Vec<u8>, mut value: u64) {
    while value >= 0x80 {
        out.push(value as u8 | 0x80);
        value >>= 7;
    }
    out.push(value as u8);
}

fn put_signed(out: &mut Vec<u8>, value: i64) {
    put(out, ((value << 1) ^ (value >> 63)).cast_unsigned());
}

/// Decodes a round, or gives `None` if the bytes are damaged.
pub fn unpack(body: &[u8]) -> Option<Round> {
    let mut input = Input(body);
    let time = match input.unsigned()? {
        0 => None,
        1 => Some(Timestamp::new(input.signed()?, input.signed()?.try_into().ok()?).ok()?),
        _ => return None,
    };
    let mut nodes = input.list(|input| {
        let length = input.count()?;
        let name = str::from_utf8(input.0.split_off(..length)?).ok()?;
        Some((NodeId::new(name).ok()?, 0u64))
    })?;
    let messages = input.list(|input| {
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
    })?;
    input.0.is_empty().then(|| Round::new(time, messages))
}

struct Input<'a>(&'a [u8]);

impl Input<'_> {
    fn unsigned(&mut self) -> Option<u64> {
        let mut value = 0;
        for shift in (0..64).step_by(7) {
            let byte = *self.0.split_off_first()?;
            value |= u64::from(byte & 0x7f) << shift;
            if byte < 0x80 {
                return Some(value);
            }
        }
        None
    }

    fn signed(&mut self) -> Option<i64> {
        let value = self.unsigned()?;
        Some((value >> 1).cast_signed() ^ -(value & 1).cast_signed())
    }

    fn stamp(&mut self, last: &mut u64) -> Option<u64> {
        *last = last.wrapping_add_signed(self.signed()?);
        Some(*last)
    }

    /// A number of things that each take at least a byte.
    fn count(&mut self) -> Option<usize> {
        let count = usize::try_from(self.unsigned()?).ok()?;
        (count <= self.0.len()).then_some(count)
    }

    fn list<T>(&mut self, mut item: impl FnMut(&mut Self) -> Option<T>) -> Option<Vec<T>> {
        let count = self.count()?;
        let mut items = Vec::with_capacity(count);
        for _ in 0..count {
            items.push(item(self)?);
        }
        Some(items)
    }
}

#[cfg(test)]
mod tests {
    use fastrand::Rng;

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
        Round::new(rng.bool().then_some(time), messages)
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
            let digest = pack(&round).digest;
            rng.shuffle(&mut round.messages);
            for message in &mut round.messages {
                rng.shuffle(&mut message.receptions);
            }
            assert_eq!(pack(&round).digest, digest);

            let changes: [fn(&mut Round); 5] = [
                |r| r.time = Some(Timestamp::MAX),
                |r| r.messages[0].sender = 99.into(),
                |r| r.messages[0].tx = r.messages[0].tx.xor(Some(0)),
                |r| r.messages[0].receptions[0].receiver = 99.into(),
                |r| r.messages[0].receptions[0].rx ^= 1,
            ];
            for change in changes {
                let mut other = round.clone();
                change(&mut other);
                assert_ne!(pack(&other).digest, digest);
            }
        }
    }
}
