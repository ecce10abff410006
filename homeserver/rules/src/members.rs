//! The members of shared folders.

use keystead_protocol::{
    Action, Capability, GrantId, MAX_CAPABILITIES, PublicKey, StoragePath, Timestamp,
    api::{ActivityKind, Membership, Page, Role},
};
use keystead_store::Span;

use crate::{
    access::Manager,
    activity,
    error::{Error, Result},
    grants,
    paging::{Paging, page},
    records::{Account, Member, MemberFolder},
    tx::{Tx, key, leading_key, unowned},
};

const MAX_MEMBERS: u64 = 1_000;

/// Further members that only a manager can add, so that a link's crowd cannot shut the owner's own choice out.
const MANAGER_HEADROOM: u64 = 100;

/// What `role` allows in `path`, which must be a private folder.
pub(crate) fn capability(path: &StoragePath, role: Role) -> Result<Capability> {
    if !path.is_private() || !path.is_folder() {
        return Err(Error::malformed(
            "expected a folder under /priv/, whose path ends in /; only a read link can name a file",
        ));
    }
    let actions: &[Action] =
        if role == Role::Writer { &[Action::Read, Action::Write] } else { &[Action::Read] };
    Ok(Capability::new(path.clone(), actions)?)
}

impl MemberFolder {
    fn is_live(&self, now: Timestamp) -> bool {
        self.device.is_none_or(|device| now < device.expires_at)
    }

    /// Whether it gives all that `other` does, for as long as that would.
    fn includes(&self, other: &Self) -> bool {
        let outlasts = self.device.is_none_or(|own| {
            other.device.is_some_and(|other| own.key == other.key && own.expires_at >= other.expires_at)
        });
        self.path == other.path && (self.role == other.role || self.role == Role::Writer) && outlasts
    }
}

pub(crate) fn load(tx: &Tx<'_>, owner: &PublicKey, member: &PublicKey) -> Result<Option<Member>> {
    let mut found = tx.get::<Member>(&key(owner, member.as_bytes()))?;
    if let Some(member) = &mut found {
        member.folders.retain(|folder| folder.is_live(tx.now));
    }
    Ok(found)
}

/// Whether `member` already holds all that `wanted` would give.
pub(crate) fn holds(
    tx: &Tx<'_>,
    owner: &PublicKey,
    member: &PublicKey,
    wanted: &MemberFolder,
) -> Result<bool> {
    Ok(load(tx, owner, member)?.is_some_and(|member| member.folders.iter().any(|held| held.includes(wanted))))
}

/// Gives `member` a role in a folder, by the `invite` with that id if any, and takes none away.
pub(crate) fn enrol(
    tx: &mut Tx<'_>,
    owner: &PublicKey,
    member: &PublicKey,
    folder: MemberFolder,
    invite: Option<GrantId>,
) -> Result<()> {
    let limit = MAX_MEMBERS + if invite.is_some() { 0 } else { MANAGER_HEADROOM };
    let mut record = match load(tx, owner, member)? {
        Some(record) => record,
        None if Account::load(tx, owner)?.members >= limit => {
            return Err(Error::LimitReached("members"));
        }
        None => Account::change(tx, owner, |account| account.members += 1).map(|()| Member::default())?,
    };
    record.folders.retain(|held| !folder.includes(held));
    let is_new = !record.folders.iter().any(|held| held.includes(&folder));
    if is_new && record.folders.len() >= MAX_CAPABILITIES {
        return Err(Error::LimitReached("folders for one member"));
    }
    activity::record(tx, owner, ActivityKind::MemberAdded, |row| {
        (row.app, row.member, row.device) =
            (Some(folder.path.to_string()), Some(*member), folder.device.map(|device| device.key));
        row.grant = invite;
    })?;
    record.folders.extend(is_new.then_some(folder));
    tx.put(key(owner, member.as_bytes()), &record)
}

/// Gives a member a role in a folder, in place of a higher one there. Other keys' reasons for it stay.
pub fn add(tx: &mut Tx<'_>, manager: &Manager, membership: &Membership) -> Result<()> {
    manager.require_holds(&capability(&membership.path, membership.role)?.into())?;
    let folder =
        MemberFolder { path: membership.path.clone(), role: membership.role, device: manager.grant().device };
    let lowered = |held: &MemberFolder| {
        let role = if folder.role == Role::Reader { Role::Reader } else { held.role };
        Some(MemberFolder { role, ..held.clone() })
    };
    replace_where(tx, manager.owner(), &membership.member, |held| held.path == folder.path, lowered)?;
    enrol(tx, manager.owner(), &membership.member, folder, None)
}

/// Removes `member` from the folder `path`, or from all.
pub fn remove(
    tx: &mut Tx<'_>,
    manager: &Manager,
    member: &PublicKey,
    path: Option<&StoragePath>,
) -> Result<()> {
    if !replace_where(
        tx,
        manager.owner(),
        member,
        |held| path.is_none_or(|path| held.path == *path),
        |_| None,
    )? {
        return Err(Error::NotFound("member"));
    }
    activity::record(tx, manager.owner(), ActivityKind::MemberRemoved, |row| {
        (row.app, row.member) = (path.map(StoragePath::to_string), Some(*member));
    })
}

pub(crate) fn remove_added_by(tx: &mut Tx<'_>, owner: &PublicKey, device: &PublicKey) -> Result<()> {
    for (key, _) in tx.rows::<Member>(&Span::prefix(owner.as_bytes()), usize::MAX)? {
        let is_by_device = |held: &MemberFolder| held.device.is_some_and(|by| by.key == *device);
        replace_where(tx, owner, &leading_key(unowned(&key))?, is_by_device, |_| None)?;
    }
    Ok(())
}

/// Replaces or drops the folders that `picks` returns true for, and ends the member's sessions if there is any.
/// Returns whether there was.
fn replace_where(
    tx: &mut Tx<'_>,
    owner: &PublicKey,
    member: &PublicKey,
    picks: impl Fn(&MemberFolder) -> bool,
    replacement: impl Fn(&MemberFolder) -> Option<MemberFolder>,
) -> Result<bool> {
    let key = key(owner, member.as_bytes());
    let Some(mut record) = tx.get::<Member>(&key)?.filter(|record| record.folders.iter().any(&picks)) else {
        return Ok(false);
    };
    let edit = |held: MemberFolder| if picks(&held) { replacement(&held) } else { Some(held) };
    record.folders = record.folders.into_iter().filter_map(edit).collect();
    for id in record.grants.drain(..) {
        grants::end_by_id(tx, owner, &id, |grant| grant.actor == *member)?;
    }
    if record.folders.is_empty() {
        tx.delete::<Member>(key)?;
        Account::change(tx, owner, |account| account.members = account.members.saturating_sub(1))?;
    } else {
        tx.put(key, &record)?;
    }
    Ok(true)
}

pub fn list(tx: &Tx<'_>, manager: &Manager, paging: &Paging) -> Result<Page<Membership>> {
    page(tx, manager.owner(), paging, false, |key, record: Member| {
        let member = leading_key(key)?;
        let mut shown: Vec<Membership> = Vec::new();
        for folder in record.folders.into_iter().filter(|folder| folder.is_live(tx.now)) {
            match shown.iter_mut().find(|same| same.path == folder.path) {
                Some(same) if folder.role == Role::Writer => same.role = folder.role,
                Some(_) => {}
                None => shown.push(Membership::new(member, folder.path, folder.role)),
            }
        }
        Ok(shown)
    })
}
