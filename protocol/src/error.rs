//! Why text did not parse, a message did not verify, or a signer did not sign.

use crate::{Capability, Timestamp};

/// Text or bytes that are not what they should be. The message never holds a secret.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("invalid {what}: {reason}")]
pub struct ParseError {
    what: &'static str,
    reason: String,
}

impl ParseError {
    pub(crate) fn new(what: &'static str, reason: impl Into<String>) -> Self {
        Self { what, reason: reason.into() }
    }
}

/// Why a request, an answer or a signed message was refused.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each message is the documentation")]
pub enum VerifyError {
    #[error(transparent)]
    Malformed(#[from] ParseError),
    #[error("the {what} has version {version}, which this program does not know; upgrade it")]
    UnknownVersion { what: &'static str, version: u8 },
    #[error("the signature on the {what} is not valid")]
    BadSignature { what: &'static str },
    #[error("the {what} is dated {at} but the time here is {now}; it is stale, or a clock is wrong")]
    ClockSkew { what: &'static str, at: Timestamp, now: Timestamp },
    #[error("the {what} expired at {at}")]
    Expired { what: &'static str, at: Timestamp },
    #[error("the {what} is addressed to someone else")]
    WrongAudience { what: &'static str },
    #[error("the {what} was made for another {field}")]
    Mismatch { what: &'static str, field: &'static str },
    #[error("the {what} asks for {} beyond what the {limit} allows", crate::text::excerpt(&.capability.to_string()))]
    ExceedsCapabilities { what: &'static str, limit: &'static str, capability: Capability },
    #[error("the {what} asks for {right} beyond what the {limit} allows")]
    ExceedsRights { what: &'static str, limit: &'static str, right: &'static str },
    #[error("the request is signed with a key that the app's manifest does not list")]
    UnlistedKey,
    #[error("the {what} was not sealed for this request")]
    Undecryptable { what: &'static str },
}

impl VerifyError {
    /// The stable name of this refusal, as used in problem documents and test vectors.
    pub fn code(&self) -> &'static str {
        match self {
            Self::Malformed(_) => "malformed",
            Self::UnknownVersion { .. } => "unknown_version",
            Self::BadSignature { .. } => "bad_signature",
            Self::ClockSkew { .. } => "clock_skew",
            Self::Expired { .. } => "expired",
            Self::WrongAudience { .. } => "wrong_audience",
            Self::Mismatch { .. } => "mismatch",
            Self::ExceedsCapabilities { .. } | Self::ExceedsRights { .. } => "exceeds_authority",
            Self::UnlistedKey => "unlisted_key",
            Self::Undecryptable { .. } => "undecryptable",
        }
    }
}

/// A [`Signer`](crate::Signer) could not sign, for example because its agent is gone.
#[derive(Debug, thiserror::Error)]
#[error("could not sign: {0}")]
pub struct SignError(String);

impl SignError {
    /// An error that gives `reason`.
    pub fn new(reason: impl Into<String>) -> Self {
        Self(reason.into())
    }
}

pub(crate) fn expect_match(holds: bool, what: &'static str, field: &'static str) -> Result<(), VerifyError> {
    if holds { Ok(()) } else { Err(VerifyError::Mismatch { what, field }) }
}

pub(crate) fn expect_audience(holds: bool, what: &'static str) -> Result<(), VerifyError> {
    if holds { Ok(()) } else { Err(VerifyError::WrongAudience { what }) }
}

pub(crate) fn expect_within(
    holds: bool,
    what: &'static str,
    limit: &'static str,
    right: &'static str,
) -> Result<(), VerifyError> {
    if holds { Ok(()) } else { Err(VerifyError::ExceedsRights { what, limit, right }) }
}
