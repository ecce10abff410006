//! Encrypting a key under a passphrase: Argon2id, then XChaCha20-Poly1305.

use anyhow::{Context as _, Result, anyhow, ensure};
use argon2::{Algorithm, Argon2, Params, Version};
use chacha20poly1305::{
    KeyInit, XChaCha20Poly1305,
    aead::{Aead, Payload},
};
use keystead_sdk::protocol::{Secret, SecretKey, random, text};
use serde::{Deserialize, Serialize};
use unicode_normalization::UnicodeNormalization;
use zeroize::Zeroizing;

// The costs are read before they can be authenticated, so a damaged file must not exhaust the machine.
const MAX_MEMORY_KIB: u32 = 1024 * 1024;
const MAX_PASSES: u32 = 16;

/// All that is needed, besides the passphrase, to open a key.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Lock {
    memory_kib: u32,
    passes: u32,
    lanes: u32,
    salt: String,
    nonce: String,
}

impl Lock {
    /// A fresh lock with the second choice of RFC 9106 §4.
    pub(super) fn generate() -> Self {
        let (salt, nonce) = (text::to_base64url(&random::<16>()), text::to_base64url(&random::<24>()));
        Self { memory_kib: 64 * 1024, passes: 3, lanes: 4, salt, nonce }
    }

    pub(super) fn close(&self, key: &SecretKey, passphrase: &str, header: &[u8]) -> Result<Vec<u8>> {
        let (cipher, nonce) = self.cipher(passphrase)?;
        let sealed = cipher.encrypt(&nonce.into(), Payload { msg: key.seed().expose(), aad: header });
        sealed.map_err(|_| anyhow!("could not encrypt the key"))
    }

    /// None if the passphrase is wrong, or something was altered.
    pub(super) fn open(&self, sealed: &[u8], passphrase: &str, header: &[u8]) -> Result<Option<SecretKey>> {
        let (cipher, nonce) = self.cipher(passphrase)?;
        let seed = cipher.decrypt(&nonce.into(), Payload { msg: sealed, aad: header }).map(Zeroizing::new);
        let seed = seed.ok().and_then(|seed| Some(Secret::from_bytes(seed.as_slice().try_into().ok()?)));
        Ok(seed.as_ref().map(SecretKey::from_seed))
    }

    fn cipher(&self, passphrase: &str) -> Result<(XChaCha20Poly1305, [u8; 24])> {
        const DAMAGED: &str = "the key file is damaged";
        ensure!(self.memory_kib <= MAX_MEMORY_KIB && self.passes <= MAX_PASSES && self.lanes <= 64, DAMAGED);
        let params = Params::new(self.memory_kib, self.passes, self.lanes, None).ok().context(DAMAGED)?;
        let salt = text::from_base64url(&self.salt).context(DAMAGED)?;
        let nonce =
            text::from_base64url(&self.nonce).and_then(|nonce| nonce.try_into().ok()).context(DAMAGED)?;
        // Keyboards differ in how they compose accents.
        let passphrase: Zeroizing<String> = Zeroizing::new(passphrase.nfc().collect());
        let mut key = Zeroizing::new([0; 32]);
        let argon2 = Argon2::new(Algorithm::Argon2id, Version::V0x13, params);
        argon2.hash_password_into(passphrase.as_bytes(), &salt, &mut *key).ok().context(DAMAGED)?;
        Ok((XChaCha20Poly1305::new((&*key).into()), nonce))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_same_passphrase_and_header_open_a_key() {
        let (lock, key) = (Lock { memory_kib: 64, ..Lock::generate() }, SecretKey::generate());
        let sealed = lock.close(&key, "caf\u{e9}", b"header").unwrap();
        assert_eq!(
            lock.open(&sealed, "cafe\u{301}", b"header").unwrap().unwrap().public_key(),
            key.public_key()
        );
        assert!(lock.open(&sealed, "cafe", b"header").unwrap().is_none());
        assert!(lock.open(&sealed, "caf\u{e9}", b"edited").unwrap().is_none());
        assert!(Lock { memory_kib: u32::MAX, ..lock }.open(&sealed, "caf\u{e9}", b"header").is_err());
    }
}
