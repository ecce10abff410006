//! What the tables hold: format 2 of the data folder, the database and backups.
//!
//! Postcard writes fields by position and variants by index, and numbers in keys are big-endian, to sort
//! in order. A new format only adds last variants, and last fields for which a zero byte is the right
//! value (`None`, `false`, 0 or empty). So a row of an earlier format is read as it is, and never rewritten
//! for an upgrade.

use keystead_protocol::{
    Capabilities, DeviceCertificate, Digest, GrantId, GrantKind, Mandate, PublicKey, ServerUrl, Signed,
    StoragePath, Timestamp,
    api::{ActivityKind, Role, ShareKind},
};
use keystead_store::{BlobId, StoreError, Table};
use serde::{Deserialize, Serialize, de::DeserializeOwned};

/// A value that lives in one table.
pub trait Record: Serialize + DeserializeOwned {
    const TABLE: Table;

    /// How many last fields a row of format 1 lacks.
    const ADDED: usize;

    fn decode(bytes: &[u8]) -> Result<Self, StoreError> {
        postcard::from_bytes(bytes)
            .or_else(|_| postcard::from_bytes(&[bytes, &vec![0; Self::ADDED]].concat()))
            .map_err(|_| StoreError::new(format!("a row of {} is damaged", Self::TABLE.name())))
    }
}

macro_rules! stored_in {
    ($($record:ty => $table:ident $(+ $added:literal)?,)*) => {
        $(impl Record for $record {
            const TABLE: Table = Table::$table;
            const ADDED: usize = 0 $(+ $added)?;
        })*
    };
}

// `Table::Bodies` holds bare bytes, by `Body::key`.
stored_in! {
    Counter => Counters,
    Account => Accounts + 3,
    Purge => Purges,
    Invite => Invites + 1,
    GrantRecord => Grants + 1,
    Revocation => Revocations,
    Session => Sessions,
    SpentNonce => Nonces,
    Device => Devices,
    Member => Members,
    ActivityRecord => Activity,
    FileRecord => Files + 2,
    FolderRecord => Folders,
    BlobRecord => Blobs,
    Copies => Copies,
    Lock => Locks + 2,
    EventRecord => Events,
    FeedRecord => Feed,
    PkarrRecord => Pkarr,
}

/// A server-wide number, by name.
#[derive(Default, Serialize, Deserialize)]
pub struct Counter(pub u64);

impl Counter {
    /// The time until which a running backup needs released blobs to stay.
    pub const BLOBS_HELD_UNTIL: &[u8] = b"blobs held until";
    /// Present once the first start has handed out its invite.
    pub const WELCOMED: &[u8] = b"welcomed";
    /// While a long round of republishing runs, the first eight bytes of the key that it has reached.
    pub const REPUBLISHED_TO: &[u8] = b"republished to";
    /// Present from a restore's first commit to its last.
    pub const RESTORING: &[u8] = b"restoring";
}

/// By user.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Account {
    pub created_at: Timestamp,
    pub disabled: bool,
    pub refuse_v0_tokens: bool,
    pub quota: Quota,
    pub used_bytes: u64,
    pub files: u64,
    pub grants: u64,
    pub revocations: u64,
    pub members: u64,
    pub events: u64,
    /// The cursor of the newest event that was dropped from the log.
    pub event_floor: u64,
    /// The number of the next activity row.
    pub next_activity: u64,
    /// `None` until the first operation that needs it has counted.
    pub tally: Option<Tally>,
    /// Set by its owner, to close it to writes and to new apps.
    pub moved_to: Option<ServerUrl>,
    /// The operator's own words on whose account it is. Its owner never sees them.
    pub note: String,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Tally {
    pub devices: u64,
    /// Those of the account's grants that are members' sessions.
    pub visits: u64,
    /// In the order of their names.
    pub activity: Vec<Ring>,
}

/// The kind of an activity row, and whether it goes back to a device or a link rather than the root key.
pub type RingName = (ActivityKind, bool);

/// The activity rows that can push each other out.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Ring {
    pub name: RingName,
    pub rows: u64,
    /// The number of the newest that was dropped.
    pub dropped: Option<u64>,
}

/// What the operator set for one account. `None` means the server's default, `u64::MAX` no limit.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Quota {
    pub storage_bytes: Option<u64>,
    pub read_bytes_per_second: Option<u64>,
    pub write_bytes_per_second: Option<u64>,
    pub read_burst_bytes: Option<u64>,
    pub write_burst_bytes: Option<u64>,
    /// If set, the only paths that the account may write.
    pub writable_paths: Option<Vec<StoragePath>>,
}

/// By user: a deleted account whose rows are still being removed.
#[derive(Serialize, Deserialize)]
pub struct Purge;

/// An invite to sign up, by the hash of its code.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Invite {
    pub created_at: Timestamp,
    pub expires_at: Timestamp,
    pub uses_left: u32,
    pub quota: Quota,
    pub last_use: Option<(PublicKey, Timestamp)>,
    /// The code itself, only for invites made through Pubky's admin API, which must list them.
    pub listed_code: Option<keystead_protocol::SecretText>,
    /// Becomes the note of each account that it opens.
    pub note: String,
}

/// By owner and id. Every kind of credential is stored as one of these.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct GrantRecord {
    pub owner: PublicKey,
    pub id: GrantId,
    pub kind: GrantKind,
    /// Who acts: the owner, or a member.
    pub actor: PublicKey,
    pub app: String,
    pub capabilities: Capabilities,
    pub manage: bool,
    pub client_key: Option<PublicKey>,
    pub credential: Digest,
    pub issued_at: Timestamp,
    pub created_at: Timestamp,
    pub expires_at: Timestamp,
    pub last_active_at: Timestamp,
    pub device: Option<Delegation>,
    pub mandates: Vec<Signed<Mandate>>,
    pub share: Option<Share>,
    /// The hashes of its sessions' secrets, oldest first.
    pub sessions: Vec<Digest>,
    /// A short session that an authenticator opened for itself, as for one file command. It is not logged.
    pub is_routine: bool,
}

/// The device that something goes back to, and that it cannot outlive.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Delegation {
    pub key: PublicKey,
    pub expires_at: Timestamp,
}

/// The terms of an invite to a shared folder.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Share {
    pub path: StoragePath,
    pub kind: ShareKind,
    pub role: Role,
    pub uses_left: Option<u32>,
}

/// By owner and grant id: keeps an ended grant's credential from making it again. By member and a visit's
/// id: ends that visit, whose row is in another account.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Revocation {
    pub keep_until: Timestamp,
    pub client_key: Option<PublicKey>,
}

/// By the hash of its secret. For a bearer, the first four characters replace the first four bytes.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Session {
    pub owner: PublicKey,
    pub grant: GrantId,
    pub expires_at: Timestamp,
    pub channel: Channel,
}

/// The one way in which a session's secret may arrive.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Channel {
    Bearer,
    /// From the `Origin` with this hash, or with `None` from a client that sends no `Origin`.
    Cookie(Option<Digest>),
    /// As a URL's `share` parameter.
    Link,
}

/// By time bucket and nonce id.
#[derive(Serialize, Deserialize)]
pub struct SpentNonce;

/// By owner and device key.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Device {
    pub certificate: Option<DeviceCertificate>,
    pub revoked_at: Option<Timestamp>,
}

/// By owner and member key.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Member {
    /// A folder is there once for each reason why the member has it, so that it stays while any stands.
    pub folders: Vec<MemberFolder>,
    /// The member's grants among the owner's, oldest first.
    pub grants: Vec<GrantId>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct MemberFolder {
    pub path: StoragePath,
    pub role: Role,
    pub device: Option<Delegation>,
}

/// By owner and number.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ActivityRecord {
    pub at: Timestamp,
    pub kind: ActivityKind,
    pub app: Option<String>,
    pub grant: Option<GrantId>,
    pub device: Option<PublicKey>,
    pub member: Option<PublicKey>,
}

impl ActivityRecord {
    pub(crate) fn ring(&self) -> RingName {
        let is_by_link = self.kind == ActivityKind::MemberAdded && self.grant.is_some();
        (self.kind, self.device.is_some() || is_by_link)
    }
}

/// By owner and path.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct FileRecord {
    pub size: u64,
    pub hash: Digest,
    pub modified_at: Timestamp,
    pub body: Body,
    pub sniffed: Sniffed,
    /// The time that its author gave. Nothing is decided by it.
    pub mtime: Option<Timestamp>,
}

/// By owner and path: a folder that was made, and so exists even with nothing in it.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct FolderRecord {
    /// When it was made, or the time that its author has given it since.
    pub mtime: Timestamp,
}

/// What a file's first bytes show.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Sniffed {
    pub media_type: Option<String>,
    /// `None` in format 1, whose media type may be a wrong guess.
    pub encoding: Option<Encoding>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Encoding {
    Binary,
    /// The whole file is known to be ASCII.
    Ascii,
    Utf8,
    OtherText,
}

/// Where a file's bytes are. Keeping them apart keeps listings fast and makes a copy one row.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Body {
    /// In `Table::Bodies`, under the cursor of the event that first wrote it.
    Inline(u64),
    Blob(BlobId),
}

impl Body {
    pub fn key(self) -> Vec<u8> {
        match self {
            Self::Inline(number) => number.to_be_bytes().to_vec(),
            Self::Blob(id) => id.0.to_vec(),
        }
    }
}

/// By `Body::key`: a blob that an entry names.
#[derive(Serialize, Deserialize)]
pub struct BlobRecord {
    pub size: u64,
    pub hash: Digest,
}

/// By `Body::key`: how many entries name the body besides the first. Absent if none does.
#[derive(Default, Serialize, Deserialize)]
pub struct Copies(pub u64);

/// By owner and path.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Lock {
    /// The hash of the lock token's text.
    pub token: Digest,
    pub expires_at: Timestamp,
    /// While its holder uploads, the lock lasts at least until then.
    pub busy_until: Timestamp,
    /// The grant that took it, and that it cannot outlive. `None` in format 1.
    pub holder: Option<GrantId>,
    /// Only for a lock that was taken over WebDAV.
    pub details: Option<LockDetails>,
}

/// What WebDAV tells a lock's holder when asked. The token is no credential: it opens nothing without a session.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct LockDetails {
    pub token: String,
    /// The holder's own words on who it is.
    pub owner: String,
}

/// By owner and cursor.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct EventRecord {
    pub path: StoragePath,
    /// The new content's hash, or `None` for a deletion.
    pub hash: Option<Digest>,
    pub at: Timestamp,
    /// The member who made the change, or `None` for the owner.
    pub member: Option<PublicKey>,
}

/// By one byte (1 for a public path, else 0) and cursor: whose log holds that event.
#[derive(Serialize, Deserialize)]
pub struct FeedRecord(pub PublicKey);

/// By user: the newest pkarr packet that was seen, whichever server it names, as a relay's payload. One that
/// verifies has at most 1072 bytes.
#[derive(Serialize, Deserialize)]
pub struct PkarrRecord(pub Vec<u8>);
