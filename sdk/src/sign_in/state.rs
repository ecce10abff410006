//! The states that an app shows while it waits.

use crate::{Error, ErrorKind, Result};

/// Where a [`SignIn`](crate::SignIn) stands. The last five are endings.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum SignInState {
    /// Nobody has scanned it yet.
    Waiting,
    /// An authenticator is showing the prompt.
    Scanned,
    /// The user approved, and must now type the code: see [`SignIn::enter_code`](crate::SignIn::enter_code).
    CodeNeeded,
    /// The session is ready: [`SignIn::wait`](crate::SignIn::wait) gives it at once.
    Approved,
    /// The user said no.
    Denied,
    /// Time ran out.
    Expired,
    /// The app cancelled.
    Cancelled,
    /// Something else went wrong: [`SignIn::wait`](crate::SignIn::wait) says what.
    Failed,
}

impl SignInState {
    /// Whether no other state can follow.
    pub fn is_ending(self) -> bool {
        !matches!(self, Self::Waiting | Self::Scanned | Self::CodeNeeded)
    }

    pub(crate) fn ending<T>(result: &Result<T>) -> Self {
        match result.as_ref().map_err(Error::kind) {
            Ok(_) => Self::Approved,
            Err(ErrorKind::Denied) => Self::Denied,
            Err(ErrorKind::Expired) => Self::Expired,
            Err(ErrorKind::Cancelled) => Self::Cancelled,
            Err(_) => Self::Failed,
        }
    }
}
