//! Why a caller was turned away.

use keystead_protocol::{Timestamp, VerifyError};

use crate::Error;

/// Why a service JWT or a gate's headers were refused. The message repeats none of the caller's text.
#[derive(Clone, Debug, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each message is the documentation")]
pub enum Refusal {
    #[error("the request has no credential")]
    Missing,
    #[error("the credential is ill-formed: {0}")]
    Malformed(&'static str),
    #[error("the token's algorithm is not EdDSA")]
    WrongAlgorithm,
    #[error("the token's type is not keystead+jwt")]
    WrongType,
    #[error("the token is from a homeserver that this service does not trust")]
    UntrustedIssuer,
    /// The token may well be good. This is the one refusal that is worth retrying.
    #[error("the keys of the token's homeserver could not be fetched")]
    KeysUnavailable(#[source] Error),
    #[error("the token names a key that its homeserver does not list")]
    UnknownKey,
    #[error("the credential's signature is not valid")]
    BadSignature,
    #[error("the token is for another service")]
    WrongAudience,
    #[error("the credential expired at {0}")]
    Expired(Timestamp),
    #[error("the token is not valid before {0}; a clock may be wrong")]
    NotYetValid(Timestamp),
    #[error("the credential claims to last longer than is allowed")]
    TooLongLived,
    #[error("the token is for another method")]
    WrongMethod,
    #[error("this service takes only tokens that name a method")]
    MethodRequired,
    #[error("the token carries no mandate from its user")]
    MandateMissing,
    #[error("the user's mandate is not valid")]
    MandateInvalid(#[source] VerifyError),
    #[error("the user's mandate expired at {0}")]
    MandateExpired(Timestamp),
    #[error("the mandate is from another user than the token names")]
    MandateOtherUser,
    #[error("the user's mandate names another homeserver than the one that issued the token")]
    NotHosted,
    #[error("the user's mandate is for another app")]
    MandateOtherApp,
    #[error("the user's mandate is not for this service")]
    MandateOtherService,
}

impl Refusal {
    /// The stable name of this refusal.
    pub fn code(&self) -> &'static str {
        match self {
            Self::Missing => "unauthenticated",
            Self::Malformed(_) => "malformed",
            Self::WrongAlgorithm => "wrong_algorithm",
            Self::WrongType => "wrong_type",
            Self::UntrustedIssuer => "untrusted_issuer",
            Self::KeysUnavailable(_) => "keys_unavailable",
            Self::UnknownKey => "unknown_key",
            Self::BadSignature => "bad_signature",
            Self::WrongAudience => "wrong_audience",
            Self::Expired(_) => "expired",
            Self::NotYetValid(_) => "not_yet_valid",
            Self::TooLongLived => "too_long_lived",
            Self::WrongMethod => "wrong_method",
            Self::MethodRequired => "method_required",
            Self::MandateMissing => "mandate_missing",
            Self::MandateInvalid(_) => "mandate_invalid",
            Self::MandateExpired(_) => "mandate_expired",
            Self::MandateOtherUser => "mandate_other_user",
            Self::NotHosted => "not_hosted",
            Self::MandateOtherApp => "mandate_other_app",
            Self::MandateOtherService => "mandate_other_service",
        }
    }
}

pub(super) fn require(holds: bool, refusal: Refusal) -> Result<(), Refusal> {
    if holds { Ok(()) } else { Err(refusal) }
}
