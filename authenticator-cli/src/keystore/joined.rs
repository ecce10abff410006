//! `NAME.joined`: the shared folders that an identity has joined from this machine.
//!
//! Only their owners' homeservers know of a membership, and those may be anywhere.

use anyhow::Result;
use keystead_sdk::{Timestamp, protocol::api::Role};
use serde::{Deserialize, Serialize};

use super::{Identity, Key, document::Body};

/// The oldest go first, so that the file stays small enough to be read.
const MAX_LIST_BYTES: usize = 200 * 1024;

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Joined {
    /// For `ls`, `get`, `put` and `rm`.
    pub(crate) address: String,
    /// As it was on joining.
    pub(crate) role: Role,
    pub(crate) joined_at: Timestamp,
}

impl Body for Vec<Joined> {
    const FORMAT: &'static str = "keystead-joined-folders";
}

impl Identity {
    pub(crate) fn joined(&self) -> Result<Vec<Joined>> {
        Ok(self.read_record("joined", "delete it")?.unwrap_or_default())
    }

    pub(crate) fn record_joined(&self, mut folders: Vec<Joined>, key: &Key) -> Result<()> {
        while serde_json::to_string(&folders)?.len() > MAX_LIST_BYTES {
            folders.remove(0);
        }
        self.write_record("joined", folders, key)
    }
}
