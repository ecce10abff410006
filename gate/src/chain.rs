//! A secret that is replaced from time to time, while the row that it opens stays where it is.

use keystead_sdk::{
    SecretText,
    protocol::{Digest, Secret},
};

/// `CHAIN.SECRET`: a session's cookie, a code or a refresh token. A row holds the hash of its newest link.
pub(crate) struct Link(pub(crate) SecretText);

impl Link {
    pub(crate) fn first() -> Self {
        Self(Secret::generate().to_text()).next()
    }

    pub(crate) fn next(&self) -> Self {
        Self(SecretText::new(format!("{}.{}", self.chain(), Secret::generate().to_text().expose())))
    }

    /// Where its row is kept. This is no secret, and does not give the chain away.
    pub(crate) fn row(&self) -> Digest {
        Digest::of(self.chain().as_bytes())
    }

    fn chain(&self) -> &str {
        self.0.expose().split('.').next().unwrap_or_default()
    }
}
