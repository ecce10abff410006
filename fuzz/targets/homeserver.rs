//! The homeserver's headers, URLs, bodies, backups and arguments.

#![no_main]

use keystead_homeserver::{Discovery, fuzzing};

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let text = String::from_utf8_lossy(input);
    fuzzing::headers(input);
    fuzzing::url_parts(&text);
    fuzzing::bodies(input);
    fuzzing::typed(&text);
    fuzzing::webdav(&text);
    keystead_fuzz::accepted(text.parse::<Discovery>());
});
