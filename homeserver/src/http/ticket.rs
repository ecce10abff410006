//! Tickets: short-lived stand-ins for a bearer, safe enough to put in a URL. Making one stores nothing.

use std::time::Duration;

use keystead_protocol::{
    Digest, Secret, SecretKey, SecretText, StoragePath, Timestamp,
    api::{Pass, TicketKind},
    text,
};
use keystead_rules::{Error, Result};

const LIFE: Duration = Duration::from_secs(60);

/// A ticket is `expiry (8) ‖ session's row key (32) ‖ MAC (32)`. The MAC also covers the kind and the
/// path, which the request supplies; the row key opens nothing by itself.
pub(crate) struct TicketKey(Secret);

impl TicketKey {
    pub(crate) fn new(server_key: &SecretKey) -> Self {
        Self(server_key.seed().derive("keystead v1 ticket key"))
    }

    fn mac(
        &self,
        expiry: &[u8; 8],
        session: &[u8; 32],
        kind: TicketKind,
        path: &StoragePath,
    ) -> blake3::Hash {
        blake3::keyed_hash(
            self.0.expose(),
            &[&expiry[..], session, &[kind as u8], path.as_str().as_bytes()].concat(),
        )
    }

    pub(crate) fn issue(
        &self,
        session: &Digest,
        kind: TicketKind,
        path: &StoragePath,
        now: Timestamp,
    ) -> Pass {
        let expires_at = now.plus(LIFE);
        let expiry = expires_at.as_secs().to_be_bytes();
        let mac = self.mac(&expiry, session.as_bytes(), kind, path);
        Pass::new(
            SecretText::new(text::to_base64url(&[&expiry[..], session.as_bytes(), mac.as_bytes()].concat())),
            expires_at,
        )
    }

    /// Returns the session that a live ticket for `kind` and `path` stands for, and that path.
    pub(crate) fn check(
        &self,
        ticket: &str,
        kind: TicketKind,
        path: Option<&StoragePath>,
        now: Timestamp,
    ) -> Result<(Digest, StoragePath)> {
        let check = || {
            let (bytes, path) = (text::from_base64url(ticket)?, path?);
            let (expiry, rest) = bytes.split_first_chunk::<8>()?;
            let (session, mac) = rest.split_first_chunk::<32>()?;
            // `blake3::Hash` compares in constant time.
            let genuine = self.mac(expiry, session, kind, path) == *mac;
            (genuine && now.as_secs() < u64::from_be_bytes(*expiry))
                .then(|| (Digest::from_bytes(*session), path.clone()))
        };
        check().ok_or(Error::InvalidSession)
    }
}
