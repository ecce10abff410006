//! AuthToken v0: a bearer with no audience, exchanged for a cookie.

use std::{
    fmt,
    time::{Duration, SystemTime, UNIX_EPOCH},
};

use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

use crate::{
    Capabilities, Digest, Grant, GrantId, GrantKind, GrantTerms, MAX_MESSAGE_BYTES, Nonce, ParseError,
    PublicKey, SignError, Signature, Signer, Timestamp, VerifyError, error::expect_within, signed::encode,
};

const WHAT: &str = "Pubky token";
const NAMESPACE: &[u8] = b"PUBKY:AUTH";
const VERSION: u8 = 0;

/// Pubky leaves the namespace's first byte out of the signature, so the namespace must be compared.
const UNSIGNED_BYTES: usize = 1;

/// A Pubky AuthToken v0, not yet verified. Whoever holds it can use it, once, at any homeserver.
#[derive(Clone)]
pub struct Token {
    signature: Signature,
    fields: Fields,
}

#[derive(Clone, Serialize, Deserialize)]
struct Fields {
    micros: [u8; 8],
    user: PublicKey,
    capabilities: Capabilities,
}

impl Fields {
    fn body(&self) -> Vec<u8> {
        encode([NAMESPACE, &[VERSION]].concat(), self)
    }
}

impl Token {
    /// Signs a token. Its microsecond is its identity: a homeserver takes one token for each.
    pub fn sign(user: &dyn Signer, capabilities: &Capabilities, now: SystemTime) -> Result<Self, SignError> {
        let micros = now.duration_since(UNIX_EPOCH).unwrap_or_default().as_micros();
        let fields = Fields {
            micros: u64::try_from(micros).unwrap_or(u64::MAX).to_be_bytes(),
            user: user.public_key(),
            capabilities: capabilities.clone(),
        };
        Ok(Self { signature: user.sign(&fields.body()[UNSIGNED_BYTES..])?, fields })
    }

    /// Reads a token. Refuses another namespace or version, trailing bytes, and any spelling but the
    /// one that signers write.
    pub fn from_bytes(bytes: &[u8]) -> Result<Self, VerifyError> {
        let malformed = |fault: &str| VerifyError::from(ParseError::new(WHAT, fault));
        if bytes.len() > MAX_MESSAGE_BYTES {
            return Err(malformed("it is longer than 16 KiB"));
        }
        let (signature, body) = bytes.split_first_chunk().ok_or_else(|| malformed("it is too short"))?;
        let (&version, fields) = (body.strip_prefix(NAMESPACE).and_then(<[u8]>::split_first))
            .ok_or_else(|| malformed("its namespace is not PUBKY:AUTH"))?;
        if version != VERSION {
            return Err(VerifyError::UnknownVersion { what: WHAT, version });
        }
        let fields = (postcard::from_bytes::<Fields>(fields).ok())
            .filter(|fields| fields.body() == body)
            .ok_or_else(|| malformed("a field is missing or ill-formed, or bytes follow the last"))?;
        Ok(Self { signature: Signature::from_bytes(*signature), fields })
    }

    /// The body of `POST /session` or `POST /signup`.
    pub fn to_bytes(&self) -> Zeroizing<Vec<u8>> {
        Zeroizing::new([&self.signature.as_bytes()[..], &self.fields.body()].concat())
    }

    /// The account that it names.
    pub fn user(&self) -> PublicKey {
        self.fields.user
    }

    /// What it says that it allows.
    pub fn capabilities(&self) -> &Capabilities {
        &self.fields.capabilities
    }

    /// The homeserver's check. A token names neither an app nor an end, so the caller gives both.
    pub fn verify(&self, app: &str, life: Duration, now: Timestamp) -> Result<Grant, VerifyError> {
        self.check_signature()?;
        let Fields { micros, user, capabilities } = &self.fields;
        let issued_at = Timestamp::from_secs(Duration::from_micros(u64::from_be_bytes(*micros)).as_secs());
        issued_at.check_fresh(WHAT, now)?;
        let credential = Digest::of(&self.fields.body());
        Ok(Grant(GrantTerms {
            owner: *user,
            actor: *user,
            id: GrantId::of(&credential),
            kind: GrantKind::PubkyCookie,
            app: app.to_owned(),
            capabilities: capabilities.clone(),
            manage: false,
            client_key: None,
            credential,
            issued_at,
            expires_at: now.plus(life),
            device: None,
            mandates: Vec::new(),
            vouched_by: None,
            is_authenticators_own: false,
            nonce: Nonce::new(user, &[&micros[..], user.as_bytes()].concat(), issued_at),
        }))
    }

    /// Like [`Self::verify`], for opening an account. That takes `/:rw`, so that an app cannot do it
    /// with the token that it was given.
    pub fn verify_signup(&self, app: &str, life: Duration, now: Timestamp) -> Result<Grant, VerifyError> {
        let grant = self.verify(app, life, now)?;
        expect_within(grant.capabilities.is_root(), "request", WHAT, "a sign-up")?;
        Ok(grant)
    }

    pub(super) fn check_signature(&self) -> Result<(), VerifyError> {
        self.fields.user.verify(WHAT, &self.fields.body()[UNSIGNED_BYTES..], &self.signature)
    }
}

impl fmt::Debug for Token {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Token(for {})", self.fields.user)
    }
}
