//! What the board formats' targets share.

use std::io::Read;

use chronoloc_api::{RoundFormat, read_rounds_as, write_rounds};
use chronoloc_bridge::{Decoding, Format, decode};

/// Decodes `bytes` whole and cut in two, which must give the same rounds. The service must take
/// those of ranges as they are.
pub fn decode_twice(bytes: &[u8], format: Option<Format>) {
    let mut decoding = Decoding::default();
    decoding.format = format;
    let [whole, cut] = [0, bytes.len() / 2].map(|at| {
        let mut rounds = Vec::new();
        let summary = decode(bytes[..at].chain(&bytes[at..]), &decoding, |round| {
            rounds.push(round);
            Ok(())
        });
        (rounds, summary.ok())
    });
    assert_eq!(whole, cut);
    for round in whole
        .0
        .chunks(1)
        .filter(|round| !round[0].ranges.is_empty())
    {
        let mut json = Vec::new();
        write_rounds(RoundFormat::JsonLines, round, &mut json).unwrap();
        let read = read_rounds_as(RoundFormat::JsonLines, &json).unwrap();
        assert_eq!(read[0].ranges.len(), round[0].ranges.len());
    }
}
