//! Turning verified credentials into grants, and grants into sessions.

use keystead_protocol::{
    CLOCK_WINDOW, Digest, Grant, GrantId, GrantKind, Nonce, PublicKey, api::ActivityKind,
};
use keystead_store::Claim;

use crate::{
    access::{Credential, authenticate},
    devices,
    error::{Error, Result},
    grants::{self, NewSession, Opened},
    nonces,
    records::{Account, GrantRecord, Revocation},
    tx::{Tx, key},
};

/// For [`redeem`]. A manager's sign-in comes before a revocation, so it is as urgent.
pub fn claim(grant: &Grant) -> Claim {
    let claim = Claim::on(grant.owner).by(grant.device.as_ref().map_or(grant.actor, |device| device.device));
    if grant.manage { claim.urgent() } else { claim }
}

/// Stores the grant of an owner's credential, unless an earlier exchange did, and opens a session.
pub fn redeem(tx: &mut Tx<'_>, grant: &Grant, session: &NewSession) -> Result<Opened> {
    let account = Account::load(tx, &grant.owner)?;
    if grant.kind == GrantKind::PubkyCookie && account.refuse_v0_tokens {
        return Err(Error::V0Refused);
    }
    // The root key's own commands can still fetch files, revoke, reopen and delete.
    if grant.device.is_some() || !(grant.is_authenticators_own || grant.manage) {
        account.require_not_moved()?;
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
    grants::open_session(tx, record, session)
}

/// The key that must sign to renew the native grant whose token has the digest `credential`, and the
/// claim for renewing it.
pub fn client_key(tx: &Tx<'_>, owner: &PublicKey, credential: &Digest) -> Result<(PublicKey, Claim)> {
    let grant = renewable(tx, owner, credential)?;
    Ok((
        grant.client_key.ok_or(Error::GrantRevoked)?,
        if grant.manage { grant.claim().urgent() } else { grant.claim() },
    ))
}

/// Opens another session, given the nonce of a proof checked against [`client_key`].
pub fn renew(
    tx: &mut Tx<'_>,
    owner: &PublicKey,
    credential: &Digest,
    nonce: &Nonce,
    session: &NewSession,
) -> Result<Opened> {
    let grant = renewable(tx, owner, credential)?;
    nonces::spend(tx, nonce)?;
    grants::open_session(tx, grant, session)
}

fn renewable(tx: &Tx<'_>, owner: &PublicKey, credential: &Digest) -> Result<GrantRecord> {
    let grant = grants::find(tx, owner, &GrantId::of(credential))?;
    grant
        .filter(|grant| grant.kind == GrantKind::App && grant.credential == *credential)
        .ok_or(Error::GrantRevoked)
}

/// Ends the caller's own grant.
pub fn sign_out(tx: &mut Tx<'_>, credential: &Credential) -> Result<()> {
    let grant = authenticate(tx, credential)?.grant;
    grants::end(tx, &grant)?;
    if grant.manage || !grant.is_logged() {
        Ok(())
    } else {
        grants::note(tx, &grant, ActivityKind::SignedOut)
    }
}
