//! When each grant was last used. Reads note it here, and the sweep saves the notes in one write.

use std::{
    collections::HashMap,
    sync::{Mutex, MutexGuard, PoisonError},
};

use keystead_protocol::{GrantId, PublicKey, Timestamp};

/// Between two sweeps, further grants go unnoted rather than grow the map.
const MAX_NOTES: usize = 50_000;

type Notes = HashMap<(PublicKey, GrantId), Timestamp>;

#[derive(Default)]
pub(crate) struct LastActive(Mutex<Notes>);

impl LastActive {
    pub(super) fn note(&self, owner: &PublicKey, grant: &GrantId, now: Timestamp) {
        let mut notes = self.notes();
        if notes.len() < MAX_NOTES {
            notes.insert((*owner, grant.clone()), now);
        }
    }

    pub(crate) fn get(&self, owner: &PublicKey, grant: &GrantId) -> Option<Timestamp> {
        self.notes().get(&(*owner, grant.clone())).copied()
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.notes().is_empty()
    }

    pub(crate) fn take(&self) -> Notes {
        std::mem::take(&mut self.notes())
    }

    fn notes(&self) -> MutexGuard<'_, Notes> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
