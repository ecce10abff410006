//! The authenticator's answer, sealed so that neither the relay nor a photo of the QR can read it.

use std::{fmt, str::FromStr};

use hpke::{
    Deserializable, Kem as _, OpModeR, OpModeS, PskBundle, Serializable, aead::ChaCha20Poly1305,
    kdf::HkdfSha256, kem::X25519HkdfSha256,
};
use serde::{Deserialize, Serialize};

use crate::{
    Assertion, AuthToken, DeviceCertificate, ParseError, Request, Secret, SecretText, ServerUrl, Signed,
    VerifyError, random,
    signed::{VERSION, check_version, encode},
    text,
};

type Kem = X25519HkdfSha256;

const PURPOSE: &[u8] = b"keystead/sealed-answer";

/// Plaintexts are padded to a multiple of this, so that a usual approval is the size of a denial.
const PADDING: usize = 512;

/// The largest padded plaintext that, once sealed, fits a relay's 16 KiB message.
const MAX_PLAINTEXT_BYTES: usize = 31 * PADDING;

/// The user's reply to a [`Request`]. Anyone who saw the QR can seal one; only its contents are signed.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Answer {
    /// What the user decided.
    pub verdict: Verdict,
    /// The code that the user must type into the app, if the request asked for one.
    pub code: Option<TypedCode>,
}

/// What the user decided.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
#[allow(clippy::large_enum_variant, reason = "there is one per sign-in")]
pub enum Verdict {
    /// No.
    Denied,
    /// Yes, to an app.
    Approved {
        /// The token to exchange.
        token: Signed<AuthToken>,
        /// Where to exchange it.
        homeserver: ServerUrl,
    },
    /// Yes, to a service that asked who the user is.
    Identified(Signed<Assertion>),
    /// Yes, to a device.
    Certified(Signed<DeviceCertificate>),
}

impl Answer {
    /// Seals the answer for `request`: RFC 9180 in PSK mode, with the client secret as the PSK.
    pub fn seal(&self, request: &Request) -> Result<Vec<u8>, ParseError> {
        let plaintext = self.plaintext();
        if plaintext.len() > MAX_PLAINTEXT_BYTES {
            return Err(ParseError::new(
                "answer",
                "it is too large for an inbox; approve fewer capabilities",
            ));
        }
        let seal = || {
            let mode = OpModeS::Psk(PskBundle::new(request.secret.expose(), PURPOSE)?);
            let recipient = Deserializable::from_bytes(&request.sealing_key.0)?;
            hpke::single_shot_seal::<ChaCha20Poly1305, HkdfSha256, Kem>(
                &mode,
                &recipient,
                &info(request),
                &plaintext,
                &[],
            )
        };
        let (encapsulated, ciphertext) =
            seal().map_err(|_| ParseError::new("link", "seal is not a usable key"))?;
        Ok([&[VERSION][..], &encapsulated.to_bytes(), &ciphertext].concat())
    }

    /// Opens an inbox message. What it holds must still be verified against `request`.
    pub fn open(sealed: &[u8], request: &Request, secret: &SealingSecret) -> Result<Self, VerifyError> {
        let open = || {
            let (encapsulated, ciphertext) = sealed.strip_prefix(&[VERSION])?.split_at_checked(32)?;
            let mode = OpModeR::Psk(PskBundle::new(request.secret.expose(), PURPOSE).ok()?);
            let encapsulated = Deserializable::from_bytes(encapsulated).ok()?;
            let (key, info) = (secret.private_key(), info(request));
            hpke::single_shot_open::<ChaCha20Poly1305, HkdfSha256, Kem>(
                &mode,
                &key,
                &encapsulated,
                &info,
                ciphertext,
                &[],
            )
            .ok()
        };
        let plaintext = open().ok_or(VerifyError::Undecryptable { what: "answer" })?;
        match postcard::from_bytes::<Self>(&plaintext) {
            Ok(answer) if answer.plaintext() == plaintext => Ok(answer),
            _ => {
                // Every verdict but a denial starts with its signed message.
                if let Ok((1..=3, message)) = postcard::from_bytes::<(u8, &[u8])>(&plaintext) {
                    check_version(message)?;
                }
                Err(ParseError::new("answer", "a field is missing or ill-formed").into())
            }
        }
    }

    fn plaintext(&self) -> Vec<u8> {
        let mut plaintext = encode(Vec::new(), self);
        plaintext.resize(plaintext.len().next_multiple_of(PADDING), 0);
        plaintext
    }
}

fn info(request: &Request) -> Vec<u8> {
    [PURPOSE, &[0, VERSION], request.hash().as_bytes()].concat()
}

/// Six random digits that travel from the authenticator's screen to the app by hand.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "SecretText")]
pub struct TypedCode(SecretText);

impl TypedCode {
    /// A fresh code.
    pub fn generate() -> Self {
        Self(SecretText::new(format!("{:06}", u64::from_le_bytes(random()) % 1_000_000)))
    }

    /// The digits, to show to the user.
    pub fn expose(&self) -> &str {
        self.0.expose()
    }

    /// Whether `typed` is this code, blanks and hyphens aside. Allow one try.
    pub fn matches(&self, typed: &str) -> bool {
        self.0 == SecretText::new(text::trim(typed).replace(|c: char| c.is_whitespace() || c == '-', ""))
    }
}

impl TryFrom<SecretText> for TypedCode {
    type Error = ParseError;

    /// An onlooker picks the code in a forged answer, so a short or empty one must not exist.
    fn try_from(code: SecretText) -> Result<Self, ParseError> {
        if code.expose().len() == 6 && code.expose().bytes().all(|b| b.is_ascii_digit()) {
            return Ok(Self(code));
        }
        Err(ParseError::new("typed code", "expected six digits"))
    }
}

/// The X25519 public key that an answer is sealed to, written as unpadded base64url.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SealingKey(pub(crate) [u8; 32]);

impl FromStr for SealingKey {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        text::fixed_base64url("sealing key", text).map(Self)
    }
}

impl fmt::Display for SealingKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&text::to_base64url(&self.0))
    }
}

/// The X25519 secret key that opens an answer. It never leaves the app.
#[derive(Clone, Debug)]
pub struct SealingSecret(Secret);

impl SealingSecret {
    /// A fresh random key.
    pub fn generate() -> Self {
        Self(Secret::generate())
    }

    /// The key with these RFC 7748 bytes.
    pub fn from_seed(seed: &Secret) -> Self {
        Self(seed.clone())
    }

    /// The key's bytes, for saving it.
    pub fn seed(&self) -> Secret {
        self.0.clone()
    }

    /// The public half, for the link.
    pub fn sealing_key(&self) -> SealingKey {
        SealingKey(Kem::sk_to_pk(&self.private_key()).to_bytes().into())
    }

    pub(crate) fn private_key(&self) -> <Kem as hpke::Kem>::PrivateKey {
        Deserializable::from_bytes(self.0.expose()).expect("any 32 bytes are an X25519 secret key")
    }
}
