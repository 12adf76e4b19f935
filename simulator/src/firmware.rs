//! What boards would print on their serial ports for a round.

use std::{collections::BTreeMap, fmt::Write};

use chronoloc_api::{NodeId, Round};
use fastrand::Rng;

/// What Bitcraze's firmware leaves in every reception.
const ANTENNA_DELAY_TICKS: u64 = 32_951;
const MOST_ENTRIES: usize = 8;
const MOST_NEIGHBOURS: usize = 16;
const TICKS_PER_SECOND: u64 = 63_897_600_000;

/// A round in the `lines` format, with checksums. Its messages are numbered from `sequence`.
pub fn print_lines(round: &Round, sequence: u64) -> String {
    let mut text = String::new();
    for (sequence, message) in (sequence..).zip(&round.messages) {
        let sender = &message.sender;
        let tx = message.tx.map(|tx| format!("TX,{sender},{sequence},{tx}"));
        for line in tx.into_iter().chain(
            message
                .receptions
                .iter()
                .map(|r| format!("RX,{},{sender},{sequence},{}", r.receiver, r.rx)),
        ) {
            let _ = writeln!(
                text,
                "{line}*{:02X}",
                line.bytes().fold(0, |sum, byte| sum ^ byte)
            );
        }
    }
    text
}

#[derive(Clone, Debug, Default)]
struct Anchor {
    sequence: u8,
    /// Its newest receptions, newest last: neighbour, sequence and time.
    heard: Vec<(u8, u8, u32)>,
    /// The neighbours that it reports at present, and its counter when it drew them.
    drawn: Vec<u8>,
    drawn_at: Option<u64>,
}

impl Anchor {
    /// The receptions in a packet sent at `tx`. Of more than 8 neighbours it reports 8, drawn anew
    /// each second, so that in time every link is reported both ways.
    fn entries(&mut self, tx: u64, rng: &mut Rng) -> Vec<(u8, u8, u32)> {
        let is_stale = |at: u64| tx.wrapping_sub(at) % (1 << 40) >= TICKS_PER_SECOND;
        if self.drawn.len() < MOST_ENTRIES || self.drawn_at.is_none_or(is_stale) {
            self.drawn = rng.choose_multiple(self.heard.iter().map(|entry| entry.0), MOST_ENTRIES);
            self.drawn_at = Some(tx);
        }
        let entries = self
            .heard
            .iter()
            .filter(|entry| self.drawn.contains(&entry.0));
        entries.copied().collect()
    }
}

/// A Bitcraze sniffer in binary mode, among TDoA3 anchors.
///
/// Boards whose ids are the numbers 0 to 255 are the anchors, and one listening board is the sniffer.
#[derive(Clone, Debug)]
pub struct Sniffer {
    id: NodeId,
    anchors: BTreeMap<u8, Anchor>,
    rng: Rng,
}

impl Sniffer {
    /// The board `id` as the sniffer.
    pub fn new(id: NodeId) -> Self {
        Self {
            id,
            anchors: BTreeMap::new(),
            rng: Rng::with_seed(1),
        }
    }

    /// The frames that it prints during `round`.
    pub fn print(&mut self, round: &Round) -> Vec<u8> {
        let mut bytes = Vec::new();
        for message in &round.messages {
            let (Ok(sender), Some(tx)) = (message.sender.as_str().parse::<u8>(), message.tx) else {
                continue;
            };
            let anchor = self.anchors.entry(sender).or_default();
            anchor.sequence = (anchor.sequence + 1) % 128;
            let (sequence, entries) = (anchor.sequence, anchor.entries(tx, &mut self.rng));
            let mut payload = [
                &[0x30, sequence][..],
                &(tx as u32).to_le_bytes(),
                &[entries.len() as u8],
            ]
            .concat();
            for &(neighbour, sequence, rx) in &entries {
                payload.extend([neighbour, sequence].into_iter().chain(rx.to_le_bytes()));
            }
            for reception in &message.receptions {
                let rx = reception.rx.wrapping_add(ANTENNA_DELAY_TICKS);
                if reception.receiver == self.id {
                    let length = (payload.len() as u16).to_le_bytes();
                    bytes.extend(
                        [
                            &[0xBC][..],
                            &rx.to_le_bytes()[..5],
                            &[sender, 0xFF],
                            &length,
                            &payload,
                            &length,
                        ]
                        .concat(),
                    );
                } else if let Ok(receiver) = reception.receiver.as_str().parse() {
                    let heard = &mut self.anchors.entry(receiver).or_default().heard;
                    heard.retain(|entry| entry.0 != sender);
                    if heard.len() < MOST_NEIGHBOURS {
                        heard.push((sender, sequence, rx as u32));
                    }
                }
            }
        }
        bytes
    }
}
