//! Invites to shared folders. Each is a grant whose one session is the secret in its link.

use std::time::Duration;

use keystead_protocol::{
    Action, Capabilities, Capability, Digest, GrantKind, PublicKey,
    api::{Page, Role, ShareInfo, ShareKind, ShareRequest},
};
use keystead_store::{Claim, Topic};

use crate::{
    access::{Credential, Manager, authenticate},
    error::{Error, Result},
    grants::{self, NewSession},
    members,
    paging::{Paging, page},
    records::{Channel, FileRecord, GrantRecord, MemberFolder, Share},
    tx::{Tx, key},
};

const DEFAULT_LIFE: Duration = Duration::from_secs(7 * 24 * 3600);

fn describe(grant: &GrantRecord, share: &Share) -> ShareInfo {
    let mut info =
        ShareInfo::new(grant.id.clone(), share.path.clone(), share.kind, share.role, grant.expires_at);
    info.uses_left = share.uses_left;
    info
}

pub fn create(
    tx: &mut Tx<'_>,
    manager: &Manager,
    request: &ShareRequest,
    life: Option<Duration>,
    secret: Digest,
) -> Result<ShareInfo> {
    let (path, kind, role) = (&request.path, request.kind, request.role.unwrap_or(Role::Reader));
    if kind == ShareKind::Read && role != Role::Reader {
        return Err(Error::malformed("a read link makes no members, so it cannot have the writer role"));
    }
    if request.uses == Some(0) {
        return Err(Error::malformed("uses must be at least 1"));
    }
    let reading = || Capability::new(path.clone(), &[Action::Read]).map(Capabilities::from);
    let is_one_file = kind == ShareKind::Read && path.is_private() && !path.is_folder();
    manager.require_holds(&if is_one_file { reading()? } else { members::capability(path, role)?.into() })?;
    // More likely than not, it is a folder without its slash.
    if is_one_file && !tx.has::<FileRecord>(&key(manager.owner(), path.as_str()))? {
        return Err(Error::malformed("there is no such file to share; a folder's path ends in /"));
    }
    let reads = if kind == ShareKind::Join { Capabilities::default() } else { reading()? };
    let expires_at = tx.now.plus(life.unwrap_or(DEFAULT_LIFE));
    let mut grant = GrantRecord::handed_on(
        manager,
        GrantKind::Share,
        path.to_string(),
        reads,
        &secret,
        tx.now,
        expires_at,
    );
    let share = Share {
        path: path.clone(),
        kind,
        role,
        uses_left: request.uses.or((kind == ShareKind::Join).then_some(1)),
    };
    let info = describe(&grant, &share);
    grant.share = Some(share);
    let grant = grants::add(tx, grant)?;
    grants::open_session(tx, grant, &NewSession { secret, channel: Channel::Link }).map(|_| info)
}

pub fn list(tx: &Tx<'_>, manager: &Manager, paging: &Paging) -> Result<Page<ShareInfo>> {
    page(tx, manager.owner(), paging, false, |_, grant: GrantRecord| {
        Ok(grant.share.as_ref().filter(|_| grant.is_live(tx.now)).map(|share| describe(&grant, share)))
    })
}

/// The live invite whose secret has the hash `secret`.
fn find(tx: &Tx<'_>, secret: &Digest) -> Result<Option<(GrantRecord, Share)>> {
    match authenticate(tx, &Credential::default().and(*secret, Channel::Link)) {
        Ok(caller) => Ok(caller.grant.share.clone().map(|share| (caller.grant, share))),
        Err(Error::InvalidSession) => Ok(None),
        Err(fault) => Err(fault),
    }
}

/// What the holder of a link to `owner`'s files may know of it, unless it has ended or is used up.
pub fn look_up(tx: &Tx<'_>, owner: &PublicKey, secret: &Digest) -> Result<Option<ShareInfo>> {
    let found = find(tx, secret)?.filter(|(grant, _)| grant.owner == *owner && grant.is_live(tx.now));
    Ok(found.map(|(grant, share)| describe(&grant, &share)))
}

/// If a request with this link must [`spend_read`], the claim for that. Refuses a link that is used up.
pub fn counted_read(tx: &Tx<'_>, secret: &Digest) -> Result<Option<Claim>> {
    match find(tx, secret)? {
        Some((_, Share { kind: ShareKind::Read, uses_left: Some(0), .. })) => Err(Error::InvalidSession),
        // The link's holders queue as one caller of their own.
        Some((grant, Share { kind: ShareKind::Read, uses_left: Some(_), .. })) => {
            Ok(Some(Claim::on(grant.owner).by(PublicKey::from_bytes(*grant.credential.as_bytes()))))
        }
        _ => Ok(None),
    }
}

/// Uses a read link once. A used-up link stays stored, so that its last request can finish.
pub fn spend_read(tx: &mut Tx<'_>, secret: &Digest) -> Result<()> {
    let (grant, share) =
        find(tx, secret)?.filter(|(grant, _)| grant.is_live(tx.now)).ok_or(Error::InvalidSession)?;
    spend(tx, grant, share)
}

/// Makes `member` a member. Repeating it, as after a lost reply, spends no second use.
pub(crate) fn join(tx: &mut Tx<'_>, owner: &PublicKey, member: &PublicKey, secret: &Digest) -> Result<()> {
    let found = find(tx, secret)?.filter(|(grant, _)| grant.owner == *owner);
    let (grant, share) = found.ok_or(Error::InviteInvalid)?;
    if share.kind == ShareKind::Read {
        return Err(Error::InviteOnlyReads);
    }
    let folder = MemberFolder { path: share.path.clone(), role: share.role, device: grant.device };
    if members::holds(tx, owner, member, &folder)? {
        return Ok(());
    }
    if !grant.is_live(tx.now) {
        return Err(Error::InviteUsed);
    }
    members::enrol(tx, owner, member, folder, Some(grant.id.clone()))?;
    spend(tx, grant, share)
}

fn spend(tx: &mut Tx<'_>, mut grant: GrantRecord, mut share: Share) -> Result<()> {
    share.uses_left = share.uses_left.map(|uses| uses.saturating_sub(1));
    if share.kind == ShareKind::Both && share.uses_left == Some(0) {
        grant.capabilities = Capabilities::default();
        tx.store.touch(Topic::Authority(grant.owner));
    }
    grant.share = Some(share);
    tx.put(grant.key(), &grant)
}
