//! The decoders of stock firmware, against simulated boards and records written out in full.

mod formats;

use chronoloc_api::{Range, Round};
use chronoloc_bridge::{Decoding, Summary, decode_all};
use chronoloc_simulator::Kit;
use fastrand::Rng;

const LEC: &str = "DIST,1,AN0,0A90,1.00,2.00,0.50,2.80";

fn decoded(capture: impl AsRef<[u8]>) -> (Vec<Round>, Summary) {
    decode_all(capture.as_ref(), &Decoding::default()).unwrap()
}

/// Each round as `a-b=m …`.
fn shown(rounds: &[Round]) -> Vec<String> {
    let range = |range: &Range| format!("{}-{}={}", range.a, range.b, range.m);
    let round = |round: &Round| round.ranges.iter().map(range).collect::<Vec<_>>().join(" ");
    rounds.iter().map(round).collect()
}

fn times_ms(rounds: &[Round]) -> Vec<i64> {
    rounds
        .iter()
        .map(|round| round.time.unwrap().as_millisecond())
        .collect()
}

/// Rounds of one tag, with a tenth of the ranges to its later anchors lost, and their records.
fn simulated(kit: Kit, count: u32, seed: u64) -> (Vec<Round>, Vec<Vec<u8>>) {
    let mut rng = Rng::with_seed(seed);
    let mut round = || {
        let ranges = (0..kit.most_anchors() as u8).filter_map(|anchor| {
            let m = f64::from(rng.u32(100..1000)) / 100.0;
            let is_heard = anchor == 0 || rng.f64() > 0.1;
            is_heard.then(|| Range::new(kit.tag_id(0), kit.anchor_id(anchor), m))
        });
        Round::of_ranges(None, ranges.collect())
    };
    let rounds: Vec<Round> = (0..count).map(|_| round()).collect();
    let print = |(number, round)| kit.print(round, number, kit.usual_round_ms());
    let records = (0..).zip(&rounds).map(print).collect();
    (rounds, records)
}

#[test]
fn every_kit_is_recognised_and_gives_the_true_ranges_and_times() {
    for kit in Kit::ALL {
        // Enough for the 8-bit sequence numbers to wrap.
        let (truth, records) = simulated(kit, 300, 1);
        let (rounds, summary) = decoded(records.concat());
        assert_eq!(
            (summary.format.unwrap().to_string(), summary.bad_frames),
            (kit.name().into(), 0)
        );
        assert_eq!(shown(&rounds), shown(&truth), "{kit:?}");
        let step_ms = i64::from(kit.usual_round_ms());
        assert_eq!(
            times_ms(&rounds),
            (0..300).map(|n| n * step_ms).collect::<Vec<_>>(),
            "{kit:?}"
        );
        let has_a_clock = matches!(kit, Kit::Trek | Kit::Linktrack);
        assert_eq!(
            summary.notes.iter().any(|note| note.contains("--rate-hz")),
            !has_a_clock
        );
    }
}

#[test]
fn a_lost_byte_never_gives_a_wrong_range_unless_the_record_stays_well_formed() {
    for kit in Kit::ALL {
        let (truth, records) = simulated(kit, 3, 2);
        let ranges: Vec<&Range> = truth.iter().flat_map(|round| &round.ranges).collect();
        for lost in 0..records[1].len() {
            let mut damaged = records.clone();
            let byte = damaged[1].remove(lost);
            let (rounds, _) = decoded(damaged.concat());
            // These three print numbers of no fixed width, from which a digit can go unnoticed.
            let is_hidden = matches!(kit, Kit::Mauwb | Kit::QorvoCli | Kit::ArduinoDw1000)
                && (byte.is_ascii_digit() || byte == b'-');
            let mut found = rounds.iter().flat_map(|round| &round.ranges);
            assert!(
                is_hidden || found.all(|range| ranges.contains(&range)),
                "{kit:?} without byte {lost}"
            );
            assert_eq!(
                rounds.last().unwrap().ranges.last(),
                truth[2].ranges.last(),
                "{kit:?} {lost}"
            );
        }
    }
}

#[test]
fn junk_between_records_is_counted_and_loses_none() {
    for kit in Kit::ALL {
        for seed in 0..20 {
            let ((truth, mut records), mut rng) = (simulated(kit, 5, seed), Rng::with_seed(seed));
            let junk = (0..rng.usize(20..2000))
                .map(|_| rng.u8(..))
                .chain(*b"\xff\n")
                .collect();
            records.insert(rng.usize(..5), junk);
            let (rounds, summary) = decoded(records.concat());
            assert_eq!(shown(&rounds), shown(&truth), "{kit:?}, seed {seed}");
            assert!(summary.bad_frames > 0);
        }
    }
}

#[test]
fn a_terminals_times_and_escape_codes_are_understood() {
    for kit in Kit::ALL.into_iter().filter(|&kit| kit != Kit::Linktrack) {
        let (truth, records) = simulated(kit, 4, 3);
        let mut log = String::from("\x1b[2J\x1b[0m\x1b(BWelcome\r\n");
        for (time, record) in [
            "23:59:58.000",
            "23:59:59.500",
            "00:00:00.250",
            "00:00:07.000",
        ]
        .iter()
        .zip(records)
        {
            for line in String::from_utf8(record).unwrap().split_terminator("\r\n") {
                log += &format!(
                    "\x1b[1;40r{time} -> \x1b[32m{}\x1b[0m\r\x1b[39;1H\n",
                    line.trim_start()
                );
            }
        }
        let (rounds, summary) = decoded(log);
        assert_eq!(
            (shown(&rounds), summary.notes),
            (shown(&truth), vec![]),
            "{kit:?}"
        );
        assert_eq!(
            times_ms(&rounds),
            [86_398_000, 86_399_500, 86_400_250, 86_407_000],
            "{kit:?}"
        );
    }
}

#[test]
fn lines_that_share_a_whole_second_are_spread_over_it() {
    let log = [1, 1, 1, 2, 2]
        .map(|s| format!("[1970-01-01 00:00:0{s}] {LEC}\n"))
        .concat();
    assert_eq!(times_ms(&decoded(log).0), [1000, 1100, 1200, 2000, 2100]);
}

#[test]
fn the_rate_the_start_and_the_boards_id_can_be_stated() {
    let mut decoding = Decoding::default();
    (decoding.rate_hz, decoding.start) = (Some(0.5), "1970-01-01T00:01:00Z".parse().ok());
    decoding.board_ids.push("cart".parse().unwrap());
    let (rounds, summary) = decode_all(format!("{LEC}\n{LEC}\n").as_bytes(), &decoding).unwrap();
    assert_eq!(
        (times_ms(&rounds), summary.notes),
        (vec![60_000, 62_000], vec![])
    );
    assert_eq!(shown(&rounds)[0], "cart-0A90=2.8");
}
