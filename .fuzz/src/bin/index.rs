#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| reelgate_fuzz::index::check(input));
