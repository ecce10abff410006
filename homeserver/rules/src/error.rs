//! Every way in which a request can be refused or fail.

use keystead_protocol::{ParseError, ServerUrl, VerifyError, text::excerpt};
use keystead_store::StoreError;

pub type Result<T, E = Error> = std::result::Result<T, E>;

/// The messages go to the caller, except that of [`Error::Store`], which goes to the log.
#[derive(Clone, Debug, thiserror::Error)]
pub enum Error {
    #[error("{0}")]
    Malformed(String),
    #[error(transparent)]
    Verify(#[from] VerifyError),
    #[error("this needs a session; sign in first")]
    Unauthenticated,
    #[error("the credential is unknown, expired or revoked")]
    InvalidSession,
    #[error("the grant is revoked, expired or unknown; sign in again")]
    GrantRevoked,
    #[error("the device that signed this has been revoked")]
    DeviceRevoked,
    #[error("this signed message has been used before")]
    Replayed,
    #[error("the session lacks the capability {}", excerpt(.needed))]
    MissingCapability { needed: String },
    #[error("the session belongs to another account")]
    WrongAccount,
    #[error("files lie under /pub/ or /priv/")]
    OutsideStorage,
    #[error("the operator does not let this account write there")]
    OutsideWritablePaths,
    #[error("the session may not manage the account")]
    NotManager,
    #[error("only the root key may {0}")]
    RootOnly(&'static str),
    #[error("{} is beyond the rights of the session that asks for it", excerpt(.0))]
    BeyondMaker(String),
    #[error("the user did not approve {0} for this app")]
    NotApproved(String),
    #[error("the user is not a member of any folder that was asked for")]
    NotMember,
    #[error("the user may only read that folder; its owner can give them the writer role")]
    OnlyReader,
    #[error("the account has moved to {0}, and is closed here; sign in again")]
    AccountMoved(Box<ServerUrl>),
    #[error("the operator has disabled this account")]
    AccountDisabled,
    #[error("this account refuses Pubky v0 tokens")]
    V0Refused,
    #[error("this homeserver takes no new accounts")]
    SignupClosed,
    #[error("this homeserver needs an invite to sign up")]
    InviteRequired,
    #[error("the invite is unknown, expired or revoked")]
    InviteInvalid,
    #[error("the invite has already been used up")]
    InviteUsed,
    #[error("this is a read link: it opens the files by itself, and makes no members")]
    InviteOnlyReads,
    #[error("no such {0}")]
    NotFound(&'static str),
    #[error("this key has no account on this homeserver")]
    UnknownAccount,
    #[error("this key already has an account on this homeserver")]
    AccountExists,
    #[error("{} cannot be both a file and a folder, even an empty one", excerpt(.0))]
    PathConflict(String),
    #[error("{} exists; pass overwrite to replace it", excerpt(.0))]
    DestinationExists(String),
    #[error("{} exists already", excerpt(.0))]
    Exists(String),
    #[error("there is no folder {}; make it first", excerpt(.0))]
    NoParent(String),
    #[error("the account has reached its limit of {0}")]
    LimitReached(&'static str),
    #[error("the log no longer reaches that cursor; list the files and go on from the present")]
    CursorExpired,
    #[error("the file or its lock is not in the state that the request expects")]
    PreconditionFailed,
    #[error("the body is larger than {limit} bytes")]
    TooLarge { limit: u64 },
    #[error("the folder holds more than one call can copy or move; do it in parts")]
    TooManyFiles,
    #[error("it is locked, or a folder above it or something in it is")]
    Locked,
    #[error("too many {0} at once; try again when one has ended")]
    TooManyOpen(&'static str),
    #[error("the account's quota of {quota} bytes would be exceeded")]
    QuotaExceeded { quota: u64 },
    #[error("{0}; try again shortly")]
    Busy(&'static str),
    #[error(transparent)]
    Store(#[from] StoreError),
}

impl Error {
    pub fn malformed(detail: impl Into<String>) -> Self {
        Self::Malformed(detail.into())
    }
}

impl From<ParseError> for Error {
    fn from(fault: ParseError) -> Self {
        Self::Malformed(fault.to_string())
    }
}
