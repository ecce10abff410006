//! Making a session's bearer, and naming the row that it opens.
//!
//! A bearer is 32 bytes in base64url: 3 that count milliseconds, then 29 random ones. The row's key starts
//! with that count, so sign-ins that share a commit also share a page. The rest of the key is a hash.

use std::time::Duration;

use keystead_protocol::{Digest, Secret, SecretText, random};
use keystead_rules::{grants::NewSession, records::Channel};

const CHARACTERS: usize = 43;

/// The characters that hold the count. They are no secret.
const COUNT_CHARACTERS: usize = 4;

/// A fresh bearer, and what the store may know of it. `now` is the time since 1970.
pub(crate) fn new_bearer(now: Duration) -> (SecretText, NewSession) {
    let mut bytes: [u8; 32] = random();
    bytes[..3].copy_from_slice(&(now.as_millis() as u32).to_be_bytes()[1..]);
    let bearer = Secret::from_bytes(bytes).to_text();
    let session = NewSession { secret: session_key(bearer.expose()), channel: Channel::Bearer };
    (bearer, session)
}

/// The key of `token`'s session. A machine token has another length, and its key is its plain hash.
pub(super) fn session_key(token: &str) -> Digest {
    let mut key = *Digest::of(token.as_bytes()).as_bytes();
    if token.len() == CHARACTERS {
        key[..COUNT_CHARACTERS].copy_from_slice(&token.as_bytes()[..COUNT_CHARACTERS]);
    }
    Digest::from_bytes(key)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_key_shows_only_the_time_and_rests_on_every_character() {
        let [(bearer, one), (_, other)] = [(); 2].map(|()| new_bearer(Duration::from_millis(0x7_00_10_83)));
        let (text, key) = (bearer.expose(), one.secret.as_bytes());
        assert_eq!((text.len(), &text[..4]), (43, "ABCD"));
        assert_eq!((&key[..4], &key[4..]), (&b"ABCD"[..], &bearer.digest().as_bytes()[4..]));
        assert_eq!(other.secret.as_bytes()[..4], key[..4]);
        assert_ne!(other.secret, one.secret);
        for at in 0..text.len() {
            let altered = format!("{}!{}", &text[..at], &text[at + 1..]);
            assert_ne!(session_key(&altered).as_bytes()[4..], key[4..]);
        }
    }

    #[test]
    fn any_text_has_a_key() {
        let split_character = format!("abc{}", "é".repeat(20));
        assert_eq!(session_key(&split_character).as_bytes()[..4], *b"abc\xc3");
        for text in ["", "abc", &format!("kst_{}", "A".repeat(43))] {
            assert_eq!(session_key(text), Digest::of(text.as_bytes()));
        }
    }
}
