//! What stock firmware prints for a round of ranges, each from a tag to an anchor.

use std::{collections::BTreeMap, fmt::Write};

use chronoloc_api::{NodeId, Range, Round};

use crate::{Exchange, Scene, Schedule};

/// A stock firmware that prints ranges.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Kit {
    /// A DWM1001 tag after `lec`.
    Pans,
    /// Anchor 0 of a TREK1000, which also prints the ranges among anchors 0 to 2.
    Trek,
    /// A MaUWB anchor.
    Mauwb,
    /// A tag that runs the Arduino DW1000 library.
    ArduinoDw1000,
    /// A DWM3001CDK that initiates.
    QorvoCli,
    /// A LinkTrack console, at `Node_Frame4`.
    Linktrack,
}

impl Kit {
    /// Each of them.
    pub const ALL: [Self; 6] = [
        Self::Pans,
        Self::Trek,
        Self::Mauwb,
        Self::ArduinoDw1000,
        Self::QorvoCli,
        Self::Linktrack,
    ];

    /// The bridge's name for its format.
    pub fn name(self) -> &'static str {
        match self {
            Self::Pans => "pans",
            Self::Trek => "trek",
            Self::Mauwb => "mauwb",
            Self::ArduinoDw1000 => "arduino-dw1000",
            Self::QorvoCli => "qorvo-cli",
            Self::Linktrack => "linktrack",
        }
    }

    /// How many anchors one record holds.
    pub fn most_anchors(self) -> usize {
        match self {
            Self::Pans | Self::Trek | Self::ArduinoDw1000 => 4,
            Self::Mauwb | Self::QorvoCli | Self::Linktrack => 8,
        }
    }

    /// How many tags one port reports.
    pub fn most_tags(self) -> usize {
        match self {
            Self::Pans | Self::ArduinoDw1000 | Self::QorvoCli => 1,
            Self::Trek | Self::Mauwb | Self::Linktrack => 8,
        }
    }

    /// The time between its reports as it comes from the box.
    pub fn usual_round_ms(self) -> u32 {
        if self == Self::QorvoCli { 200 } else { 100 }
    }

    /// The id under which the bridge shows this anchor.
    pub fn anchor_id(self, number: u8) -> NodeId {
        id(&match self {
            Self::Pans => format!("{:04X}", 0x0A90 + 0x11 * u16::from(number)),
            Self::ArduinoDw1000 => format!("{:X}", 0x1781 + u16::from(number)),
            Self::QorvoCli => format!("0x{:04x}", 1 + u16::from(number)),
            Self::Trek | Self::Mauwb | Self::Linktrack => format!("A{number}"),
        })
    }

    /// The id under which the bridge shows this tag.
    pub fn tag_id(self, number: u8) -> NodeId {
        match self.most_tags() {
            1 => id("tag"),
            _ => id(&format!("T{number}")),
        }
    }

    /// What it prints for the round of this number, which is `round_ms` after the last. The round's
    /// boards must have the ids of [`Kit::tag_id`] and [`Kit::anchor_id`]. Others are left out.
    pub fn print(self, round: &Round, number: u32, round_ms: u32) -> Vec<u8> {
        let mut tags = BTreeMap::new();
        for tag in 0..self.most_tags() as u8 {
            let anchors = (0..self.most_anchors() as u8).filter_map(|anchor| {
                Some((
                    anchor,
                    between(round, &self.tag_id(tag), &self.anchor_id(anchor))?,
                ))
            });
            tags.insert(tag, anchors.collect::<Ranges>());
        }
        tags.retain(|_, ranges| !ranges.is_empty());
        let time_ms = number.wrapping_mul(round_ms).wrapping_add(0x00A0_6400);
        let each_tag = |line: &dyn Fn(u8, &Ranges) -> String| -> String {
            tags.iter()
                .map(|(&tag, ranges)| line(tag, ranges))
                .collect()
        };
        let text = match self {
            Self::Pans => each_tag(&|_, ranges| pans(ranges, round)),
            Self::Trek => {
                trek_anchors(round, number, time_ms)
                    + &each_tag(&|tag, ranges| trek(tag, ranges, number, time_ms))
            }
            Self::Mauwb => each_tag(&|tag, ranges| mauwb(tag, ranges, number)),
            Self::ArduinoDw1000 => each_tag(&|_, ranges| arduino(ranges)),
            Self::QorvoCli => each_tag(&|_, ranges| qorvo(ranges, number)),
            Self::Linktrack => return linktrack(&tags, time_ms),
        };
        text.into_bytes()
    }
}

impl Scene {
    /// Makes the still boards the kit's anchors, and the moving ones its tags, under their ids.
    ///
    /// # Errors
    /// The kit cannot have that many.
    pub fn equip(&mut self, kit: Kit) -> Result<(), String> {
        let tags = self.boards.iter().filter(|board| board.moves()).count();
        if !(1..=kit.most_tags()).contains(&tags) || self.boards.len() - tags > kit.most_anchors() {
            return Err(format!(
                "`{}` takes up to {} still boards, and from 1 to {} moving ones",
                kit.name(),
                kit.most_anchors(),
                kit.most_tags()
            ));
        }
        let (mut counts, mut described) = ([0, 0], std::mem::take(&mut self.description.nodes));
        for board in &mut self.boards {
            let count = &mut counts[usize::from(board.moves())];
            let id = if board.moves() {
                kit.tag_id(*count)
            } else {
                kit.anchor_id(*count)
            };
            *count += 1;
            let node = described.remove(&std::mem::replace(&mut board.id, id.clone()));
            self.description.nodes.extend(node.map(|node| (id, node)));
        }
        (self.schedule, self.polling.exchange) = (Schedule::Polling, Exchange::Range);
        self.polling.anchor_links |= kit == Kit::Trek;
        Ok(())
    }
}

/// Metres by anchor.
type Ranges = BTreeMap<u8, f64>;

fn id(name: &str) -> NodeId {
    NodeId::new(name).expect("a short name")
}

fn between(round: &Round, a: &NodeId, b: &NodeId) -> Option<f64> {
    let joins = |range: &&Range| [(a, b), (b, a)].contains(&(&range.a, &range.b));
    round.ranges.iter().find(joins).map(|range| range.m)
}

fn pans(ranges: &Ranges, round: &Round) -> String {
    let mut line = format!("DIST,{}", ranges.len());
    for (place, (&anchor, m)) in ranges.iter().enumerate() {
        let anchor = Kit::Pans.anchor_id(anchor);
        let stored = |axis: usize| round.positions.get(&anchor)?.0.get(axis).copied();
        let [x, y, z] = [0, 1, 2].map(|axis| stored(axis).unwrap_or(0.0));
        let _ = write!(line, ",AN{place},{anchor},{x:.2},{y:.2},{z:.2},{m:.2}");
    }
    line + "\r\n"
}

fn trek_line(kind: &str, tag: u8, ranges: [Option<f64>; 4], number: u32, time_ms: u32) -> String {
    let mask = (0..4).fold(0, |mask, place| {
        mask | u8::from(ranges[place].is_some()) << place
    });
    let fields = ranges
        .map(|m| format!("{:08x}", (1e3 * m.unwrap_or(0.0)).round() as i32))
        .join(" ");
    format!(
        "{kind} {mask:02x} {fields} {:04x} {:02x} {time_ms:08x} a{tag}:0\r\n",
        number as u16, number as u8
    )
}

fn trek(tag: u8, ranges: &Ranges, number: u32, time_ms: u32) -> String {
    let corrected = [0, 1, 2, 3].map(|anchor| ranges.get(&anchor).copied());
    let raw = corrected.map(|m| m.map(|m| m - 0.2));
    // In place of the time, `mr` has the two antenna delays.
    trek_line("mc", tag, corrected, number, time_ms)
        + &trek_line("mr", tag, raw, number, 0x4041_4041)
}

fn trek_anchors(round: &Round, number: u32, time_ms: u32) -> String {
    let pair = |a, b| between(round, &Kit::Trek.anchor_id(a), &Kit::Trek.anchor_id(b));
    match [None, pair(0, 1), pair(0, 2), pair(1, 2)] {
        [None, None, None, None] => String::new(),
        pairs => trek_line("ma", 0, pairs, number, time_ms),
    }
}

fn mauwb(tag: u8, ranges: &Ranges, number: u32) -> String {
    let (mut mask, mut cm, mut anchors) = (0u8, [0; 8], [-1; 8]);
    for (&anchor, m) in ranges {
        mask |= 1 << anchor;
        (cm[usize::from(anchor)], anchors[usize::from(anchor)]) =
            ((100.0 * m).round() as i32, anchor.into());
    }
    let [cm, anchors] = [cm, anchors].map(|list| list.map(|value| value.to_string()).join(","));
    format!(
        "AT+RANGE=tid:{tag},mask:{mask:02X},seq:{},range:({cm}),ancid:({anchors})\r\n",
        number as u8
    )
}

fn arduino(ranges: &Ranges) -> String {
    let line = |(&anchor, m): (&u8, &f64)| {
        let (anchor, dbm) = (
            Kit::ArduinoDw1000.anchor_id(anchor),
            -60.0 - 20.0 * m.max(1.0).log10(),
        );
        format!("from: {anchor}\t Range: {m:.2} m\t RX power: {dbm:.2} dBm\r\n")
    };
    ranges.iter().map(line).collect()
}

fn qorvo(ranges: &Ranges, number: u32) -> String {
    let last = ranges.keys().last().copied().unwrap_or(0);
    let peers = (0..=last).map(|anchor| {
        let outcome = match ranges.get(&anchor) {
            Some(m) => format!("\"SUCCESS\", distance[cm]={}", (100.0 * m).round() as i32),
            None => "\"RX_TIMEOUT\"".into(),
        };
        format!(
            "\r\n\r [mac_address={}, status={outcome}]",
            Kit::QorvoCli.anchor_id(anchor)
        )
    });
    format!(
        "SESSION_INFO_NTF: {{session_handle=1, sequence_number={number}, block_index={number}, n_measurements={}{}}}\r\n",
        last + 1,
        peers.collect::<Vec<_>>().join(";")
    )
}

fn linktrack(tags: &BTreeMap<u8, Ranges>, time_ms: u32) -> Vec<u8> {
    const CONSOLE: u8 = 3;
    let mut frame = vec![0x55, 0x06, 0, 0, CONSOLE, 0];
    frame.extend([time_ms.to_le_bytes(), time_ms.to_le_bytes()].as_flattened());
    frame.extend([0, 0, 0, 0, 0x68, 0x11, tags.len() as u8]);
    for (&tag, ranges) in tags {
        frame.extend([tag, 0, 0, 0x58, ranges.len() as u8]);
        for (&anchor, m) in ranges {
            frame.push(anchor);
            frame.extend(&((1e3 * m).round() as i32).to_le_bytes()[..3]);
        }
    }
    let length = frame.len() as u16 + 1;
    frame[2..4].copy_from_slice(&length.to_le_bytes());
    frame.push(frame.iter().fold(0, |sum, &byte| byte.wrapping_add(sum)));
    frame
}
