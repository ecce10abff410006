//! How an approval crosses the relay: in a secret box, or sealed with HPKE.

use crypto_secretbox::{KeyInit, XSalsa20Poly1305, aead::Aead};
use hpke::{
    Deserializable, OpModeR, OpModeS, Serializable, aead::ChaCha20Poly1305, kdf::HkdfSha256,
    kem::X25519HkdfSha256 as Kem,
};
use zeroize::Zeroizing;

use crate::{Digest, SealingKey, SealingSecret, Secret, random};

const SEALED_ID: &[u8] = b"pubky-grant-relay-channel-v1\0";
const SEALED_PREFIX: &[u8] = b"pubky-hpke-v1\0";
const SEALED_INFO: &[u8] = b"pubky-grant-approval-hpke-v1";

/// What a link gives the signer to encrypt with.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Channel {
    /// `secret`: anyone who saw the link can read the approval.
    Secret(Secret),
    /// `epk`: only the app can.
    Sealed(SealingKey),
}

impl Channel {
    pub(super) fn id(&self) -> Digest {
        match self {
            Self::Secret(secret) => Digest::of(secret.expose()),
            Self::Sealed(key) => Digest::of(&[SEALED_ID, &key.0].concat()),
        }
    }

    /// Fails if the key is a point that anyone could decrypt for.
    pub(super) fn seal(&self, plaintext: &[u8]) -> Option<Vec<u8>> {
        let recipient = match self {
            Self::Secret(secret) => return Some(seal_box(secret, plaintext)),
            Self::Sealed(key) => Deserializable::from_bytes(&key.0).ok()?,
        };
        let seal = hpke::single_shot_seal::<ChaCha20Poly1305, HkdfSha256, Kem>;
        let (encapsulated, ciphertext) =
            seal(&OpModeS::Base, &recipient, SEALED_INFO, plaintext, &[]).ok()?;
        Some([SEALED_PREFIX, &encapsulated.to_bytes(), &ciphertext].concat())
    }

    pub(super) fn open(&self, message: &[u8], sealing: Option<&SealingSecret>) -> Option<Zeroizing<Vec<u8>>> {
        if let Self::Secret(secret) = self {
            return open_box(secret, message);
        }
        let (encapsulated, ciphertext) = message.strip_prefix(SEALED_PREFIX)?.split_at_checked(32)?;
        let (key, encapsulated) = (sealing?.private_key(), Deserializable::from_bytes(encapsulated).ok()?);
        let open = hpke::single_shot_open::<ChaCha20Poly1305, HkdfSha256, Kem>;
        open(&OpModeR::Base, &key, &encapsulated, SEALED_INFO, ciphertext, &[]).ok().map(Zeroizing::new)
    }
}

/// A random nonce, then NaCl's secret box.
pub(super) fn seal_box(key: &Secret, plaintext: &[u8]) -> Vec<u8> {
    let nonce = random::<24>();
    let sealed = XSalsa20Poly1305::new(key.expose().into()).encrypt(&nonce.into(), plaintext);
    [&nonce[..], &sealed.expect("a secret box takes any plaintext that fits in memory")].concat()
}

pub(super) fn open_box(key: &Secret, message: &[u8]) -> Option<Zeroizing<Vec<u8>>> {
    let (nonce, sealed) = message.split_first_chunk::<24>()?;
    XSalsa20Poly1305::new(key.expose().into()).decrypt(nonce.into(), sealed).ok().map(Zeroizing::new)
}
