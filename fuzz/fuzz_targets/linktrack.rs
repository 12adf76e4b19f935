//! The decoder of `Format::Linktrack`.
#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let format = Some(chronoloc_bridge::Format::Linktrack);
    chronoloc_fuzz::decode_twice(bytes, format);
    // Few mutations keep a frame's length and sum, so the bytes also go in as one that is mended.
    let mut frame = bytes.to_vec();
    let length = (frame.len() as u16).to_le_bytes();
    if let [0x55, 2..=9, low, high, ..] = &mut frame[..] {
        [*low, *high] = length;
    }
    if let [body @ .., sum] = &mut frame[..] {
        *sum = body.iter().fold(0, |sum, &byte| byte.wrapping_add(sum));
    }
    chronoloc_fuzz::decode_twice(&frame, format);
});
