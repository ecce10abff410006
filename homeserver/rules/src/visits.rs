//! Members' sessions in the folders that are shared with them.

use keystead_protocol::{Action, Capabilities, Capability, Digest, Grant, PublicKey};

use crate::{
    error::{Error, Result},
    grants::{self, NewSession, Opened},
    members, nonces,
    records::{Account, GrantRecord, Member},
    shares,
    tx::{Tx, key},
};

/// How many apps of one member hold a grant at once.
const GRANTS_PER_MEMBER: usize = 8;

/// How much of the owner's disk the paths that one member has chosen may take, in all of those together.
const PATH_BYTES_PER_MEMBER: usize = 4096;

/// Opens a member's session, for what both the member's roles and the member's own approval allow.
///
/// `grant` comes from a verified voucher; `invite` is the hash of an invite's secret to redeem first.
pub fn open(
    tx: &mut Tx<'_>,
    here: &PublicKey,
    grant: &Grant,
    invite: Option<&Digest>,
    session: &NewSession,
) -> Result<Opened> {
    let (owner, visitor) = (&grant.owner, &grant.actor);
    Account::load(tx, owner)?;
    nonces::spend(tx, &grant.nonce)?;
    if let Some((_, id)) = grant.vouched_by.as_ref().filter(|(homeserver, _)| homeserver == here) {
        grants::find(tx, visitor, id)?.ok_or(Error::GrantRevoked)?;
    }
    if let Some(invite) = invite {
        shares::join(tx, owner, visitor, invite)?;
    }
    let mut member = members::load(tx, owner, visitor)?.ok_or(Error::NotMember)?;
    let record = within_roles(GrantRecord::of(grant, tx.now), &member)?;
    let record = match tx.get::<GrantRecord>(&record.key())? {
        Some(stored) if stored.credential != record.credential => return Err(Error::GrantRevoked),
        Some(stored) => GrantRecord { created_at: stored.created_at, sessions: stored.sessions, ..record },
        None => grants::add(tx, record)?,
    };
    make_room(tx, &mut member, &record)?;
    member.grants.push(record.id.clone());
    tx.put(key(owner, visitor.as_bytes()), &member)?;
    grants::open_session(tx, record, session)
}

fn within_roles(mut visit: GrantRecord, member: &Member) -> Result<GrantRecord> {
    let roles = member.folders.iter().map(|folder| members::capability(&folder.path, folder.role));
    let roles = Capabilities::new(roles.collect::<Result<Vec<Capability>>>()?)?;
    let allowed = visit.capabilities.intersection(&roles)?;
    if allowed.is_empty() {
        let is_readable = |asked: &Capability| roles.allows(asked.scope(), Action::Read);
        return Err(if visit.capabilities.iter().any(is_readable) {
            Error::OnlyReader
        } else {
            Error::NotMember
        });
    }
    visit.capabilities = allowed;
    let ceilings = member.folders.iter().filter_map(|folder| Some(folder.device?.expires_at));
    visit.expires_at = ceilings.fold(visit.expires_at, Ord::min);
    Ok(visit)
}

/// Ends the member's oldest visits, until `newest` fits in beside the rest.
fn make_room(tx: &mut Tx<'_>, member: &mut Member, newest: &GrantRecord) -> Result<()> {
    // The shared folders' own names are the owner's choice.
    let path_bytes = |visit: &GrantRecord| -> usize {
        let scopes = visit.capabilities.iter().map(Capability::scope);
        let chosen = scopes.filter(|scope| !member.folders.iter().any(|folder| folder.path == **scope));
        chosen.map(|scope| scope.as_str().len()).sum()
    };
    let mut taken = path_bytes(newest);
    if taken > PATH_BYTES_PER_MEMBER {
        return Err(Error::LimitReached("4 KiB of paths for one member; ask for the shared folder itself"));
    }
    let mut kept = Vec::new();
    for id in member.grants.iter().rev().filter(|id| **id != newest.id) {
        let found = tx.get::<GrantRecord>(&key(&newest.owner, id.as_str()))?;
        let Some(visit) = found.filter(|visit| visit.actor == newest.actor) else { continue };
        taken += path_bytes(&visit);
        if taken <= PATH_BYTES_PER_MEMBER && kept.len() + 1 < GRANTS_PER_MEMBER {
            kept.insert(0, visit.id);
        } else {
            grants::end(tx, &visit)?;
        }
    }
    member.grants = kept;
    Ok(())
}
