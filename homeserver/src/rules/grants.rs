//! Adding, listing and ending grants of every kind.

use std::time::Duration;

use keystead_protocol::{
    Capabilities, Digest, Grant, GrantId, GrantKind, MandateSubject, PublicKey, Timestamp,
    api::{ActivityKind, GrantInfo, Page},
};

use super::{
    Paging,
    access::{GrantKeeper, Manager},
    accounts, activity, page,
    sessions::{self, NewSession},
};
use crate::{
    error::{Error, Result},
    store::{
        Record, Span, Topic, Tx, key,
        records::{Channel, Delegation, GrantRecord, Revocation, Session},
    },
};

const HOUR: Duration = Duration::from_secs(3600);
const DAY: Duration = Duration::from_secs(24 * 3600);
const DEFAULT_TOKEN_LIFE: Duration = Duration::from_secs(30 * 24 * 3600);

/// Grants beyond the limit that only managers get, so that a full account can still be tidied. The root
/// key gets twice as many, so that a stolen device cannot lock it out.
const MANAGER_HEADROOM: u64 = 100;

/// How many revocations an account may have on record for each grant that it may hold.
const REVOCATIONS_PER_GRANT: u64 = 10;

impl GrantRecord {
    pub(super) fn of(grant: &Grant, now: Timestamp) -> Self {
        Self {
            owner: grant.owner,
            id: grant.id.clone(),
            kind: grant.kind,
            actor: grant.actor,
            app: grant.app.clone(),
            capabilities: grant.capabilities.clone(),
            manage: grant.manage,
            client_key: grant.client_key,
            credential: grant.credential,
            issued_at: grant.issued_at,
            created_at: now,
            expires_at: if grant.manage { grant.expires_at.min(now.plus(DAY)) } else { grant.expires_at },
            last_active_at: now,
            device: grant
                .device
                .as_ref()
                .map(|device| Delegation { key: device.device, expires_at: device.expires_at }),
            mandates: grant.mandates.clone(),
            share: None,
            sessions: Vec::new(),
        }
    }

    /// A grant that `manager` hands to whoever holds the secret with the hash `secret`.
    pub(super) fn handed_on(
        manager: &Manager,
        kind: GrantKind,
        name: String,
        capabilities: Capabilities,
        secret: &Digest,
        now: Timestamp,
        expires_at: Timestamp,
    ) -> Self {
        let maker = manager.grant();
        // Hashed again, since ids are shown and the secret's own hash is the key of its session.
        let credential = Digest::of(secret.as_bytes());
        Self {
            id: GrantId::of(&credential),
            kind,
            app: name,
            capabilities,
            manage: false,
            client_key: None,
            credential,
            issued_at: now,
            created_at: now,
            expires_at: maker.device.map_or(expires_at, |device| expires_at.min(device.expires_at)),
            last_active_at: now,
            mandates: Vec::new(),
            share: None,
            sessions: Vec::new(),
            owner: maker.owner,
            actor: maker.owner,
            device: maker.device,
        }
    }

    pub(crate) fn key(&self) -> Vec<u8> {
        key(&self.owner, self.id.as_str())
    }

    pub(crate) fn device_key(&self) -> Option<PublicKey> {
        self.device.map(|device| device.key)
    }

    pub(crate) fn is_root_manager(&self) -> bool {
        self.manage && self.device.is_none()
    }

    pub(crate) fn is_live(&self, now: Timestamp) -> bool {
        now < self.expires_at && self.share.as_ref().is_none_or(|share| share.uses_left != Some(0))
    }

    pub(crate) fn describe(&self, tx: &Tx<'_>, caller: &GrantId) -> GrantInfo {
        let mut info = GrantInfo::new(
            self.id.clone(),
            self.kind,
            self.app.clone(),
            self.capabilities.clone(),
            self.created_at,
            self.expires_at,
        );
        info.manage = self.manage;
        info.current = self.id == *caller;
        info.last_active_at = tx.last_active().get(&self.owner, &self.id).max(Some(self.last_active_at));
        info.device = self.device_key();
        info.member = (self.kind == GrantKind::Member).then_some(self.actor);
        for mandate in &self.mandates {
            match &mandate.unverified().subject {
                MandateSubject::Service(service) => info.services.push(service.clone()),
                MandateSubject::Folders(shared) => info.shared.push(shared.clone()),
                _ => {}
            }
        }
        info
    }
}

/// A grant that has neither ended nor expired.
pub(crate) fn find(tx: &Tx<'_>, owner: &PublicKey, id: &GrantId) -> Result<Option<GrantRecord>> {
    Ok(tx.get::<GrantRecord>(&key(owner, id.as_str()))?.filter(|grant| tx.now < grant.expires_at))
}

/// Counts and logs a new grant. Opening its first session saves it.
pub(super) fn add(tx: &mut Tx<'_>, grant: GrantRecord) -> Result<GrantRecord> {
    let limit = tx.limits().max_grants;
    let headroom = MANAGER_HEADROOM * (u64::from(grant.manage) + u64::from(grant.is_root_manager()));
    accounts::change(tx, &grant.owner, |account| {
        account.grants += 1;
        if account.grants > limit.saturating_add(headroom) {
            Err(Error::LimitReached("live grants"))
        } else if !grant.manage && account.revocations >= limit.saturating_mul(REVOCATIONS_PER_GRANT) {
            Err(Error::LimitReached("revoked grants that have not yet expired"))
        } else {
            Ok(())
        }
    })??;
    if grant.kind != GrantKind::Member {
        note(tx, &grant, if grant.manage { ActivityKind::Managed } else { ActivityKind::Granted })?;
    }
    Ok(grant)
}

pub(crate) fn note(tx: &mut Tx<'_>, grant: &GrantRecord, kind: ActivityKind) -> Result<()> {
    activity::record(tx, &grant.owner, kind, |row| {
        (row.app, row.grant, row.device) =
            (Some(grant.app.clone()), Some(grant.id.clone()), grant.device_key());
        row.member = (grant.kind == GrantKind::Member).then_some(grant.actor);
    })
}

/// Makes a machine token, whose secret has the hash `secret`.
pub(crate) fn create_token(
    tx: &mut Tx<'_>,
    manager: &Manager,
    name: String,
    capabilities: Capabilities,
    life: Option<Duration>,
    secret: Digest,
) -> Result<GrantInfo> {
    manager.require_holds(&capabilities)?;
    let expires_at = tx.now.plus(life.unwrap_or(DEFAULT_TOKEN_LIFE));
    let grant = add(
        tx,
        GrantRecord::handed_on(manager, GrantKind::Token, name, capabilities, &secret, tx.now, expires_at),
    )?;
    let opened = sessions::open(tx, grant, NewSession { secret, channel: Channel::Bearer })?;
    Ok(opened.grant.describe(tx, &manager.grant().id))
}

pub(crate) fn list(tx: &Tx<'_>, keeper: &GrantKeeper, paging: &Paging) -> Result<Page<GrantInfo>> {
    let own = keeper.grant();
    page(tx, &own.owner, paging, false, |_, grant: GrantRecord| {
        Ok(grant.is_live(tx.now).then(|| grant.describe(tx, &own.id)))
    })
}

/// Revokes one of the keeper's own account's grants. No id can reach another account.
pub(crate) fn revoke(tx: &mut Tx<'_>, keeper: &GrantKeeper, id: &GrantId) -> Result<()> {
    let own = keeper.grant();
    let grant = find(tx, &own.owner, id)?.ok_or(Error::NotFound("grant"))?;
    if grant.kind == GrantKind::Member {
        return Err(Error::malformed(
            "that is a member's session, and they could open another; remove the member",
        ));
    }
    if grant.is_root_manager() && !own.is_root_manager() {
        return Err(Error::RootOnly("revoke the root key's own session"));
    }
    end(tx, &grant)?;
    note(tx, &grant, ActivityKind::Revoked)
}

/// Ends each of `owner`'s grants that `doomed` picks. Returns how many.
pub(crate) fn end_all(
    tx: &mut Tx<'_>,
    owner: &PublicKey,
    doomed: impl Fn(&GrantRecord) -> bool,
) -> Result<usize> {
    let mut ids: Vec<GrantId> = Vec::new();
    tx.scan(GrantRecord::TABLE, &Span::prefix(owner.as_bytes()), usize::MAX, |_, value| {
        ids.extend(Some(GrantRecord::decode(value)?).filter(&doomed).map(|grant| grant.id));
        Ok(true)
    })?;
    ids.iter().try_for_each(|id| end_by_id(tx, owner, id, |_| true)).map(|()| ids.len())
}

pub(super) fn end_by_id(
    tx: &mut Tx<'_>,
    owner: &PublicKey,
    id: &GrantId,
    doomed: impl FnOnce(&GrantRecord) -> bool,
) -> Result<()> {
    tx.get::<GrantRecord>(&key(owner, id.as_str()))?.filter(doomed).map_or(Ok(()), |grant| end(tx, &grant))
}

/// Deletes a stored grant and its sessions, and wakes whatever it holds open.
pub(crate) fn end(tx: &mut Tx<'_>, grant: &GrantRecord) -> Result<()> {
    tx.delete::<GrantRecord>(grant.key());
    for session in &grant.sessions {
        tx.delete::<Session>(session.as_bytes());
    }
    tx.touch(Topic::Authority(grant.owner));
    // For as long as its credential could be presented again, with a margin for clocks.
    let presentable_until = match grant.kind {
        GrantKind::App => Some(grant.issued_at),
        GrantKind::PubkyGrant => Some(grant.expires_at),
        _ => None,
    };
    let keep_until = presentable_until.map(|until| until.plus(HOUR)).filter(|until| tx.now < *until);
    if let Some(keep_until) = keep_until {
        tx.put(grant.key(), &Revocation { keep_until, client_key: grant.client_key })?;
    }
    accounts::change(tx, &grant.owner, |account| {
        account.grants = account.grants.saturating_sub(1);
        account.revocations += u64::from(keep_until.is_some());
    })?;
    // Sessions in folders that are shared on this same homeserver end now, not when their voucher does.
    for mandate in &grant.mandates {
        if let MandateSubject::Folders(shared) = &mandate.unverified().subject {
            let credential = mandate.digest();
            end_by_id(tx, &shared.owner, &GrantId::of(&credential), |visit| visit.credential == credential)?;
        }
    }
    Ok(())
}
