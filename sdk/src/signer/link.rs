//! Every link that an authenticator answers.

use std::str::FromStr;

use keystead_protocol::{Request, RequestKind, Timestamp, VerifyError, pubky};

use super::{SignerError, error::Result};

/// A well-formed link. Anyone may have made it.
#[derive(Clone, Debug)]
#[non_exhaustive]
#[allow(clippy::large_enum_variant, reason = "there is one per sign-in")]
pub enum Link {
    /// `keystead://`: an app, a service or a device waits for an answer.
    Keystead(Request),
    /// `pubkyauth://`: a Pubky app waits for an approval.
    Pubky(pubky::AuthRequest),
    /// `pubkyauth://direct_signup`: an offer of an account. Nobody waits.
    PubkySignup(pubky::SignupTarget),
}

impl Link {
    /// Whether approving it makes a device, which can then approve apps itself.
    pub fn is_device(&self) -> bool {
        matches!(self, Self::Keystead(request) if request.kind == RequestKind::Device)
    }

    /// Whether approving it gives capabilities, as opposed to only naming the user or opening an account.
    pub fn grants_access(&self) -> bool {
        match self {
            Self::Keystead(request) => request.kind != RequestKind::Identity,
            Self::Pubky(_) => true,
            Self::PubkySignup(_) => false,
        }
    }

    /// Checks all that needs neither a key nor the network: its expiry, and its signature if it has one.
    pub fn check(&self, now: Timestamp) -> Result<()> {
        let Self::Keystead(request) = self else { return Ok(()) };
        request.check_live(now).and_then(|()| request.signer()).map(drop).map_err(|fault| match fault {
            VerifyError::Expired { at, .. } => SignerError::LinkExpired(at),
            fault => SignerError::Untrustworthy(fault),
        })
    }
}

impl FromStr for Link {
    type Err = SignerError;

    fn from_str(pasted: &str) -> Result<Self> {
        if !pubky::Link::has_scheme(pasted) {
            return Ok(Self::Keystead(pasted.parse()?));
        }
        match pasted.parse()? {
            pubky::Link::Auth(request) => Ok(Self::Pubky(request)),
            pubky::Link::DirectSignup(target) => Ok(Self::PubkySignup(target)),
            _ => {
                Err(SignerError::Unsupported("this link holds a secret key to restore, and asks for nothing"))
            }
        }
    }
}
