//! What the tables hold: format 1 of the data folder and of backups.
//!
//! Postcard writes fields by position and variants by index, so any change here other than a new last
//! variant needs a new format and a migration. Numbers in keys are big-endian, to sort in order.

use keystead_protocol::{
    Capabilities, DeviceCertificate, Digest, GrantId, GrantKind, Mandate, PublicKey, Signed, StoragePath,
    Timestamp,
    api::{ActivityKind, Role, ShareKind},
};
use serde::{Deserialize, Serialize};

use super::{BlobId, Record, Table};

macro_rules! stored_in {
    ($($record:ty => $table:ident,)*) => {
        $(impl Record for $record { const TABLE: Table = Table::$table; })*
    };
}

// `Table::Bodies` holds bare bytes, by `Body::key`.
stored_in! {
    Counter => Counters,
    Account => Accounts,
    Purge => Purges,
    Invite => Invites,
    GrantRecord => Grants,
    Revocation => Revocations,
    Session => Sessions,
    SpentNonce => Nonces,
    Device => Devices,
    Member => Members,
    ActivityRecord => Activity,
    FileRecord => Files,
    BlobRecord => Blobs,
    Copies => Copies,
    Lock => Locks,
    EventRecord => Events,
    FeedRecord => Feed,
}

/// A server-wide number, by name.
#[derive(Default, Serialize, Deserialize)]
pub(crate) struct Counter(pub(crate) u64);

impl Counter {
    /// The cursor of the newest event.
    pub(crate) const EVENTS: &[u8] = b"events";
    /// The time until which a running backup needs released blobs to stay.
    pub(crate) const BLOBS_HELD_UNTIL: &[u8] = b"blobs held until";
    /// Present once the first start has handed out its invite.
    pub(crate) const WELCOMED: &[u8] = b"welcomed";
}

/// By user.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Account {
    pub(crate) created_at: Timestamp,
    pub(crate) disabled: bool,
    pub(crate) refuse_v0_tokens: bool,
    pub(crate) quota: Quota,
    pub(crate) used_bytes: u64,
    pub(crate) files: u64,
    pub(crate) grants: u64,
    pub(crate) revocations: u64,
    pub(crate) members: u64,
    pub(crate) events: u64,
    /// The cursor of the newest event that was dropped from the log.
    pub(crate) event_floor: u64,
    /// The number of the next activity row.
    pub(crate) next_activity: u64,
}

/// What the operator set for one account. `None` means the server's default, `u64::MAX` no limit.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Quota {
    pub(crate) storage_bytes: Option<u64>,
    pub(crate) read_bytes_per_second: Option<u64>,
    pub(crate) write_bytes_per_second: Option<u64>,
    pub(crate) read_burst_bytes: Option<u64>,
    pub(crate) write_burst_bytes: Option<u64>,
    /// If set, the only paths that the account may write.
    pub(crate) writable_paths: Option<Vec<StoragePath>>,
}

/// By user: a deleted account whose rows are still being removed.
#[derive(Serialize, Deserialize)]
pub(crate) struct Purge;

/// An invite to sign up, by the hash of its code.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Invite {
    pub(crate) created_at: Timestamp,
    pub(crate) expires_at: Timestamp,
    pub(crate) uses_left: u32,
    pub(crate) quota: Quota,
    pub(crate) last_use: Option<(PublicKey, Timestamp)>,
    /// The code itself, only for invites made through Pubky's admin API, which must list them.
    pub(crate) listed_code: Option<keystead_protocol::SecretText>,
}

/// By owner and id. Every kind of credential is stored as one of these.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct GrantRecord {
    pub(crate) owner: PublicKey,
    pub(crate) id: GrantId,
    pub(crate) kind: GrantKind,
    /// Who acts: the owner, or a member.
    pub(crate) actor: PublicKey,
    pub(crate) app: String,
    pub(crate) capabilities: Capabilities,
    pub(crate) manage: bool,
    pub(crate) client_key: Option<PublicKey>,
    pub(crate) credential: Digest,
    pub(crate) issued_at: Timestamp,
    pub(crate) created_at: Timestamp,
    pub(crate) expires_at: Timestamp,
    pub(crate) last_active_at: Timestamp,
    pub(crate) device: Option<Delegation>,
    pub(crate) mandates: Vec<Signed<Mandate>>,
    pub(crate) share: Option<Share>,
    /// The hashes of its sessions' secrets, oldest first.
    pub(crate) sessions: Vec<Digest>,
}

/// The device that something goes back to, and that it cannot outlive.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Delegation {
    pub(crate) key: PublicKey,
    pub(crate) expires_at: Timestamp,
}

/// The terms of an invite to a shared folder.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Share {
    pub(crate) path: StoragePath,
    pub(crate) kind: ShareKind,
    pub(crate) role: Role,
    pub(crate) uses_left: Option<u32>,
}

/// By owner and grant id: keeps an ended grant's credential from making it again.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Revocation {
    pub(crate) keep_until: Timestamp,
    pub(crate) client_key: Option<PublicKey>,
}

/// By the hash of its secret. For a bearer, the first four characters replace the first four bytes.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Session {
    pub(crate) owner: PublicKey,
    pub(crate) grant: GrantId,
    pub(crate) expires_at: Timestamp,
    pub(crate) channel: Channel,
}

/// The one way in which a session's secret may arrive.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Channel {
    Bearer,
    /// From the `Origin` with this hash, or with `None` from a client that sends no `Origin`.
    Cookie(Option<Digest>),
    /// As a URL's `share` parameter.
    Link,
}

/// By time bucket and nonce id.
#[derive(Serialize, Deserialize)]
pub(crate) struct SpentNonce;

/// By owner and device key.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Device {
    pub(crate) certificate: Option<DeviceCertificate>,
    pub(crate) revoked_at: Option<Timestamp>,
}

/// By owner and member key.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Member {
    pub(crate) folders: Vec<MemberFolder>,
    /// The member's grants among the owner's, oldest first.
    pub(crate) grants: Vec<GrantId>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct MemberFolder {
    pub(crate) path: StoragePath,
    pub(crate) role: Role,
    pub(crate) device: Option<Delegation>,
}

/// By owner and number.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct ActivityRecord {
    pub(crate) at: Timestamp,
    pub(crate) kind: ActivityKind,
    pub(crate) app: Option<String>,
    pub(crate) grant: Option<GrantId>,
    pub(crate) device: Option<PublicKey>,
    pub(crate) member: Option<PublicKey>,
}

/// By owner and path.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct FileRecord {
    pub(crate) size: u64,
    pub(crate) hash: Digest,
    pub(crate) modified_at: Timestamp,
    pub(crate) body: Body,
    /// The type that its first bytes show, if any.
    pub(crate) sniffed_type: Option<String>,
}

/// Where a file's bytes are. Keeping them apart keeps listings fast and makes a copy one row.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(crate) enum Body {
    /// In `Table::Bodies`, under the cursor of the event that first wrote it.
    Inline(u64),
    Blob(BlobId),
}

impl Body {
    pub(crate) fn key(self) -> Vec<u8> {
        match self {
            Self::Inline(number) => number.to_be_bytes().to_vec(),
            Self::Blob(id) => id.0.to_vec(),
        }
    }
}

/// By `Body::key`: a blob that an entry names.
#[derive(Serialize, Deserialize)]
pub(crate) struct BlobRecord {
    pub(crate) size: u64,
    pub(crate) hash: Digest,
}

/// By `Body::key`: how many entries name the body besides the first. Absent if none does.
#[derive(Default, Serialize, Deserialize)]
pub(crate) struct Copies(pub(crate) u64);

/// By owner and path.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Lock {
    /// The hash of the lock token's text.
    pub(crate) token: Digest,
    pub(crate) expires_at: Timestamp,
    /// While its holder uploads, the lock lasts at least until then.
    pub(crate) busy_until: Timestamp,
}

/// By owner and cursor.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct EventRecord {
    pub(crate) path: StoragePath,
    /// The new content's hash, or `None` for a deletion.
    pub(crate) hash: Option<Digest>,
    pub(crate) at: Timestamp,
    /// The member who made the change, or `None` for the owner.
    pub(crate) member: Option<PublicKey>,
}

/// By one byte (1 for a public path, else 0) and cursor: whose log holds that event.
#[derive(Serialize, Deserialize)]
pub(crate) struct FeedRecord(pub(crate) PublicKey);
