//! The decoder of `Format::QorvoCli`.
#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    chronoloc_fuzz::decode_twice(bytes, Some(chronoloc_bridge::Format::QorvoCli));
});
