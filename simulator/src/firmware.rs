//! What boards would print on their serial ports for a round.

use std::{collections::BTreeMap, fmt::Write};

use chronoloc_api::{NodeId, Round};

/// What Bitcraze's firmware leaves in every reception.
const ANTENNA_DELAY_TICKS: u64 = 32_951;
const MOST_ENTRIES: usize = 8;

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
}

/// A Bitcraze sniffer in binary mode, among TDoA3 anchors.
///
/// Boards whose ids are the numbers 0 to 255 are the anchors, and one listening board is the sniffer.
#[derive(Clone, Debug)]
pub struct Sniffer {
    id: NodeId,
    anchors: BTreeMap<u8, Anchor>,
}

impl Sniffer {
    /// The board `id` as the sniffer.
    pub fn new(id: NodeId) -> Self {
        Self {
            id,
            anchors: BTreeMap::new(),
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
            let sequence = anchor.sequence;
            let mut payload = [
                &[0x30, sequence][..],
                &(tx as u32).to_le_bytes(),
                &[anchor.heard.len() as u8],
            ]
            .concat();
            for &(neighbour, sequence, rx) in &anchor.heard {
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
                    heard.push((sender, sequence, rx as u32));
                    heard.drain(..heard.len().saturating_sub(MOST_ENTRIES));
                }
            }
        }
        bytes
    }
}
