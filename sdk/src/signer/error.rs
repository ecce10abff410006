//! Why an authenticator will not, or can no longer, do something.

use keystead_protocol::{Capabilities, Capability, ParseError, PublicKey, SignError, Timestamp, VerifyError};

/// Why an [`Authenticator`](super::Authenticator) did not go on. Only a [`Self::Call`] can be
/// worth retrying.
#[derive(Clone, Debug, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each message is the documentation")]
pub enum SignerError {
    /// Bad input, or a server or signer that refused or could not be reached.
    #[error(transparent)]
    Call(#[from] crate::Error),
    #[error("the request is refused: {0}")]
    Untrustworthy(VerifyError),
    #[error(
        "the link expired at {0}, going by this machine's clock; have the app show a new one. If the link \
         is new, this clock or the app's is wrong"
    )]
    LinkExpired(Timestamp),
    #[error(
        "the link was already used. If that was not you, someone else who saw it answered first, and the \
         app may now be signed in to their account: start again there"
    )]
    AlreadyAnswered,
    #[error("the app cancelled this request")]
    Cancelled,
    #[error(
        "the app acted on someone else's answer: another person who saw the link answered first, and the \
         app may now be signed in to their account. Start again there"
    )]
    Overtaken,
    #[error(
        "the app got the answer but could not use it; its screen should say why. A wrong clock on this machine is one cause"
    )]
    AppFailed,
    #[error("the app accepts only the account {0}, and this is another")]
    OtherAccount(PublicKey),
    #[error("the sign-up was refused without an invite: {0}")]
    InviteNeeded(crate::Error),
    #[error("this identity has no homeserver yet")]
    NoHomeserver,
    #[error("{0} is beyond what was asked for; an approval can only narrow a request")]
    BeyondRequest(Capability),
    #[error("{wanted} is beyond this device's certificate, which allows only {held}")]
    BeyondCertificate { wanted: Capability, held: Capabilities },
    #[error("nothing that this device grants can outlive its certificate, which ends at {0}")]
    OutlivesCertificate(Timestamp),
    #[error("this device's certificate expired at {0}; it must join again")]
    DeviceExpired(Timestamp),
    #[error("this device was revoked, or its account is gone or disabled")]
    DeviceRevoked,
    #[error("this device's certificate does not let it manage the account")]
    DeviceCannotManage,
    #[error("a device cannot {0}; that takes the root key")]
    RootOnly(&'static str),
    #[error("that is the account's root key, which is no device and cannot be revoked or certified")]
    RootIsNoDevice,
    #[error("{0}")]
    Unsupported(&'static str),
}

pub(super) type Result<T, E = SignerError> = std::result::Result<T, E>;

impl From<ParseError> for SignerError {
    fn from(error: ParseError) -> Self {
        Self::Call(error.into())
    }
}

impl From<SignError> for SignerError {
    fn from(error: SignError) -> Self {
        Self::Call(error.into())
    }
}
