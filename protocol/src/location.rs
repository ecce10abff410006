//! A homeserver's word on where it is reached.

use serde::{Deserialize, Serialize};

use crate::{Homeserver, ServerUrl, Signed, Timestamp, VerifyError, error::expect_audience, signed::message};

/// Ties a homeserver's key to its URL.
///
/// Without it, any host could claim an honest homeserver's key, pass a user's tokens on to that
/// server, and keep the sessions.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Location {
    /// The homeserver's public URL.
    pub url: ServerUrl,
    /// When this ends, so that it is of no use to a later holder of the domain.
    pub expires_at: Timestamp,
}

message!(Location, "server location", "keystead/server-location");

impl Signed<Location> {
    /// Checks that the holder of `claimed.key` calls `claimed.url` its own.
    pub fn verify(&self, claimed: &Homeserver, now: Timestamp) -> Result<(), VerifyError> {
        let location = self.signed_by(&claimed.key)?;
        expect_audience(location.url == claimed.url, "server location")?;
        location.expires_at.check_unexpired("server location", now)
    }
}
