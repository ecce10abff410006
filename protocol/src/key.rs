//! Ed25519 keys and signatures, and BLAKE3 digests.

use std::{fmt, str::FromStr, sync::LazyLock};

use data_encoding::{Encoding, Specification};
use ed25519_dalek::{SigningKey, VerifyingKey};

use crate::{ParseError, Secret, SignError, VerifyError, text};

pub(crate) static Z_BASE_32: LazyLock<Encoding> = LazyLock::new(|| {
    let mut spec = Specification::new();
    spec.symbols.push_str("ybndrfg8ejkmcpqxot1uwisza345h769");
    spec.translate.from = spec.symbols.to_ascii_uppercase().replace(|c: char| c.is_ascii_digit(), "");
    spec.translate.to = spec.translate.from.to_ascii_lowercase();
    spec.encoding().expect("the alphabet has 32 distinct symbols")
});

/// An Ed25519 public key, written as 52 characters of z-base-32.
///
/// Parsing also takes upper case and a `pubky` or `pk:` prefix.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct PublicKey([u8; 32]);

impl PublicKey {
    /// Wraps `bytes`. Bytes that are no usable key verify no signature.
    pub const fn from_bytes(bytes: [u8; 32]) -> Self {
        Self(bytes)
    }

    /// The key's bytes.
    pub const fn as_bytes(&self) -> &[u8; 32] {
        &self.0
    }

    /// Checks `signature` strictly: small-order points and non-canonical scalars are refused.
    /// `what` names the message in the error.
    pub fn verify(
        &self,
        what: &'static str,
        message: &[u8],
        signature: &Signature,
    ) -> Result<(), VerifyError> {
        VerifyingKey::from_bytes(&self.0)
            .and_then(|key| key.verify_strict(message, &ed25519_dalek::Signature::from_bytes(&signature.0)))
            .map_err(|_| VerifyError::BadSignature { what })
    }
}

impl FromStr for PublicKey {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        let text = text::trim(text).as_bytes();
        let (prefix, digits) = text.split_at(text.len().saturating_sub(52));
        let known_prefix =
            [&b""[..], b"pubky", b"pk:"].iter().any(|known| prefix.eq_ignore_ascii_case(known));
        let mut bytes = [0; 32];
        if known_prefix && digits.len() == 52 && Z_BASE_32.decode_mut(digits, &mut bytes).is_ok() {
            return Ok(Self(bytes));
        }
        Err(ParseError::new("public key", "expected 52 characters of z-base-32"))
    }
}

impl fmt::Display for PublicKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(Z_BASE_32.encode_mut_str(&self.0, &mut [0; 52]))
    }
}

impl fmt::Debug for PublicKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "PublicKey({self})")
    }
}

serde_as_text_or_bytes!(PublicKey);

/// An Ed25519 signature.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Signature([u8; 64]);

impl Signature {
    /// Wraps `bytes`.
    pub const fn from_bytes(bytes: [u8; 64]) -> Self {
        Self(bytes)
    }

    /// The signature's bytes.
    pub const fn as_bytes(&self) -> &[u8; 64] {
        &self.0
    }
}

/// Something that signs with an Ed25519 key, wherever that key is kept.
pub trait Signer: Send + Sync {
    /// The public half of the key.
    fn public_key(&self) -> PublicKey;

    /// Signs `message` as it is (RFC 8032, no prehash).
    fn sign(&self, message: &[u8]) -> Result<Signature, SignError>;
}

/// An Ed25519 secret key in memory, wiped on drop.
#[derive(Clone)]
pub struct SecretKey(SigningKey);

impl SecretKey {
    /// A fresh random key.
    pub fn generate() -> Self {
        Self::from_seed(&Secret::generate())
    }

    /// The key with this RFC 8032 seed.
    pub fn from_seed(seed: &Secret) -> Self {
        Self(SigningKey::from_bytes(seed.expose()))
    }

    /// The seed, for saving the key.
    pub fn seed(&self) -> Secret {
        Secret::from_bytes(*self.0.as_bytes())
    }

    /// The public half of the key.
    pub fn public_key(&self) -> PublicKey {
        PublicKey(self.0.verifying_key().to_bytes())
    }

    pub(crate) fn signature(&self, message: &[u8]) -> Signature {
        Signature(ed25519_dalek::Signer::sign(&self.0, message).to_bytes())
    }
}

impl Signer for SecretKey {
    fn public_key(&self) -> PublicKey {
        self.public_key()
    }

    fn sign(&self, message: &[u8]) -> Result<Signature, SignError> {
        Ok(self.signature(message))
    }
}

impl fmt::Debug for SecretKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "SecretKey(for {})", self.public_key())
    }
}

/// A BLAKE3 hash, written as unpadded base64url.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Digest([u8; 32]);

impl Digest {
    /// The hash of `bytes`.
    pub fn of(bytes: &[u8]) -> Self {
        Self(blake3::hash(bytes).into())
    }

    /// Wraps a hash computed elsewhere.
    pub const fn from_bytes(bytes: [u8; 32]) -> Self {
        Self(bytes)
    }

    /// The hash's bytes.
    pub const fn as_bytes(&self) -> &[u8; 32] {
        &self.0
    }

    /// The entity tag of a file with this hash: padded standard base64 in double quotes.
    pub fn etag(&self) -> String {
        let mut etag = String::with_capacity(46);
        etag.push('"');
        data_encoding::BASE64.encode_append(&self.0, &mut etag);
        etag.push('"');
        etag
    }
}

impl FromStr for Digest {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        text::fixed_base64url("hash", text).map(Self)
    }
}

impl fmt::Display for Digest {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&text::to_base64url(&self.0))
    }
}

impl fmt::Debug for Digest {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Digest({self})")
    }
}

serde_as_text_or_bytes!(Digest);
