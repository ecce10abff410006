//! Adding, listing and ending grants of every kind, and their sessions.

use std::time::Duration;

use keystead_protocol::{
    Capabilities, Digest, Grant, GrantId, GrantKind, MandateSubject, PublicKey, Timestamp,
    api::{ActivityKind, GrantInfo, Page},
};
use keystead_store::{Span, Table, Topic};

use crate::{
    access::{GrantKeeper, Manager},
    activity,
    error::{Error, Result},
    paging::{Paging, page},
    records::{Account, Channel, Delegation, GrantRecord, Record, Revocation, Session},
    tx::{Tx, key},
};

const HOUR: Duration = Duration::from_secs(3600);
const DAY: Duration = Duration::from_secs(24 * 3600);
const DEFAULT_TOKEN_LIFE: Duration = Duration::from_secs(30 * 24 * 3600);

/// Grants beyond the limit that only managers get, so that a full account can still be tidied. The root
/// key gets twice as many, so that a stolen device cannot lock it out.
const MANAGER_HEADROOM: u64 = 100;

/// How many revocations an account may have on record for each grant that it may hold.
const REVOCATIONS_PER_GRANT: u64 = 10;

const BEARER_LIFE: Duration = Duration::from_secs(3600);

/// Enough for many tabs; past it the oldest session goes, and its holder renews.
const SESSIONS_PER_GRANT: usize = 16;

/// A session to open. Its secret stays with the route.
#[derive(Clone, Debug)]
pub struct NewSession {
    pub secret: Digest,
    pub channel: Channel,
}

/// A session that was opened.
pub struct Opened {
    pub grant: GrantRecord,
    pub at: Timestamp,
    pub expires_at: Timestamp,
}

impl GrantRecord {
    pub(crate) fn of(grant: &Grant, now: Timestamp) -> Self {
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
            is_routine: grant.is_authenticators_own && !grant.manage && grant.expires_at <= now.plus(DAY),
        }
    }

    /// A grant that `manager` hands to whoever holds the secret with the hash `secret`.
    pub(crate) fn handed_on(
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
            is_routine: false,
            owner: maker.owner,
            actor: maker.owner,
            device: maker.device,
        }
    }

    pub fn key(&self) -> Vec<u8> {
        key(&self.owner, self.id.as_str())
    }

    pub fn device_key(&self) -> Option<PublicKey> {
        self.device.map(|device| device.key)
    }

    pub fn is_root_manager(&self) -> bool {
        self.manage && self.device.is_none()
    }

    /// Whether its start and its holder's signing out are worth a row in the owner's activity.
    pub(crate) fn is_logged(&self) -> bool {
        self.kind != GrantKind::Member && !self.is_routine
    }

    pub fn is_live(&self, now: Timestamp) -> bool {
        now < self.expires_at && self.share.as_ref().is_none_or(|share| share.uses_left != Some(0))
    }

    pub fn describe(&self, tx: &Tx<'_>, caller: &GrantId) -> GrantInfo {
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
        info.last_active_at = tx.last_active.get(&self.owner, &self.id).max(Some(self.last_active_at));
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
pub(crate) fn add(tx: &mut Tx<'_>, grant: GrantRecord) -> Result<GrantRecord> {
    let (limit, mut account) = (tx.limits.max_grants, Account::load(tx, &grant.owner)?);
    let headroom = MANAGER_HEADROOM * (u64::from(grant.manage) + u64::from(grant.is_root_manager()));
    account.grants += 1;
    let (all, revocations) = (account.grants, account.revocations);
    let tally = account.tally(tx, &grant.owner)?;
    // Members have a bound of their own, and take nothing from the owner's.
    if grant.kind == GrantKind::Member {
        tally.visits += 1;
    } else if all.saturating_sub(tally.visits) > limit.saturating_add(headroom) {
        return Err(Error::LimitReached("live grants"));
    } else if !grant.manage && revocations >= limit.saturating_mul(REVOCATIONS_PER_GRANT) {
        return Err(Error::LimitReached("revoked grants that have not yet expired"));
    }
    tx.put(grant.owner.as_bytes(), &account)?;
    if grant.is_logged() {
        note(tx, &grant, if grant.manage { ActivityKind::Managed } else { ActivityKind::Granted })?;
    }
    Ok(grant)
}

/// Adds a session to `grant`, and saves both.
pub(crate) fn open_session(tx: &mut Tx<'_>, mut grant: GrantRecord, session: &NewSession) -> Result<Opened> {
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
        tx.delete::<Session>(grant.sessions.remove(0).as_bytes())?;
        tx.store.touch(Topic::Authority(grant.owner));
    }
    grant.sessions.push(session.secret);
    grant.last_active_at = tx.now;
    let record =
        Session { owner: grant.owner, grant: grant.id.clone(), expires_at, channel: session.channel.clone() };
    tx.put(session.secret.as_bytes(), &record)?;
    tx.put(grant.key(), &grant)?;
    Ok(Opened { grant, at: tx.now, expires_at })
}

pub(crate) fn note(tx: &mut Tx<'_>, grant: &GrantRecord, kind: ActivityKind) -> Result<()> {
    activity::record(tx, &grant.owner, kind, |row| {
        (row.app, row.grant, row.device) =
            (Some(grant.app.clone()), Some(grant.id.clone()), grant.device_key());
        row.member = (grant.kind == GrantKind::Member).then_some(grant.actor);
    })
}

/// Makes a machine token, whose secret has the hash `secret`.
pub fn create_token(
    tx: &mut Tx<'_>,
    manager: &Manager,
    name: &str,
    capabilities: &Capabilities,
    life: Option<Duration>,
    secret: Digest,
) -> Result<GrantInfo> {
    manager.require_holds(capabilities)?;
    let expires_at = tx.now.plus(life.unwrap_or(DEFAULT_TOKEN_LIFE));
    let grant = add(
        tx,
        GrantRecord::handed_on(
            manager,
            GrantKind::Token,
            name.to_owned(),
            capabilities.clone(),
            &secret,
            tx.now,
            expires_at,
        ),
    )?;
    let opened = open_session(tx, grant, &NewSession { secret, channel: Channel::Bearer })?;
    Ok(opened.grant.describe(tx, &manager.grant().id))
}

pub fn list(tx: &Tx<'_>, keeper: &GrantKeeper, paging: &Paging) -> Result<Page<GrantInfo>> {
    let own = keeper.grant();
    page(tx, &own.owner, paging, false, |_, grant: GrantRecord| {
        Ok((grant.is_live(tx.now) && grant.stands(tx)?).then(|| grant.describe(tx, &own.id)))
    })
}

/// Revokes one of the keeper's own account's grants. No id can reach another account.
pub fn revoke(tx: &mut Tx<'_>, keeper: &GrantKeeper, id: &GrantId) -> Result<()> {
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

/// Ends each of `owner`'s grants that `picks` returns true for. Returns how many.
pub(crate) fn end_all(
    tx: &mut Tx<'_>,
    owner: &PublicKey,
    picks: impl Fn(&GrantRecord) -> bool,
) -> Result<usize> {
    let mut ids: Vec<GrantId> = Vec::new();
    tx.scan(Table::Grants, &Span::prefix(owner.as_bytes()), usize::MAX, |_, value| {
        ids.extend(Some(GrantRecord::decode(value)?).filter(&picks).map(|grant| grant.id));
        Ok(true)
    })?;
    ids.iter().try_for_each(|id| end_by_id(tx, owner, id, |_| true)).map(|()| ids.len())
}

pub(crate) fn end_by_id(
    tx: &mut Tx<'_>,
    owner: &PublicKey,
    id: &GrantId,
    picks: impl FnOnce(&GrantRecord) -> bool,
) -> Result<()> {
    tx.get::<GrantRecord>(&key(owner, id.as_str()))?.filter(picks).map_or(Ok(()), |grant| end(tx, &grant))
}

/// Deletes a stored grant and its sessions, and wakes whatever it holds open.
pub(crate) fn end(tx: &mut Tx<'_>, grant: &GrantRecord) -> Result<()> {
    tx.delete::<GrantRecord>(grant.key())?;
    for session in &grant.sessions {
        tx.delete::<Session>(session.as_bytes())?;
    }
    tx.store.touch(Topic::Authority(grant.owner));
    // For as long as its credential could be presented again, with a margin for clocks.
    let presentable_until = match grant.kind {
        GrantKind::App => Some(grant.issued_at),
        GrantKind::PubkyGrant => Some(grant.expires_at),
        _ => None,
    };
    let mut revocations: u64 = 0;
    if let Some(keep_until) = presentable_until.map(|until| until.plus(HOUR)).filter(|until| tx.now < *until)
    {
        tx.put(grant.key(), &Revocation { keep_until, client_key: grant.client_key })?;
        revocations += 1;
    }
    // Its visits on this same homeserver end now, and not when their vouchers do. They are struck off in the
    // member's own account, so that neither account ever waits for the other.
    for mandate in &grant.mandates {
        let visit = key(&grant.owner, GrantId::of(&mandate.digest()).as_str());
        if let MandateSubject::Folders(shared) = &mandate.unverified().subject
            && tx.has::<Account>(shared.owner.as_bytes())?
            && !tx.has::<Revocation>(&visit)?
        {
            tx.put(visit, &Revocation { keep_until: tx.now.plus(HOUR), client_key: None })?;
            tx.store.touch(Topic::Authority(shared.owner));
            revocations += 1;
        }
    }
    Account::change(tx, &grant.owner, |account| {
        account.grants = account.grants.saturating_sub(1);
        account.revocations += revocations;
        if let Some(tally) = account.tally.as_mut().filter(|_| grant.kind == GrantKind::Member) {
            tally.visits = tally.visits.saturating_sub(1);
        }
    })
}
