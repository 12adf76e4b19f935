//! Whatever reads as rounds is written and read again unchanged.
#![no_main]

use chronoloc_api::{RoundFormat, RoundReader, read_rounds, write_rounds};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    chronoloc_api::holds_rounds(bytes);
    RoundReader::new(bytes).for_each(drop);
    if let Ok(rounds) = read_rounds(bytes) {
        for format in [RoundFormat::JsonLines, RoundFormat::Csv] {
            let mut written = Vec::new();
            write_rounds(format, &rounds, &mut written).unwrap();
            match read_rounds(&written) {
                Ok(again) => assert_eq!(again, rounds),
                // Some valid numbers look just like what a spreadsheet makes of others.
                Err(error) => assert!(error.cause.contains("spreadsheet"), "{error}"),
            }
        }
    }
});
