//! An account's storage as a file manager expects it: one tree from `/` down, in which a name need not say
//! whether it is a file's or a folder's.
//!
//! The folders that lead to a caller's capabilities exist for that caller whether or not anything is stored in
//! them, and show only the way on. So they tell a caller nothing that its own grant does not.

mod changes;

use std::collections::BTreeSet;

use keystead_protocol::{Action, GrantKind, StoragePath};

pub use self::changes::{Relocation, delete, lock, make_folder, relocate, set_time};
use crate::{
    access::{Access, Address, Credential},
    error::{Error, Result},
    listing::{self, Listing, Node},
    records::{Account, FolderRecord},
    tx::Tx,
};

/// A file or folder that exists, at the address whose final slash says which.
#[derive(Clone, Debug)]
pub struct Found {
    pub address: Address,
    pub node: Node,
}

/// What has the name in `address`, for a caller who wants to do `action` there.
pub fn find(
    tx: &Tx<'_>,
    credential: &Credential,
    address: &Address,
    action: Action,
) -> Result<Option<Found>> {
    look(tx, &Access::of(credential), address, action)
}

fn look(tx: &Tx<'_>, access: &Access<'_>, address: &Address, action: Action) -> Result<Option<Found>> {
    if !address.path.is_folder()
        && access.allows(tx, address, action)?
        && let Some(file) = tx.get(&address.key())?
    {
        return Ok(Some(Found { address: address.clone(), node: Node::File(file) }));
    }
    if let Ok(folder) = address.as_folder() {
        let is_allowed = access.allows(tx, &folder, action)?;
        let row: Option<FolderRecord> = if is_allowed { tx.get(&folder.key())? } else { None };
        let exists = match is_allowed {
            true => row.is_some() || folder_exists(tx, access, &folder)?,
            false => action == Action::Read && is_on_the_way(tx, access, &folder)?,
        };
        if exists {
            return Ok(Some(Found { address: folder, node: Node::Folder(row) }));
        }
    }
    access.permit(tx, address, action).map(|_| None)
}

/// Whether `folder` is the root of the caller's account, is one of its scopes, or leads to one.
fn is_on_the_way(tx: &Tx<'_>, access: &Access<'_>, folder: &Address) -> Result<bool> {
    let Some(scopes) = access.scopes(tx, &folder.owner)? else { return Ok(false) };
    Ok(folder.path == StoragePath::root() || scopes.iter().any(|scope| folder.path.covers(scope)))
}

/// For a folder that the caller has a right to, or to something directly in it.
fn folder_exists(tx: &Tx<'_>, access: &Access<'_>, folder: &Address) -> Result<bool> {
    Ok(folder.is_top() || is_on_the_way(tx, access, folder)? || listing::is_in_use(tx, &folder.key())?)
}

/// For an address at which the caller may write.
pub(crate) fn require_parent(tx: &Tx<'_>, access: &Access<'_>, address: &Address) -> Result<()> {
    let parent = address.parent()?;
    if folder_exists(tx, access, &parent)? { Ok(()) } else { Err(Error::NoParent(parent.path.to_string())) }
}

/// Up to `limit` of the files and folders directly in `folder`, and whether more follow.
pub fn children(
    tx: &Tx<'_>,
    credential: &Credential,
    folder: &Address,
    after: Option<&StoragePath>,
    limit: usize,
) -> Result<(Vec<Found>, bool)> {
    let (access, mut found) = (Access::of(credential), Vec::new());
    if let Some(steps) = way_on(tx, &access, folder)? {
        for step in steps.into_iter().map(|path| folder.at(path)) {
            if step.path.is_folder() || access.allows(tx, &step, Action::Read)? {
                found.extend(look(tx, &access, &step, Action::Read)?.filter(|it| it.address == step));
            }
        }
        return Ok((found, false));
    }
    let after = after.map(StoragePath::to_string);
    let listing = Listing { after, limit, reverse: false, shallow: true, folders: true };
    let more = listing::list(tx, credential, folder, &listing, |path, row| {
        found.push(Found { address: folder.at(path.parse()?), node: Node::decode(path, row)? });
        Ok(())
    })?;
    Ok((found, more))
}

/// The next steps towards the caller's scopes, if `folder` only leads there. That also holds in `/pub/`, which
/// anyone may list: a tool that was given one folder would otherwise sync its neighbours.
fn way_on(tx: &Tx<'_>, access: &Access<'_>, folder: &Address) -> Result<Option<BTreeSet<StoragePath>>> {
    let Some(scopes) = access.scopes(tx, &folder.owner)? else { return Ok(None) };
    let below = scopes.iter().filter_map(|scope| scope.as_str().strip_prefix(folder.path.as_str()));
    let names = below.filter_map(|rest| rest.split_inclusive('/').next());
    let steps = names.map(|name| folder.path.join(name)).collect::<Result<BTreeSet<_>, _>>()?;
    let is_given = access.caller(tx)?.grant.capabilities.allows(&folder.path, Action::Read);
    Ok((folder.path == StoragePath::root() || !(is_given || steps.is_empty())).then_some(steps))
}

/// How full an account is.
#[derive(Clone, Copy)]
pub struct Usage {
    pub used: u64,
    /// `None` if it has no limit.
    pub available: Option<u64>,
}

/// The account's usage, for a manager or a machine token that writes. It gives away the time and size of
/// private writes, so apps, readers and guests are not told.
pub fn usage(tx: &Tx<'_>, credential: &Credential, address: &Address) -> Result<Option<Usage>> {
    let access = Access::of(credential);
    let grant = &access.caller(tx)?.grant;
    let is_drive =
        grant.kind == GrantKind::Token && grant.capabilities.iter().any(|it| it.has(Action::Write));
    if grant.owner != address.owner || !(grant.manage || is_drive) {
        return Ok(None);
    }
    let account = Account::load(tx, &address.owner)?;
    let (used, quota) = (account.used_bytes, account.quota_bytes(tx.limits));
    Ok(Some(Usage { used, available: (quota != u64::MAX).then(|| quota.saturating_sub(used)) }))
}
