//! Turning verified credentials into grants, and grants into sessions.

use std::time::Duration;

use keystead_protocol::{
    CLOCK_WINDOW, Digest, Grant, GrantId, GrantKind, Nonce, PublicKey, Timestamp, api::ActivityKind,
};

use super::{
    access::{Credential, authenticate},
    accounts, devices, grants, nonces,
};
use crate::{
    error::{Error, Result},
    store::{
        Topic, Tx, key,
        records::{Channel, GrantRecord, Revocation, Session},
    },
};

const BEARER_LIFE: Duration = Duration::from_secs(3600);

/// Enough for many tabs; past it the oldest session goes, and its holder renews.
const SESSIONS_PER_GRANT: usize = 16;

/// A session to open. Its secret stays with the route.
#[derive(Clone, Debug)]
pub(crate) struct NewSession {
    pub(crate) secret: Digest,
    pub(crate) channel: Channel,
}

/// A session that was opened.
pub(crate) struct Opened {
    pub(crate) grant: GrantRecord,
    pub(crate) at: Timestamp,
    pub(crate) expires_at: Timestamp,
}

/// Stores the grant of an owner's credential, unless an earlier exchange did, and opens a session.
pub(crate) fn redeem(tx: &mut Tx<'_>, grant: &Grant, session: NewSession) -> Result<Opened> {
    let account = accounts::load(tx, &grant.owner)?;
    if grant.kind == GrantKind::PubkyCookie && account.refuse_v0_tokens {
        return Err(Error::V0Refused);
    }
    nonces::spend(tx, &grant.nonce)?;
    if let Some(certificate) = &grant.device {
        devices::admit(tx, certificate)?;
    }
    let key = key(&grant.owner, grant.id.as_str());
    let record = match tx.get::<GrantRecord>(&key)? {
        Some(stored) if stored.credential == grant.credential => stored,
        // Pubky's clients choose their ids, so another credential may claim a stored grant's.
        Some(_) => return Err(Error::malformed("another grant of this account has that id")),
        None if tx.get::<Revocation>(&key)?.is_some() => return Err(Error::GrantRevoked),
        // A Pubky grant names no homeserver. One from before this account may have been revoked at another.
        None if grant.issued_at.plus(CLOCK_WINDOW) < account.created_at => return Err(Error::GrantRevoked),
        None => grants::add(tx, GrantRecord::of(grant, tx.now))?,
    };
    open(tx, record, session)
}

/// The key that must sign to renew the native grant whose token has the digest `credential`.
pub(crate) fn client_key(tx: &Tx<'_>, owner: &PublicKey, credential: &Digest) -> Result<PublicKey> {
    renewable(tx, owner, credential)?.client_key.ok_or(Error::GrantRevoked)
}

/// Opens another session, given the nonce of a proof checked against [`client_key`].
pub(crate) fn renew(
    tx: &mut Tx<'_>,
    owner: &PublicKey,
    credential: &Digest,
    nonce: &Nonce,
    session: NewSession,
) -> Result<Opened> {
    let grant = renewable(tx, owner, credential)?;
    nonces::spend(tx, nonce)?;
    open(tx, grant, session)
}

fn renewable(tx: &Tx<'_>, owner: &PublicKey, credential: &Digest) -> Result<GrantRecord> {
    let grant = grants::find(tx, owner, &GrantId::of(credential))?;
    grant
        .filter(|grant| grant.kind == GrantKind::App && grant.credential == *credential)
        .ok_or(Error::GrantRevoked)
}

/// Adds a session to `grant`, and saves both.
pub(super) fn open(tx: &mut Tx<'_>, mut grant: GrantRecord, session: NewSession) -> Result<Opened> {
    if grant.expires_at <= tx.now {
        return Err(Error::GrantRevoked);
    }
    let expires_at = match grant.kind {
        GrantKind::App | GrantKind::PubkyGrant => tx.now.plus(BEARER_LIFE).min(grant.expires_at),
        _ => grant.expires_at,
    };
    // Pubky's clients count on an exchange ending the previous bearer.
    let room = if grant.kind == GrantKind::PubkyGrant { 1 } else { SESSIONS_PER_GRANT };
    while grant.sessions.len() >= room {
        tx.delete::<Session>(grant.sessions.remove(0).as_bytes());
        tx.touch(Topic::Authority(grant.owner));
    }
    grant.sessions.push(session.secret);
    grant.last_active_at = tx.now;
    let record =
        Session { owner: grant.owner, grant: grant.id.clone(), expires_at, channel: session.channel };
    tx.put(session.secret.as_bytes(), &record)?;
    tx.put(grant.key(), &grant)?;
    Ok(Opened { grant, at: tx.now, expires_at })
}

/// Ends the caller's own grant.
pub(crate) fn sign_out(tx: &mut Tx<'_>, credential: &Credential) -> Result<()> {
    let grant = authenticate(tx, credential)?.grant;
    grants::end(tx, &grant)?;
    if grant.manage { Ok(()) } else { grants::note(tx, &grant, ActivityKind::SignedOut) }
}
