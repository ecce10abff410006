//! Who is calling, and the one decision on what they may do.

use std::cell::OnceCell;

use keystead_protocol::{Action, Capabilities, Digest, GrantKind, PublicKey, StoragePath, Timestamp};
use keystead_store::{Claim, Table};

use crate::{
    error::{Error, Result},
    records::{Account, Channel, GrantRecord, Revocation, Session},
    tx::{Tx, key},
};

const TOP_FOLDERS: [&str; 2] = ["/priv/", "/pub/"];

/// A file or folder in one account. The owner comes from the request's address, never from its caller.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Address {
    pub owner: PublicKey,
    pub path: StoragePath,
}

impl Address {
    pub fn key(&self) -> Vec<u8> {
        key(&self.owner, self.path.as_str())
    }

    /// Another path in the same account.
    pub fn at(&self, path: StoragePath) -> Self {
        Self { owner: self.owner, path }
    }

    /// The folder that has this name.
    pub fn as_folder(&self) -> Result<Self> {
        Ok(self.at(self.path.join("")?))
    }

    /// The file that has this name.
    pub(crate) fn as_file(&self) -> Result<Self> {
        Ok(self.at(self.path.as_str().trim_end_matches('/').parse()?))
    }

    /// The folder that it is in. The root is in itself.
    pub(crate) fn parent(&self) -> Result<Self> {
        let (above, _) = self.path.as_str().trim_end_matches('/').rsplit_once('/').unwrap_or_default();
        Ok(self.at(format!("{above}/").parse()?))
    }

    /// Whether it is one of the two folders that every account has.
    pub(crate) fn is_top(&self) -> bool {
        TOP_FOLDERS.contains(&self.path.as_str())
    }
}

/// What came with a request, already hashed, best first. The first that is live counts.
#[derive(Clone, Debug, Default)]
pub struct Credential(Vec<Presented>);

#[derive(Clone, Debug)]
struct Presented {
    proof: Evidence,
    /// Set for a ticket, which stands for its session only in reading this path.
    only: Option<StoragePath>,
}

#[derive(Clone, Debug)]
enum Evidence {
    /// With the account that it must be for, if it came under an account's name.
    Session(Digest, Channel, Option<PublicKey>),
    /// The key of a grant whose session was live when a transfer began.
    Grant(Vec<u8>),
}

impl Credential {
    /// Adds a secret with the hash `secret` that arrived by `channel`.
    pub fn and(mut self, secret: Digest, channel: Channel) -> Self {
        self.0.push(Presented { proof: Evidence::Session(secret, channel, None), only: None });
        self
    }

    /// Adds the secret of a cookie that is named after `user`. Another account's counts as unknown.
    pub fn and_cookie(mut self, secret: Digest, channel: Channel, user: PublicKey) -> Self {
        self.0.push(Presented { proof: Evidence::Session(secret, channel, Some(user)), only: None });
        self
    }

    /// Adds a genuine ticket for reading `path`, made in the session with the row key `session`.
    pub fn and_ticket(mut self, session: Digest, path: StoragePath) -> Self {
        self.0.push(Presented { proof: Evidence::Session(session, Channel::Bearer, None), only: Some(path) });
        self
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Fetches the rows that it names, together with `more`.
    pub fn prefetch(&self, tx: &Tx<'_>, more: impl IntoIterator<Item = (Table, Vec<u8>)>) -> Result<()> {
        let own = self.0.iter().map(|presented| match &presented.proof {
            Evidence::Session(secret, ..) => (Table::Sessions, secret.as_bytes().to_vec()),
            Evidence::Grant(key) => (Table::Grants, key.clone()),
        });
        Ok(tx.store.prefetch(own.chain(more))?)
    }
}

/// The holder of a live grant.
pub struct Caller {
    pub grant: GrantRecord,
    /// The hash of its session's secret.
    pub session: Option<Digest>,
    /// When that session ends.
    pub expires_at: Timestamp,
    only: Option<StoragePath>,
}

impl Caller {
    /// The same caller for as long as its grant lasts, so that a long transfer outlives a bearer's hour.
    pub fn for_transfer(&self) -> Credential {
        Credential(vec![Presented { proof: Evidence::Grant(self.grant.key()), only: self.only.clone() }])
    }
}

impl GrantRecord {
    /// Whether it has not expired, nor is a visit that has lost the grant that vouched for it.
    pub(crate) fn stands(&self, tx: &Tx<'_>) -> Result<bool> {
        let is_struck_off = || tx.has::<Revocation>(&key(&self.actor, self.id.as_str()));
        Ok(tx.now < self.expires_at && !(self.kind == GrantKind::Member && is_struck_off()?))
    }

    /// The key that signed for it: a device's, the owner's or a member's.
    pub fn signer(&self) -> PublicKey {
        self.device.map_or(self.actor, |device| device.key)
    }

    /// For its holder's writes, which take turns with those of the account's other keys.
    pub fn claim(&self) -> Claim {
        Claim::on(self.owner).by(self.signer())
    }
}

/// Finds the caller. Ending a grant deletes its rows, so this sees a revocation at once.
pub fn authenticate(tx: &Tx<'_>, credential: &Credential) -> Result<Caller> {
    for Presented { proof, only } in &credential.0 {
        let (grant_key, session, until) = match proof {
            Evidence::Grant(grant_key) => (grant_key.clone(), None, Timestamp::MAX),
            Evidence::Session(secret, channel, user) => match tx.get::<Session>(secret.as_bytes())? {
                Some(found) if found.channel == *channel && user.is_none_or(|user| user == found.owner) => {
                    (key(&found.owner, found.grant.as_str()), Some(*secret), found.expires_at)
                }
                _ => continue,
            },
        };
        if let Some(grant) = tx.get::<GrantRecord>(&grant_key)?
            && tx.now < until
            && grant.stands(tx)?
        {
            if grant.last_active_at < tx.now {
                tx.last_active.note(&grant.owner, &grant.id, tx.now);
            }
            return Ok(Caller {
                expires_at: until.min(grant.expires_at),
                grant,
                session,
                only: only.clone(),
            });
        }
    }
    Err(if credential.is_empty() { Error::Unauthenticated } else { Error::InvalidSession })
}

/// The right to do one action at one address. Only [`Access::permit`] and [`Permit::for_operator`] make one.
pub struct Permit<'a> {
    address: &'a Address,
    actor: Option<PublicKey>,
}

impl<'a> Permit<'a> {
    /// For the admin listener, which has checked the operator's secret.
    pub(crate) fn for_operator(address: &'a Address) -> Self {
        Self { address, actor: None }
    }

    pub fn address(&self) -> &'a Address {
        self.address
    }

    /// The member who acts, if it is not the owner.
    pub fn member(&self) -> Option<PublicKey> {
        self.actor.filter(|actor| *actor != self.address.owner)
    }
}

/// One credential in one operation. It is looked up once, and only if a decision needs it.
pub(crate) struct Access<'a> {
    credential: &'a Credential,
    caller: OnceCell<Caller>,
}

impl<'a> Access<'a> {
    pub(crate) fn of(credential: &'a Credential) -> Self {
        Self { credential, caller: OnceCell::new() }
    }

    pub(crate) fn caller(&self, tx: &Tx<'_>) -> Result<&Caller> {
        match self.caller.get() {
            Some(caller) => Ok(caller),
            None => authenticate(tx, self.credential).map(|caller| self.caller.get_or_init(|| caller)),
        }
    }

    /// Decides whether the caller may do `action` at `address`, and below it if that is a folder.
    ///
    /// Every read, listing, event and write, by every kind of credential, passes through here.
    pub(crate) fn permit<'b>(&self, tx: &Tx<'_>, address: &'b Address, action: Action) -> Result<Permit<'b>> {
        let path = &address.path;
        if path.is_public() && action == Action::Read {
            return Ok(Permit { address, actor: None });
        }
        if !path.is_public() && !path.is_private() {
            return Err(Error::OutsideStorage);
        }
        let Caller { grant, only, .. } = self.caller(tx)?;
        if grant.owner != address.owner {
            return Err(Error::WrongAccount);
        }
        let within_ticket = only.as_ref().is_none_or(|only| action == Action::Read && only == path);
        if !within_ticket || !grant.capabilities.allows(path, action) {
            let letter = if action == Action::Read { 'r' } else { 'w' };
            return Err(Error::MissingCapability { needed: format!("{path}:{letter}") });
        }
        if action != Action::Read {
            let account = Account::load(tx, &address.owner)?;
            account.require_not_moved()?;
            if account.quota.writable_paths.is_some_and(|all| !all.iter().any(|allowed| allowed.covers(path)))
            {
                return Err(Error::OutsideWritablePaths);
            }
        }
        Ok(Permit { address, actor: Some(grant.actor) })
    }

    /// Whether [`Self::permit`] would agree.
    pub(crate) fn allows(&self, tx: &Tx<'_>, address: &Address, action: Action) -> Result<bool> {
        match self.permit(tx, address, action) {
            Err(fault @ Error::Store(_)) => Err(fault),
            outcome => Ok(outcome.is_ok()),
        }
    }

    /// The paths in storage that the caller's capabilities name, if its grant is one of `owner`'s account.
    pub(crate) fn scopes(&self, tx: &Tx<'_>, owner: &PublicKey) -> Result<Option<Vec<StoragePath>>> {
        let Caller { grant, only, .. } = self.caller(tx)?;
        if grant.owner != *owner || only.is_some() {
            return Ok(None);
        }
        let mut scopes = Vec::new();
        for held in grant.capabilities.iter().filter(|held| held.has(Action::Read) || held.has(Action::Write))
        {
            match held.scope() {
                scope if scope.is_public() || scope.is_private() => scopes.push(scope.clone()),
                scope if *scope == StoragePath::root() => {
                    scopes.extend(TOP_FOLDERS.iter().flat_map(|top| top.parse()))
                }
                _ => {}
            }
        }
        Ok(Some(scopes))
    }
}

/// [`Access::permit`], for an operation that asks once.
pub fn permit<'a>(
    tx: &Tx<'_>,
    credential: &Credential,
    address: &'a Address,
    action: Action,
) -> Result<Permit<'a>> {
    Access::of(credential).permit(tx, address, action)
}

/// A caller who could write at an address when the request came. The write itself decides again.
#[derive(Clone)]
pub struct Writer {
    /// It lasts as long as the grant.
    pub credential: Credential,
    pub claim: Claim,
}

impl Writer {
    /// Refuses on a snapshot, which keeps strangers out of the account's queue.
    pub fn at(tx: &Tx<'_>, credential: &Credential, address: &Address) -> Result<Self> {
        if !credential.is_empty() {
            credential.prefetch(tx, std::iter::once_with(|| (Table::Accounts, key(&address.owner, []))))?;
        }
        let access = Access::of(credential);
        access.permit(tx, address, Action::Write)?;
        access
            .caller(tx)
            .map(|caller| Self { credential: caller.for_transfer(), claim: caller.grant.claim() })
    }
}

/// A caller who may manage the account.
pub struct Manager(GrantRecord);

impl Manager {
    pub fn of(tx: &Tx<'_>, credential: &Credential) -> Result<Self> {
        Self::admit(tx, credential, |grant| grant.manage)
    }

    fn admit(tx: &Tx<'_>, credential: &Credential, may: impl FnOnce(&GrantRecord) -> bool) -> Result<Self> {
        let Caller { grant, only, .. } = authenticate(tx, credential)?;
        if only.is_none() && may(&grant) { Ok(Self(grant)) } else { Err(Error::NotManager) }
    }

    pub fn grant(&self) -> &GrantRecord {
        &self.0
    }

    pub fn owner(&self) -> &PublicKey {
        &self.0.owner
    }

    pub fn require_root(&self, deed: &'static str) -> Result<()> {
        if self.0.is_root_manager() { Ok(()) } else { Err(Error::RootOnly(deed)) }
    }

    /// Nobody hands on more than they hold.
    pub fn require_holds(&self, capabilities: &Capabilities) -> Result<()> {
        match capabilities.first_beyond(&self.0.capabilities) {
            Some(capability) => Err(Error::BeyondMaker(capability.to_string())),
            None => Ok(()),
        }
    }
}

/// A caller who may list and revoke grants, which is less than a [`Manager`] may.
pub struct GrantKeeper(Manager);

impl GrantKeeper {
    /// For Pubky's routes, where a Pubky credential for `/:rw` is root. A native one is not.
    pub fn by_pubky_rules(tx: &Tx<'_>, credential: &Credential) -> Result<Self> {
        let is_pubky = |kind: GrantKind| matches!(kind, GrantKind::PubkyGrant | GrantKind::PubkyCookie);
        Manager::admit(tx, credential, |grant| {
            grant.manage || (is_pubky(grant.kind) && grant.capabilities.is_root())
        })
        .map(Self)
    }

    pub fn grant(&self) -> &GrantRecord {
        self.0.grant()
    }

    /// The same caller again, and never another of the credentials that came with the request.
    pub fn credential(&self) -> Credential {
        Credential(vec![Presented { proof: Evidence::Grant(self.grant().key()), only: None }])
    }
}

impl From<Manager> for GrantKeeper {
    fn from(manager: Manager) -> Self {
        Self(manager)
    }
}
