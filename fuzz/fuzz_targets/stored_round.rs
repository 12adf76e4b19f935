//! The database's encodings of a round and of its track points.
#![no_main]

#[allow(dead_code, reason = "the store uses the rest")]
#[path = "../../service/src/store/codec.rs"]
mod codec;
#[path = "../../service/src/store/track_codec.rs"]
mod track_codec;
#[path = "../../service/src/store/varint.rs"]
mod varint;

fn time_key(time: Option<jiff::Timestamp>) -> i64 {
    time.map_or(0, jiff::Timestamp::as_microsecond)
}

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    if let Some(round) = codec::unpack(bytes) {
        assert_eq!(codec::unpack(&codec::pack(&round).body), Some(round));
    }
    if let Some(points) = track_codec::unpack(bytes) {
        let again = track_codec::unpack(&track_codec::pack(&points)).unwrap();
        assert_eq!(again.len(), points.len());
    }
});
