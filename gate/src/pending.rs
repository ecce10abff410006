//! Sign-ins that are waiting for an answer, each under the hash of one browser's cookie.

use std::collections::HashMap;

use keystead_sdk::{
    SecretText, Timestamp,
    protocol::{CLOCK_WINDOW, Digest, Secret},
    service::Identification,
};
use parking_lot::Mutex;
use tokio_util::task::AbortOnDropHandle;

/// A client's address, as [`keystead_edge::ClientAddress::key`] gives it.
type Address = [u8; 16];

pub(crate) struct Pending {
    capacity: usize,
    /// Oldest first.
    entries: Mutex<Vec<Entry>>,
}

struct Entry {
    cookie: Digest,
    address: Address,
    sign_in: Identification,
    /// Keeps it moving while the browser is in the background, as it is on a phone.
    _driver: AbortOnDropHandle<()>,
}

impl Pending {
    pub(crate) fn new(capacity: usize) -> Self {
        Self { capacity, entries: Mutex::default() }
    }

    /// Returns the cookie that leads to `sign_in`.
    ///
    /// When full, the address that holds the most loses its oldest, so a flood mostly displaces itself.
    pub(crate) fn add(&self, sign_in: Identification, address: Address, now: Timestamp) -> SecretText {
        let (cookie, driven) = (Secret::generate().to_text(), sign_in.clone());
        let _driver = AbortOnDropHandle::new(tokio::spawn(async move { drop(driven.wait().await) }));
        let mut entries = self.entries.lock();
        entries.retain(|entry| entry.is_live(now));
        entries.push(Entry { cookie: cookie.digest(), address, sign_in, _driver });
        if entries.len() > self.capacity {
            let mut counts: HashMap<Address, usize> = HashMap::new();
            entries.iter().for_each(|entry| *counts.entry(entry.address).or_default() += 1);
            let most = counts.values().max();
            let oldest = entries.iter().position(|entry| counts.get(&entry.address) == most);
            entries.remove(oldest.unwrap_or_default());
        }
        cookie
    }

    pub(crate) fn find(&self, cookie: &Digest, now: Timestamp) -> Option<Identification> {
        let entries = self.entries.lock();
        let entry = entries.iter().find(|entry| entry.cookie == *cookie && entry.is_live(now))?;
        Some(entry.sign_in.clone())
    }

    /// True for one caller only, so that one answer makes one session.
    pub(crate) fn remove(&self, cookie: &Digest) -> bool {
        self.entries.lock().extract_if(.., |entry| entry.cookie == *cookie).next().is_some()
    }
}

impl Entry {
    /// An answer at the link's last moment still has its time for the typed code.
    fn is_live(&self, now: Timestamp) -> bool {
        now < self.sign_in.expires_at().plus(CLOCK_WINDOW)
    }
}
