//! When each grant was last used. Reads note it here, and the sweep saves the notes.

use std::collections::HashMap;

use keystead_protocol::{GrantId, PublicKey, Timestamp};
use parking_lot::Mutex;

/// Between two sweeps, further grants go unnoted rather than grow the map.
const MAX_NOTES: usize = 50_000;

#[derive(Default)]
pub struct LastActive(Mutex<HashMap<(PublicKey, GrantId), Timestamp>>);

impl LastActive {
    pub(crate) fn note(&self, owner: &PublicKey, grant: &GrantId, now: Timestamp) {
        let mut notes = self.0.lock();
        if notes.len() < MAX_NOTES {
            notes.insert((*owner, grant.clone()), now);
        }
    }

    pub(crate) fn get(&self, owner: &PublicKey, grant: &GrantId) -> Option<Timestamp> {
        self.0.lock().get(&(*owner, grant.clone())).copied()
    }

    /// Takes the notes out, by account.
    pub fn take(&self) -> HashMap<PublicKey, Vec<(GrantId, Timestamp)>> {
        let notes = std::mem::take(&mut *self.0.lock());
        let mut by_account: HashMap<PublicKey, Vec<(GrantId, Timestamp)>> = HashMap::new();
        notes
            .into_iter()
            .for_each(|((owner, grant), at)| by_account.entry(owner).or_default().push((grant, at)));
        by_account
    }
}
