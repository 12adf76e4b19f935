//! Records as the spool and recordings hold them, with any ports, times and formats, `jsonl` too.
#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let mut file = b"chronoloc-recording 1\n".to_vec();
    // A fuzzer cannot guess checksums, so each piece is also wrapped in a sound record.
    for piece in bytes.split(|&byte| byte == 0xFE) {
        let length = (piece.len() as u32).to_le_bytes();
        let checksum = crc32fast::hash(&[&length, piece].concat()).to_le_bytes();
        file.extend([b"\xFF\xC0CL", &length, &checksum, piece].concat());
    }
    file.extend(bytes);
    chronoloc_fuzz::decode_twice(&file, None);
});
