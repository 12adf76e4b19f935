//! The database's encoding of a round.
#![no_main]

#[allow(dead_code, reason = "the store uses the rest")]
#[path = "../../service/src/store/codec.rs"]
mod codec;

fn time_key(time: Option<jiff::Timestamp>) -> i64 {
    time.map_or(0, jiff::Timestamp::as_microsecond)
}

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    if let Some(round) = codec::unpack(bytes) {
        assert_eq!(codec::unpack(&codec::pack(&round).body), Some(round));
    }
});
