//! Reading rounds as they arrive.

use std::io::{self, Read};

use chronoloc_api::*;

/// Gives a few bytes at a time, as a pipe may.
struct Trickle<'a>(&'a [u8], fastrand::Rng);

impl Read for Trickle<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let length = self.1.usize(1..40);
        self.0.read(&mut buffer[..length])
    }
}

fn trickled(bytes: &[u8], seed: u64) -> Result<Vec<Round>, ReadError> {
    RoundReader::new(Trickle(bytes, fastrand::Rng::with_seed(seed))).collect()
}

fn rounds(has_messages: bool) -> Vec<Round> {
    let [a, b, c] = ["Küche", "{\"]\\", "new\nline"].map(|name| NodeId::new(name).unwrap());
    let round = |number: u64| {
        let time = jiff::Timestamp::from_millisecond(1_800_000_000_000 + 100 * number as i64).ok();
        let mut round = Round::of_ranges(time, vec![Range::new(a.clone(), b.clone(), 2.5); 2]);
        let heard = [&b, &c].map(|id| Reception::new(id.clone(), number));
        if has_messages {
            round.messages = vec![Message::new(a.clone(), Some(7), heard.into())];
        }
        round
    };
    (0..12).map(round).collect()
}

fn written(format: RoundFormat, rounds: &[Round]) -> String {
    let mut bytes = Vec::new();
    write_rounds(format, rounds, &mut bytes).unwrap();
    String::from_utf8(bytes).unwrap()
}

#[test]
fn pieces_give_what_the_whole_gives() {
    for rounds in [rounds(true), rounds(false)] {
        let [csv, lines, array] = [RoundFormat::Csv, RoundFormat::JsonLines, RoundFormat::Json]
            .map(|format| written(format, &rounds));
        for text in [
            format!("Run 2\n\n{csv}"),
            csv.replace(",round", ",number"),
            format!("# a comment, with {{ and \"\n{lines}// the end"),
            lines.replace('\n', "\r\n"),
            serde_json::to_string_pretty(&rounds).unwrap(),
            format!(r#"{{"rounds":{array},"next_cursor":null}}"#),
            format!("\u{feff}{array}"),
        ] {
            let utf16 = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
            let western = text
                .trim_start_matches('\u{feff}')
                .chars()
                .map(|c| c as u8)
                .collect();
            for (seed, bytes) in
                (0..30).zip([text.clone().into_bytes(), utf16, western].iter().cycle())
            {
                assert_eq!(trickled(bytes, seed).as_ref(), Ok(&rounds), "{text}");
            }
        }
        for twice in [csv.repeat(2), array.repeat(2)] {
            assert_eq!(trickled(twice.as_bytes(), 0).unwrap().len(), 24);
        }
    }
    assert_eq!(trickled(b" \n", 0), Ok(Vec::new()));
}

#[test]
fn damage_is_named_with_its_line() {
    let lines = written(RoundFormat::JsonLines, &rounds(true));
    let csv = "time,a,b,m\n1,T,A,2\n2,T,A,2\n3,T,A,2\n";
    for (text, line, cause) in [
        (format!("{lines}{{}}\n{lines}"), Some(13), "missing field"),
        (
            format!("{lines}booting\n{lines}"),
            Some(13),
            "found `booting`",
        ),
        (format!("{lines}{}", &lines[..60]), Some(13), "cut off"),
        (format!("[{}", lines.replace('\n', ",")), None, "cut off"),
        (format!("{csv}4,T,T,2\n"), Some(5), "to itself"),
        (format!("{csv}1,T,B,2\n"), Some(5), "out of order"),
        (
            csv.replace("a,b", "from,to"),
            Some(1),
            "neither JSON nor CSV",
        ),
    ] {
        for seed in 0..10 {
            let error = trickled(text.as_bytes(), seed).unwrap_err();
            assert!(
                error.line == line && error.cause.contains(cause),
                "{error} for {cause}"
            );
        }
    }
}

#[test]
fn a_round_comes_without_waiting_for_the_end() {
    struct Stalled;
    impl Read for Stalled {
        fn read(&mut self, _: &mut [u8]) -> io::Result<usize> {
            panic!("it waited for more");
        }
    }
    for (format, due) in [
        (RoundFormat::JsonLines, 12),
        (RoundFormat::Json, 12),
        (RoundFormat::Csv, 11),
    ] {
        let text = written(format, &rounds(true));
        let reader = RoundReader::new(text.as_bytes().chain(Stalled));
        let read: Vec<_> = reader.take(due).map(Result::unwrap).collect();
        assert_eq!(read, rounds(true)[..due]);
    }
}
