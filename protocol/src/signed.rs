//! The one envelope of every signed message: `purpose ‖ 00 ‖ version ‖ postcard body ‖ signature`.

use std::{fmt, str::FromStr};

use serde::{Deserialize, Deserializer, Serialize, Serializer, de::DeserializeOwned};

use crate::{Digest, ParseError, PublicKey, SecretKey, SignError, Signature, Signer, VerifyError, text};

/// The largest signed message that is read.
pub const MAX_MESSAGE_BYTES: usize = 16 * 1024;

pub(crate) const VERSION: u8 = 1;

pub(crate) mod sealed {
    #[allow(unreachable_pub, reason = "it keeps other crates from minting purposes")]
    pub trait Sealed {}
}

/// The body of a signed message.
pub trait Message: Serialize + DeserializeOwned + sealed::Sealed {
    /// What errors call it.
    const NAME: &'static str;
    /// The ASCII prefix of the signed bytes. At 16 bytes or more it also covers the place where a
    /// Pubky v0 token has its zero version byte, so no signature here can pass as one of those.
    const PURPOSE: &'static str;
}

macro_rules! message {
    ($body:ty, $name:literal, $purpose:literal) => {
        impl $crate::signed::sealed::Sealed for $body {}

        impl $crate::Message for $body {
            const NAME: &'static str = $name;
            const PURPOSE: &'static str = $purpose;
        }

        const _: () = assert!($purpose.len() >= 16);
    };
}

pub(crate) use message;

/// A well-formed message whose signature has not been checked. Each body type has its own `verify`.
#[derive(Clone, PartialEq, Eq)]
pub struct Signed<T> {
    signed: Vec<u8>,
    signature: Signature,
    body: T,
}

impl<T: Message> Signed<T> {
    /// Signs `body` with a key in memory.
    pub fn new(body: T, key: &SecretKey) -> Self {
        let signed = signed_bytes(&body);
        Self { signature: key.signature(&signed), signed, body }
    }

    /// Signs `body` with any signer. Fails if the message would be too large for anyone to read.
    pub fn sign(body: T, signer: &dyn Signer) -> Result<Self, SignError> {
        let signed = signed_bytes(&body);
        if signed.len() + 64 > MAX_MESSAGE_BYTES {
            return Err(SignError::new(format!("the {} would be larger than 16 KiB", T::NAME)));
        }
        Ok(Self { signature: signer.sign(&signed)?, signed, body })
    }

    /// Reads a message. Only the canonical encoding is taken, so one body has one digest.
    pub fn from_bytes(bytes: &[u8]) -> Result<Self, VerifyError> {
        let malformed = |fault: &str| ParseError::new(T::NAME, fault);
        if bytes.len() > MAX_MESSAGE_BYTES {
            return Err(malformed("it is larger than 16 KiB").into());
        }
        let (signed, signature) =
            bytes.split_last_chunk::<64>().ok_or_else(|| malformed("it is too short"))?;
        let Some([0, version, encoded @ ..]) = signed.strip_prefix(T::PURPOSE.as_bytes()) else {
            return Err(malformed("it is another kind of message").into());
        };
        if *version != VERSION {
            return Err(VerifyError::UnknownVersion { what: T::NAME, version: *version });
        }
        let body: T =
            postcard::from_bytes(encoded).map_err(|_| malformed("a field is missing or ill-formed"))?;
        if signed_bytes(&body) != signed {
            return Err(malformed("it has trailing bytes or is not canonically encoded").into());
        }
        Ok(Self { signed: signed.to_vec(), signature: Signature::from_bytes(*signature), body })
    }

    /// The whole message.
    pub fn to_bytes(&self) -> Vec<u8> {
        [&self.signed, &self.signature.as_bytes()[..]].concat()
    }

    /// The hash of all but the signature, which names the message in proofs and ids.
    pub fn digest(&self) -> Digest {
        Digest::of(&self.signed)
    }

    /// What the message claims. Anyone may have written it.
    pub fn unverified(&self) -> &T {
        &self.body
    }

    pub(crate) fn signed_by(&self, key: &PublicKey) -> Result<&T, VerifyError> {
        key.verify(T::NAME, &self.signed, &self.signature).map(|()| &self.body)
    }
}

/// Refuses `bytes` if they begin as a signed message of another version does, whatever its purpose.
///
/// It explains a failure after the fact, since serde passes on no error but its own.
pub(crate) fn check_version(bytes: &[u8]) -> Result<(), VerifyError> {
    let version =
        bytes.strip_prefix(b"keystead/").and_then(|rest| rest.iter().skip_while(|byte| **byte != 0).nth(1));
    match version {
        None | Some(&VERSION) => Ok(()),
        Some(&version) => Err(VerifyError::UnknownVersion { what: "signed message", version }),
    }
}

fn signed_bytes<T: Message>(body: &T) -> Vec<u8> {
    encode([T::PURPOSE.as_bytes(), &[0, VERSION]].concat(), body)
}

/// Appends the postcard encoding of `value` to `prefix`.
pub(crate) fn encode(prefix: Vec<u8>, value: &impl Serialize) -> Vec<u8> {
    postcard::to_extend(value, prefix).expect("every field has a known length, and a Vec never fills")
}

impl<T: Message> FromStr for Signed<T> {
    type Err = VerifyError;

    fn from_str(text: &str) -> Result<Self, VerifyError> {
        let bytes = text::from_base64url(text::trim(text));
        Self::from_bytes(&bytes.ok_or_else(|| ParseError::new(T::NAME, "it is not unpadded base64url"))?)
    }
}

impl<T: Message> fmt::Display for Signed<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&text::to_base64url(&self.to_bytes()))
    }
}

impl<T: fmt::Debug> fmt::Debug for Signed<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Signed").field(&self.body).finish()
    }
}

impl<T: Message> Serialize for Signed<T> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        if serializer.is_human_readable() {
            serializer.collect_str(self)
        } else {
            serializer.serialize_bytes(&self.to_bytes())
        }
    }
}

impl<'de, T: Message> Deserialize<'de> for Signed<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        if deserializer.is_human_readable() {
            String::deserialize(deserializer)?.parse()
        } else {
            Self::from_bytes(&Vec::<u8>::deserialize(deserializer)?)
        }
        .map_err(serde::de::Error::custom)
    }
}
