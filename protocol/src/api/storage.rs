//! Listings, transfers and events.

use super::*;

/// What an [`Event`] records.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum EventKind {
    /// A file was created or replaced.
    Put,
    /// A file was deleted.
    Delete,
    /// A kind that a newer server knows.
    #[serde(other)]
    Unknown,
}

fn is_zero(count: &u64) -> bool {
    *count == 0
}

bodies! {
    /// A row of a listing. A folder, which a listing has only if it is shallow or asks for folders, has a path and nothing else.
    Entry {
        /// Its path.
        path: StoragePath;
        /// Its length in bytes.
        size: Option<u64>,
        /// Its entity tag, quotes included.
        etag: Option<String>,
        /// When it was last written, by the homeserver's clock.
        modified_at: Option<Timestamp>,
        /// When it was last changed according to its author, who need not say. Copies and moves keep it.
        #[serde(skip_serializing_if = "Option::is_none")]
        mtime: Option<Timestamp>
    }

    /// `POST /v1/copy` and `POST /v1/move`: a file to a file, or a folder to a folder.
    TransferRequest {
        /// Whose storage.
        owner: PublicKey,
        /// The source.
        from: StoragePath,
        /// The destination.
        to: StoragePath;
        /// Whether files at the destination may be replaced.
        overwrite: bool
    }

    /// The reply to a copy, a move or the deletion of a folder.
    Affected {
        /// How many files.
        files: u64;
        /// For a deletion, how many folders that had been made.
        #[serde(skip_serializing_if = "is_zero")]
        folders: u64
    }

    /// One change to one file.
    Event {
        /// Its place in the log.
        cursor: u64,
        /// What happened.
        kind: EventKind,
        /// Whose storage.
        owner: PublicKey,
        /// The file.
        path: StoragePath;
        /// When. Pubky's events do not say.
        at: Option<Timestamp>,
        /// Who made the change: the owner or a member. Pubky's events do not say.
        author: Option<PublicKey>,
        /// For a put, the new entity tag.
        etag: Option<String>
    }

    /// `GET /v1/events/{user}`.
    EventPage {
        /// The events, oldest first.
        items: Vec<Event>,
        /// The `cursor` to go on from. It can advance past events that the filter left out.
        cursor: u64,
        /// Whether the log holds more just now.
        more: bool;
    }
}
