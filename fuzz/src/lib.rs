//! What the board formats' targets share.

use std::io::Read;

use chronoloc_bridge::{Decoding, Format, decode};

/// Decodes `bytes` whole and cut in two, which must give the same rounds.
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
}
