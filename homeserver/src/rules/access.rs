//! Who is calling, and the one decision on what they may do.

use keystead_protocol::{Action, Capabilities, Digest, GrantKind, PublicKey, StoragePath, Timestamp};

use crate::{
    error::{Error, Result},
    store::{
        Tx, key,
        records::{Channel, GrantRecord, Session},
    },
};

/// A file or folder in one account. The owner comes from the request's address, never from its caller.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Address {
    pub(crate) owner: PublicKey,
    pub(crate) path: StoragePath,
}

impl Address {
    pub(crate) fn key(&self) -> Vec<u8> {
        key(&self.owner, self.path.as_str())
    }
}

/// What came with a request, already hashed, best first. The first that is live counts.
#[derive(Clone, Debug, Default)]
pub(crate) struct Credential(Vec<Presented>);

#[derive(Clone, Debug)]
struct Presented {
    proof: Evidence,
    /// Set for a ticket, which stands for its session only in reading this path.
    only: Option<StoragePath>,
}

#[derive(Clone, Debug)]
enum Evidence {
    Session(Digest, Channel),
    /// The key of a grant whose session was live when a transfer began.
    Grant(Vec<u8>),
}

impl Credential {
    /// Adds a secret with the hash `secret` that arrived by `channel`.
    pub(crate) fn and(mut self, secret: Digest, channel: Channel) -> Self {
        self.0.push(Presented { proof: Evidence::Session(secret, channel), only: None });
        self
    }

    /// Adds a genuine ticket for reading `path`, made in the session with the row key `session`.
    pub(crate) fn and_ticket(mut self, session: Digest, path: StoragePath) -> Self {
        self.0.push(Presented { proof: Evidence::Session(session, Channel::Bearer), only: Some(path) });
        self
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// The same caller for as long as its grant lasts, so that a long transfer outlives a bearer's hour.
    pub(crate) fn for_transfer(&self, tx: &Tx<'_>) -> Result<Self> {
        let Caller { grant, only, .. } = authenticate(tx, self)?;
        Ok(Self(vec![Presented { proof: Evidence::Grant(grant.key()), only }]))
    }
}

/// The holder of a live grant.
pub(crate) struct Caller {
    pub(crate) grant: GrantRecord,
    /// The hash of its session's secret.
    pub(crate) session: Option<Digest>,
    /// When that session ends.
    pub(crate) expires_at: Timestamp,
    only: Option<StoragePath>,
}

/// Finds the caller. Ending a grant deletes its rows, so this sees a revocation at once.
pub(crate) fn authenticate(tx: &Tx<'_>, credential: &Credential) -> Result<Caller> {
    for Presented { proof, only } in &credential.0 {
        let (grant_key, session, until) = match proof {
            Evidence::Grant(grant_key) => (grant_key.clone(), None, Timestamp::MAX),
            Evidence::Session(secret, channel) => match tx.get::<Session>(secret.as_bytes())? {
                Some(found) if found.channel == *channel => {
                    (key(&found.owner, found.grant.as_str()), Some(*secret), found.expires_at)
                }
                _ => continue,
            },
        };
        if let Some(grant) = tx.get::<GrantRecord>(&grant_key)?
            && tx.now < until.min(grant.expires_at)
        {
            if grant.last_active_at < tx.now {
                tx.note_active(&grant.owner, &grant.id);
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

/// Leave to do one action at one address. Only [`permit`] and [`Permit::for_operator`] make one.
pub(crate) struct Permit<'a> {
    address: &'a Address,
    actor: Option<PublicKey>,
}

impl<'a> Permit<'a> {
    /// For the admin listener, which has checked the operator's secret.
    pub(crate) fn for_operator(address: &'a Address) -> Self {
        Self { address, actor: None }
    }

    pub(crate) fn address(&self) -> &'a Address {
        self.address
    }

    /// The member who acts, if it is not the owner.
    pub(crate) fn member(&self) -> Option<PublicKey> {
        self.actor.filter(|actor| *actor != self.address.owner)
    }
}

/// Decides whether `credential` may do `action` at `address`, and below it if that is a folder.
///
/// Every read, listing, event and write, by every kind of credential, passes through here.
pub(crate) fn permit<'a>(
    tx: &Tx<'_>,
    credential: &Credential,
    address: &'a Address,
    action: Action,
) -> Result<Permit<'a>> {
    let path = &address.path;
    if path.is_public() && action == Action::Read {
        return Ok(Permit { address, actor: None });
    }
    if !path.is_public() && !path.is_private() {
        return Err(Error::OutsideStorage);
    }
    let Caller { grant, only, .. } = authenticate(tx, credential)?;
    if grant.owner != address.owner {
        return Err(Error::WrongAccount);
    }
    let within_ticket = only.is_none_or(|only| action == Action::Read && only == *path);
    if !within_ticket || !grant.capabilities.allows(path, action) {
        let letter = if action == Action::Read { 'r' } else { 'w' };
        return Err(Error::MissingCapability { needed: format!("{path}:{letter}") });
    }
    Ok(Permit { address, actor: Some(grant.actor) })
}

/// A caller who may manage the account.
pub(crate) struct Manager(GrantRecord);

impl Manager {
    pub(crate) fn of(tx: &Tx<'_>, credential: &Credential) -> Result<Self> {
        Self::admit(tx, credential, |grant| grant.manage)
    }

    fn admit(tx: &Tx<'_>, credential: &Credential, may: impl FnOnce(&GrantRecord) -> bool) -> Result<Self> {
        let Caller { grant, only, .. } = authenticate(tx, credential)?;
        if only.is_none() && may(&grant) { Ok(Self(grant)) } else { Err(Error::NotManager) }
    }

    pub(crate) fn grant(&self) -> &GrantRecord {
        &self.0
    }

    pub(crate) fn owner(&self) -> &PublicKey {
        &self.0.owner
    }

    pub(crate) fn require_root(&self, deed: &'static str) -> Result<()> {
        if self.0.is_root_manager() { Ok(()) } else { Err(Error::RootOnly(deed)) }
    }

    /// Nobody hands on more than they hold.
    pub(crate) fn require_holds(&self, capabilities: &Capabilities) -> Result<()> {
        match capabilities.first_beyond(&self.0.capabilities) {
            Some(capability) => Err(Error::BeyondMaker(capability.to_string())),
            None => Ok(()),
        }
    }
}

/// A caller who may list and revoke grants, which is less than a [`Manager`] may.
pub(crate) struct GrantKeeper(Manager);

impl GrantKeeper {
    /// For Pubky's routes, where a Pubky credential for `/:rw` is root. A native one is not.
    pub(crate) fn by_pubky_rules(tx: &Tx<'_>, credential: &Credential) -> Result<Self> {
        let is_pubky = |kind: GrantKind| matches!(kind, GrantKind::PubkyGrant | GrantKind::PubkyCookie);
        Manager::admit(tx, credential, |grant| {
            grant.manage || (is_pubky(grant.kind) && grant.capabilities.is_root())
        })
        .map(Self)
    }

    pub(crate) fn grant(&self) -> &GrantRecord {
        self.0.grant()
    }
}

impl From<Manager> for GrantKeeper {
    fn from(manager: Manager) -> Self {
        Self(manager)
    }
}
