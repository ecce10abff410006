//! The one thing that every accepted credential becomes.

use std::{fmt, ops::Deref, str::FromStr};

use serde::{Deserialize, Serialize};

use crate::{
    Capabilities, DeviceCertificate, Digest, Mandate, Nonce, ParseError, PublicKey, Signed, Timestamp,
    key::Z_BASE_32, text,
};

/// A credential that has passed every check that needs no stored state.
///
/// Only this crate's `verify` functions make one. What remains for the homeserver is to spend its
/// nonce and to look for a revocation.
#[derive(Clone, Debug)]
pub struct Grant(pub(crate) GrantTerms);

impl Deref for Grant {
    type Target = GrantTerms;

    fn deref(&self) -> &GrantTerms {
        &self.0
    }
}

/// What a [`Grant`] says.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct GrantTerms {
    /// The account that it opens.
    pub owner: PublicKey,
    /// The user who approved it: the owner, or a member of one of the owner's shared folders.
    pub actor: PublicKey,
    /// Its id among the owner's grants.
    pub id: GrantId,
    /// The kind of credential that it came from.
    pub kind: GrantKind,
    /// The app's id. From a Pubky credential this is free text.
    pub app: String,
    /// What it allows.
    pub capabilities: Capabilities,
    /// Whether it may manage the account.
    pub manage: bool,
    /// The key that proves possession. A Pubky v0 token has none.
    pub client_key: Option<PublicKey>,
    /// The hash of the credential, which tells a repeat from another credential with the same id.
    pub credential: Digest,
    /// When it was signed.
    pub issued_at: Timestamp,
    /// When it ends.
    pub expires_at: Timestamp,
    /// The certificate of the device that signed it for the owner.
    pub device: Option<DeviceCertificate>,
    /// What the user allowed the app to do elsewhere.
    pub mandates: Vec<Signed<Mandate>>,
    /// For a member: the homeserver that vouched, and the app's grant there.
    pub vouched_by: Option<(PublicKey, GrantId)>,
    /// Whether an authenticator signed it for itself, and not for an app's request.
    #[doc(hidden)]
    pub is_authenticators_own: bool,
    /// What must never be accepted twice.
    pub nonce: Nonce,
}

/// Where a grant came from.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum GrantKind {
    /// An AuthToken v1.
    App,
    /// A Pubky grant with a proof of possession.
    PubkyGrant,
    /// A Pubky AuthToken v0, held as a cookie.
    PubkyCookie,
    /// A machine token.
    Token,
    /// An invite to a shared folder.
    Share,
    /// A member's session in a shared folder.
    Member,
    /// A kind that a newer server knows.
    #[serde(other)]
    Unknown,
}

/// A grant's id: 1 to 22 base64url characters, unique among one owner's grants.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct GrantId(String);

impl GrantId {
    /// The id of the grant that the credential with this hash makes: 20 characters of z-base-32.
    pub fn of(credential: &Digest) -> Self {
        let mut id = Z_BASE_32.encode(credential.as_bytes());
        id.truncate(20);
        Self(id)
    }

    /// The id as text.
    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl FromStr for GrantId {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        let id = text::trim(text);
        if (1..=22).contains(&id.len())
            && id.bytes().all(|b| b.is_ascii_alphanumeric() || b == b'-' || b == b'_')
        {
            return Ok(Self(id.to_owned()));
        }
        Err(ParseError::new("grant id", "expected 1 to 22 letters, digits, - or _"))
    }
}

impl fmt::Display for GrantId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.0)
    }
}

serde_as_text!(GrantId);
