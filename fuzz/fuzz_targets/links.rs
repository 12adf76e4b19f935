//! An error in a list of links names a line that the file has.
#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    if let Some(line) = chronoloc_api::read_links(bytes)
        .err()
        .and_then(|error| error.line)
    {
        assert!(line <= 1 + bytes.iter().filter(|byte| b"\r\n".contains(byte)).count());
    }
});
