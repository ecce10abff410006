//! The members of shared folders, and their visits.

use keystead_protocol::{
    Action, Capabilities, Capability, Digest, Grant, MAX_CAPABILITIES, PublicKey, StoragePath, Timestamp,
    api::{ActivityKind, Membership, Page, Role},
};

use super::{
    Paging,
    access::Manager,
    accounts, activity, grants, leading_key, nonces, page,
    sessions::{self, NewSession, Opened},
    shares, unowned,
};
use crate::{
    error::{Error, Result},
    store::{
        Span, Tx, key,
        records::{GrantRecord, Member, MemberFolder},
    },
};

const MAX_MEMBERS: u64 = 1_000;

/// How many apps of one member hold a grant at once. Members cannot crowd out the owner's own apps.
const GRANTS_PER_MEMBER: usize = 8;

/// What `role` allows in `path`, which must be a private folder.
pub(super) fn capability(path: &StoragePath, role: Role) -> Result<Capability> {
    if !path.is_private() || !path.is_folder() {
        return Err(Error::malformed("only a folder under /priv/ can be shared; its path ends in /"));
    }
    let actions: &[Action] =
        if role == Role::Writer { &[Action::Read, Action::Write] } else { &[Action::Read] };
    Ok(Capability::new(path.clone(), actions)?)
}

impl MemberFolder {
    fn is_live(&self, now: Timestamp) -> bool {
        self.device.is_none_or(|device| now < device.expires_at)
    }
}

fn load(tx: &Tx<'_>, owner: &PublicKey, member: &PublicKey) -> Result<Option<Member>> {
    let mut found = tx.get::<Member>(&key(owner, member.as_bytes()))?;
    if let Some(member) = &mut found {
        member.folders.retain(|folder| folder.is_live(tx.now));
    }
    Ok(found)
}

/// Whether `member` already holds all that `wanted` would give.
pub(super) fn holds(
    tx: &Tx<'_>,
    owner: &PublicKey,
    member: &PublicKey,
    wanted: &MemberFolder,
) -> Result<bool> {
    let suffices = |held: &MemberFolder| {
        held.path == wanted.path && (held.role == wanted.role || held.role == Role::Writer)
    };
    Ok(load(tx, owner, member)?.is_some_and(|member| member.folders.iter().any(suffices)))
}

/// Gives `member` a role in a folder, in place of any earlier one there.
pub(super) fn enrol(
    tx: &mut Tx<'_>,
    owner: &PublicKey,
    member: &PublicKey,
    folder: MemberFolder,
) -> Result<()> {
    remove_where(tx, owner, member, |held| held.path == folder.path)?;
    let mut record = match load(tx, owner, member)? {
        Some(record) => record,
        None if accounts::load(tx, owner)?.members >= MAX_MEMBERS => {
            return Err(Error::LimitReached("members"));
        }
        None => accounts::change(tx, owner, |account| account.members += 1).map(|()| Member::default())?,
    };
    if record.folders.len() >= MAX_CAPABILITIES {
        return Err(Error::LimitReached("folders for one member"));
    }
    activity::record(tx, owner, ActivityKind::MemberAdded, |row| {
        (row.app, row.member, row.device) =
            (Some(folder.path.to_string()), Some(*member), folder.device.map(|device| device.key));
    })?;
    record.folders.push(folder);
    tx.put(key(owner, member.as_bytes()), &record)
}

pub(crate) fn add(tx: &mut Tx<'_>, manager: &Manager, membership: &Membership) -> Result<()> {
    manager.require_holds(&capability(&membership.path, membership.role)?.into())?;
    let folder =
        MemberFolder { path: membership.path.clone(), role: membership.role, device: manager.grant().device };
    enrol(tx, manager.owner(), &membership.member, folder)
}

/// Removes `member` from the folder `path`, or from all.
pub(crate) fn remove(
    tx: &mut Tx<'_>,
    manager: &Manager,
    member: &PublicKey,
    path: Option<&StoragePath>,
) -> Result<()> {
    if !remove_where(tx, manager.owner(), member, |held| path.is_none_or(|path| held.path == *path))? {
        return Err(Error::NotFound("member"));
    }
    activity::record(tx, manager.owner(), ActivityKind::MemberRemoved, |row| {
        (row.app, row.member) = (path.map(StoragePath::to_string), Some(*member));
    })
}

pub(super) fn remove_added_by(tx: &mut Tx<'_>, owner: &PublicKey, device: &PublicKey) -> Result<()> {
    for (key, _) in tx.rows::<Member>(&Span::prefix(owner.as_bytes()), usize::MAX)? {
        remove_where(tx, owner, &leading_key(unowned(&key))?, |held| {
            held.device.is_some_and(|by| by.key == *device)
        })?;
    }
    Ok(())
}

/// Drops the folders that `doomed` picks, and with them the member's sessions. Returns whether any was.
fn remove_where(
    tx: &mut Tx<'_>,
    owner: &PublicKey,
    member: &PublicKey,
    doomed: impl Fn(&MemberFolder) -> bool,
) -> Result<bool> {
    let key = key(owner, member.as_bytes());
    let Some(mut record) = tx.get::<Member>(&key)?.filter(|record| record.folders.iter().any(&doomed)) else {
        return Ok(false);
    };
    record.folders.retain(|folder| !doomed(folder));
    for id in record.grants.drain(..) {
        grants::end_by_id(tx, owner, &id, |grant| grant.actor == *member)?;
    }
    if record.folders.is_empty() {
        tx.delete::<Member>(key);
        accounts::change(tx, owner, |account| account.members = account.members.saturating_sub(1))?;
    } else {
        tx.put(key, &record)?;
    }
    Ok(true)
}

pub(crate) fn list(tx: &Tx<'_>, manager: &Manager, paging: &Paging) -> Result<Page<Membership>> {
    page(tx, manager.owner(), paging, false, |key, record: Member| {
        let member = leading_key(key)?;
        let live = record.folders.into_iter().filter(|folder| folder.is_live(tx.now));
        Ok(live.map(move |folder| Membership::new(member, folder.path, folder.role)))
    })
}

/// Opens a member's session, for what both the member's roles and the member's own approval allow.
///
/// `grant` comes from a verified voucher; `invite` is the hash of an invite's secret to redeem first.
pub(crate) fn visit(
    tx: &mut Tx<'_>,
    here: &PublicKey,
    grant: &Grant,
    invite: Option<&Digest>,
    session: NewSession,
) -> Result<Opened> {
    let (owner, visitor) = (&grant.owner, &grant.actor);
    accounts::load(tx, owner)?;
    nonces::spend(tx, &grant.nonce)?;
    if let Some((homeserver, id)) = &grant.vouched_by
        && homeserver == here
        && grants::find(tx, visitor, id)?.is_none()
    {
        return Err(Error::GrantRevoked);
    }
    if let Some(invite) = invite {
        shares::join(tx, owner, visitor, invite)?;
    }
    let mut member = load(tx, owner, visitor)?.ok_or(Error::NotMember)?;
    let roles = member
        .folders
        .iter()
        .map(|folder| capability(&folder.path, folder.role))
        .collect::<Result<Vec<Capability>>>()?;
    let mut record = GrantRecord::of(grant, tx.now);
    record.capabilities = grant.capabilities.intersection(&Capabilities::new(roles)?)?;
    if record.capabilities.is_empty() {
        return Err(Error::NotMember);
    }
    let ceilings = member.folders.iter().filter_map(|folder| Some(folder.device?.expires_at));
    record.expires_at = ceilings.fold(record.expires_at, Ord::min);
    let record = match tx.get::<GrantRecord>(&record.key())? {
        Some(stored) if stored.credential != record.credential => return Err(Error::GrantRevoked),
        Some(stored) => GrantRecord { created_at: stored.created_at, sessions: stored.sessions, ..record },
        None => grants::add(tx, record)?,
    };
    member.grants.retain(|id| *id != record.id);
    member.grants.push(record.id.clone());
    if member.grants.len() > GRANTS_PER_MEMBER {
        grants::end_by_id(tx, owner, &member.grants.remove(0), |oldest| oldest.actor == *visitor)?;
    }
    tx.put(key(owner, visitor.as_bytes()), &member)?;
    sessions::open(tx, record, session)
}
