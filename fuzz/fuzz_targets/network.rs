//! Whatever reads as a description is valid.
#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    if let Ok(network) = chronoloc_api::read_network(bytes) {
        network.validate().unwrap();
    }
});
