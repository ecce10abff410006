//! Pubky's `.pkarr` recovery file: a seed under a passphrase.

use argon2::{Algorithm, Argon2, Params, Version};
use zeroize::Zeroizing;

use super::channel::{open_box, seal_box};
use crate::{ParseError, Secret};

const FIRST_LINES: [&[u8]; 2] = [b"pubky.org/recovery", b"pkarr.org/recovery"];
const BYTE_ORDER_MARK: &[u8] = b"\xef\xbb\xbf";

/// The nonce, the tag and the seed.
const BOX_BYTES: usize = 24 + 16 + 32;

/// Writes a recovery file. The format has a fixed salt, so the passphrase must be a strong one.
pub fn seal_recovery_file(seed: &Secret, passphrase: &str) -> Result<Vec<u8>, ParseError> {
    Ok([FIRST_LINES[0], b"\n", &seal_box(&stretch(passphrase)?, seed.expose())].concat())
}

/// Whether `file` starts as a recovery file does.
pub fn is_recovery_file(file: &[u8]) -> bool {
    FIRST_LINES.iter().any(|line| file.strip_prefix(BYTE_ORDER_MARK).unwrap_or(file).starts_with(line))
}

/// Reads the seed from a recovery file.
pub fn open_recovery_file(file: &[u8], passphrase: &str) -> Result<Secret, ParseError> {
    let invalid = |fault: &str| ParseError::new("recovery file", fault);
    if !is_recovery_file(file) {
        return Err(invalid("it does not start with pubky.org/recovery"));
    }
    let rest = file.splitn(2, |byte| *byte == b'\n').nth(1).unwrap_or_default();
    let (sealed, _) =
        (rest.split_at_checked(BOX_BYTES))
            .filter(|(_, after)| after.trim_ascii().is_empty())
            .ok_or_else(|| invalid("it has the wrong length; was it cut short, or copied as text?"))?;
    open_box(&stretch(passphrase)?, sealed)
        .and_then(|seed| seed.as_slice().try_into().ok().map(Secret::from_bytes))
        .ok_or_else(|| invalid("the passphrase is wrong, or the file is damaged"))
}

fn stretch(passphrase: &str) -> Result<Secret, ParseError> {
    let mut key = Zeroizing::new([0; 32]);
    Params::new(19_456, 2, 1, None)
        .map(|params| Argon2::new(Algorithm::Argon2id, Version::V0x13, params))
        .and_then(|argon2| argon2.hash_password_into(passphrase.as_bytes(), b"recovery", &mut *key))
        .map_err(|fault| ParseError::new("passphrase", fault.to_string()))?;
    Ok(Secret::from_bytes(*key))
}
