//! The decoders, against simulated boards and frames written out by hand.

use std::{
    collections::{BTreeMap, BTreeSet},
    io::{self, Read},
};

use base64::{Engine, prelude::BASE64_STANDARD};
use chronoloc_api::{NodeId, Round, RoundFormat, write_rounds};
use chronoloc_bridge::{Decoding, Format, Summary, decode};
use chronoloc_simulator::{Role, Scene, Sniffer, print_lines};
use fastrand::Rng;

/// Sender and tx, then receiver, then rx.
type Stamps = BTreeMap<(String, Option<u64>), BTreeMap<String, u64>>;

fn stamps(rounds: &[Round]) -> Stamps {
    let mut stamps = Stamps::new();
    for message in rounds.iter().flat_map(|round| &round.messages) {
        let heard = message
            .receptions
            .iter()
            .map(|r| (r.receiver.to_string(), r.rx));
        stamps
            .entry((message.sender.to_string(), message.tx))
            .or_default()
            .extend(heard);
    }
    stamps
}

fn decoded(input: impl Read) -> (Vec<Round>, Summary) {
    let mut rounds = Vec::new();
    let keep = |round| {
        rounds.push(round);
        Ok(())
    };
    let summary = decode(input, &Decoding::default(), keep).unwrap();
    (rounds, summary)
}

/// Gives its bytes in pieces of random sizes.
struct Dribble<'a>(&'a [u8], Rng);

impl Read for Dribble<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let most = buffer.len().min(1 << self.1.u8(..9));
        self.0.read(&mut buffer[..most])
    }
}

/// Numbered boards and a sniffer.
fn sniffed_room(boards: usize) -> Scene {
    let mut scene = Scene::room(1, boards, 3);
    (0..)
        .zip(&mut scene.boards)
        .for_each(|(number, board)| board.id = NodeId::from(number));
    scene.add_board("sniffer", [5.0; 3]).role = Role::Listener;
    scene
}

/// Five such boards, whose counters are about to wrap.
fn scene() -> Scene {
    let mut scene = sniffed_room(5);
    scene
        .boards
        .iter_mut()
        .for_each(|board| board.start_ticks = (1 << 40) - 1 - board.start_ticks % (1 << 36));
    scene
}

fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}

fn binary_frames(rounds: &[Round]) -> Vec<Vec<u8>> {
    let mut sniffer = Sniffer::new("sniffer".parse().unwrap());
    let messages = rounds.iter().flat_map(|round| &round.messages);
    messages
        .map(|message| sniffer.print(&Round::new(None, vec![message.clone()])))
        .filter(|frame| !frame.is_empty())
        .collect()
}

/// A binary frame as the firmware's text, or as the vendor script's YAML.
fn printed(frame: &[u8], as_yaml: bool) -> Vec<u8> {
    let (time, payload) = (
        frame[1..6]
            .iter()
            .rev()
            .fold(0, |time, &byte| time << 8 | u64::from(byte)),
        &frame[10..frame.len() - 2],
    );
    match as_yaml {
        true => format!(
            "---\ndata: !!binary |\n  {}\nfrom: {}\nto: 255\nts: {time}\n",
            BASE64_STANDARD.encode(payload),
            frame[6]
        ),
        false => format!(
            "From {:02x} to ff @{time:010x}: {}\r\n",
            frame[6],
            hex(payload)
        ),
    }
    .into()
}

fn swarm_lines(rounds: &[Round]) -> Vec<Vec<u8>> {
    let stamp = |id: &NodeId, sn, ts| format!(r#"{{"addr": "0x000{id}", "sn": {sn}, "ts": {ts}}}"#);
    let (mut heard, mut lines) = (BTreeMap::<NodeId, Vec<String>>::new(), Vec::new());
    for (sn, message) in rounds
        .iter()
        .enumerate()
        .flat_map(|(sn, round)| round.messages.iter().map(move |message| (sn, message)))
    {
        let list: Vec<_> = heard
            .entry(message.sender.clone())
            .or_default()
            .iter()
            .rev()
            .take(14)
            .cloned()
            .collect();
        lines.push(
            format!(
                "{{ \"type\": \"rx\", \"rssi\": -79, \"tx\": {}, \"rx\": [{}]}}\n",
                stamp(&message.sender, sn, message.tx.unwrap()),
                list.join(", ")
            )
            .into(),
        );
        message.receptions.iter().for_each(|r| {
            heard
                .entry(r.receiver.clone())
                .or_default()
                .push(stamp(&message.sender, sn, r.rx))
        });
    }
    lines
}

/// Each format's frames for the same rounds.
fn captures(rounds: &[Round]) -> Vec<(Format, Vec<Vec<u8>>)> {
    let binary = binary_frames(rounds);
    let events = (0..)
        .zip(rounds)
        .map(|(number, round)| print_lines(round, 10 * number))
        .collect::<String>();
    let json = |round: &Round| {
        let mut line = Vec::new();
        write_rounds(
            RoundFormat::JsonLines,
            std::slice::from_ref(round),
            &mut line,
        )
        .unwrap();
        line
    };
    vec![
        (
            Format::Bitcraze,
            binary.iter().map(|frame| printed(frame, false)).collect(),
        ),
        (
            Format::Bitcraze,
            binary.iter().map(|frame| printed(frame, true)).collect(),
        ),
        (Format::Bitcraze, binary),
        (Format::SwarmRanging, swarm_lines(rounds)),
        (
            Format::Lines,
            events.split_inclusive('\n').map(Into::into).collect(),
        ),
        (Format::Jsonl, rounds.iter().map(json).collect()),
    ]
}

#[test]
fn every_format_is_recognised_and_gives_the_true_stamps() {
    let mut scene = scene();
    scene.loss = 0.1;
    let rounds = scene.rounds(40);
    for (format, frames) in captures(&rounds) {
        let (found, summary) = decoded(&frames.concat()[..]);
        assert_eq!(
            (summary.format, summary.frames, summary.bad_frames),
            (Some(format), frames.len() as u64, 0)
        );
        // Bitcraze anchors report 32 bits, so each one's upper bits may differ by a constant.
        let (truth, mut shifts, mut count) = (stamps(&rounds), BTreeMap::new(), 0);
        let mut check = |node: &str, found: u64, truth: u64| {
            let shift = found.wrapping_sub(truth) % (1 << 40);
            assert!(
                *shifts.entry(node.to_owned()).or_insert(shift) == shift
                    && shift.is_multiple_of(1 << 32),
                "{format}"
            );
            assert!(shift == 0 || format == Format::Bitcraze);
        };
        for ((sender, tx), heard) in stamps(&found) {
            let sender = sender.trim_start_matches("0x000");
            let (key, true_heard) = truth
                .iter()
                .find(|(key, _)| key.0 == sender && key.1.unwrap() as u32 == tx.unwrap() as u32)
                .unwrap();
            check(sender, tx.unwrap(), key.1.unwrap());
            for (receiver, rx) in &heard {
                let receiver = receiver.trim_start_matches("0x000");
                check(receiver, *rx, true_heard[receiver]);
                count += 1;
            }
        }
        // Of 900, less those of the last round, and of packets that the sniffer missed.
        assert!(count > 680, "{format}: {count}");
    }
}

#[test]
fn the_rounds_do_not_depend_on_how_reads_split_the_bytes() {
    for (format, frames) in captures(&scene().rounds(6)) {
        for seed in 0..10 {
            let (mut bytes, mut rng) = (frames.concat(), Rng::with_seed(seed));
            for _ in 0..seed {
                bytes.insert(rng.usize(..bytes.len()), rng.u8(..));
            }
            assert_eq!(
                decoded(Dribble(&bytes, rng)),
                decoded(&bytes[..]),
                "{format}"
            );
        }
    }
}

#[test]
fn junk_is_counted_and_the_next_good_frame_is_read() {
    for (format, frames) in captures(&scene().rounds(4)) {
        let clean = stamps(&decoded(&frames.concat()[..]).0);
        for seed in 0..60 {
            let mut rng = Rng::with_seed(seed);
            let other = &frames[rng.usize(..frames.len())];
            let junk: Vec<u8> = match seed % 3 {
                0 => (0..rng.usize(1..3000))
                    .map(|_| rng.u8(..))
                    .chain(*b"~")
                    .collect(),
                1 => [0xBC].repeat(rng.usize(1..200)),
                _ => other[..rng.usize(5..9)].to_vec(),
            };
            let at = rng.usize(..frames.len());
            let (found, summary) =
                decoded(&[frames[..at].concat(), junk, frames[at..].concat()].concat()[..]);
            assert!(
                stamps(&found) == clean && summary.bad_frames > 0,
                "{format}, seed {seed}: {summary:?}"
            );
        }
    }
}

#[test]
fn tdoa2_frames_give_their_stamps() {
    let frame = |anchor: u8, sniffed: u64, sequences: [u8; 2], times: [u32; 2]| {
        let mut payload = [0; 57];
        payload[..3].copy_from_slice(&[0x22, sequences[0], sequences[1]]);
        payload[9..17].copy_from_slice(times.map(u32::to_le_bytes).as_flattened());
        [
            &[0xBC][..],
            &sniffed.to_le_bytes()[..5],
            &[anchor, 0xFF, 57, 0],
            &payload,
            &[57, 0],
        ]
        .concat()
    };
    const SLOT: u32 = 1 << 27;
    // Anchor 1 hears anchor 0's packet 200 in one slot, and reports it in the next.
    let bytes = [
        frame(0, 1_000_000, [200, 0], [5_000_000, 0]),
        frame(
            1,
            1_000_000 + u64::from(SLOT),
            [200, 9],
            [7_000_000, 7_000_000 + SLOT],
        ),
    ];
    let found = stamps(&decoded(&bytes.concat()[..]).0);
    let first = BTreeMap::from([
        ("1".into(), 7_000_000 - 32_951),
        ("sniffer".into(), 1_000_000 - 32_951),
    ]);
    assert_eq!(
        (found.len(), &found[&("0".into(), Some(5_000_000))]),
        (2, &first)
    );
}

#[test]
fn a_round_of_no_ranges_is_a_round_and_other_json_is_not() {
    let (rounds, summary) = decoded(&b"{\"ranges\":[]}\n{\"battery\":93}\n"[..]);
    assert_eq!((rounds, summary.bad_frames), (vec![Round::default()], 1));
}

#[test]
fn a_late_report_is_not_lost() {
    let mut scene = scene();
    // The last board reports its receptions of the others only in the next round, a second later.
    scene.round_s = 1.0;
    let found = stamps(&decoded(&binary_frames(&scene.rounds(4)).concat()[..]).0);
    assert_eq!(
        found.values().filter(|heard| heard.len() == 5).count(),
        3 * 5 + 1
    );
}

#[test]
fn a_wrong_checksum_is_named_with_its_line() {
    let (rounds, summary) = decoded(&b"TX,A,1,1000\nRX,B,A,1,2500*00\nRX,C,A,1,0x10\n"[..]);
    assert_eq!(
        stamps(&rounds)[&("A".into(), Some(1000))],
        BTreeMap::from([("C".into(), 16)])
    );
    assert!(
        summary.complaints[0].starts_with("line 2: the checksum is"),
        "{summary:?}"
    );
}

#[test]
fn above_nine_anchors_every_link_is_reported_both_ways_in_time() {
    let scene = sniffed_room(14);
    let links = |count: usize| {
        let found = stamps(&decoded(&binary_frames(&scene.rounds(count)).concat()[..]).0);
        let pairs = found.into_iter().flat_map(|((sender, _), heard)| {
            heard
                .into_keys()
                .map(move |receiver| (sender.clone(), receiver))
        });
        pairs
            .filter(|pair| pair.1 != "sniffer")
            .collect::<BTreeSet<_>>()
            .len()
    };
    assert!(links(8) < 14 * 13);
    assert_eq!(links(120), 14 * 13);
}

#[test]
fn a_firmware_that_misprints_its_stamps_is_told_how_but_not_for_one_damaged_line() {
    let log = |stamp: &str, bad_lines: usize| {
        let line = |n| format!("TX,A,{n},{n}\nRX,B,A,{n},{stamp}\n");
        let text: String = (0..bad_lines).map(line).collect();
        decoded(text.as_bytes()).1
    };
    for (stamp, words) in [
        ("-930244642", "negative stamps"),
        ("D549FD1F5C", "Print `0x`"),
        ("9.160694E+11", "decimal point"),
    ] {
        let (once, always) = (log(stamp, 1), log(stamp, 30));
        assert!(once.advice.is_none() && once.complaints[0].contains(words));
        assert!(always.advice.unwrap().contains(words));
        let refusal = decoded(format!("TX,A,1,{stamp}\n").as_bytes()).1.check();
        assert!(refusal.unwrap_err().to_string().contains(words));
    }
}

#[test]
fn events_in_a_coloured_log_are_read() {
    let log =
        b"\x1b[0;32mI (312) uwb: TX,A,1,1000\x1b[0m\n\x1b[0;32mI (312) uwb: RX,B,A,1,2500\x1b[0m\n";
    assert_eq!(
        stamps(&decoded(&log[..]).0)[&("A".into(), Some(1000))],
        BTreeMap::from([("B".into(), 2500)])
    );
}
