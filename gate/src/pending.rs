//! Sign-ins that are under way, each under the hash of one browser's cookie.

use std::collections::HashMap;

use keystead_sdk::{
    SecretText, Timestamp,
    protocol::{Digest, Secret},
};
use parking_lot::Mutex;

/// A client's address, as [`keystead_edge::ClientAddress::key`] gives it.
type Address = [u8; 16];

pub(crate) struct Pending<T> {
    capacity: usize,
    /// Oldest first.
    entries: Mutex<Vec<Entry<T>>>,
}

struct Entry<T> {
    cookie: Digest,
    address: Address,
    until: Timestamp,
    value: T,
}

impl<T> Pending<T> {
    pub(crate) fn new(capacity: usize) -> Self {
        Self { capacity, entries: Mutex::default() }
    }

    /// Returns the cookie that leads to `value`.
    ///
    /// When full, the address that holds the most loses its oldest, so a flood mostly displaces itself.
    pub(crate) fn add(&self, value: T, address: Address, now: Timestamp, until: Timestamp) -> SecretText {
        let cookie = Secret::generate().to_text();
        let mut entries = self.entries.lock();
        entries.retain(|entry| now < entry.until);
        entries.push(Entry { cookie: cookie.digest(), address, until, value });
        if entries.len() > self.capacity {
            let mut counts: HashMap<Address, usize> = HashMap::new();
            entries.iter().for_each(|entry| *counts.entry(entry.address).or_default() += 1);
            let most = counts.values().max();
            let oldest = entries.iter().position(|entry| counts.get(&entry.address) == most);
            entries.remove(oldest.unwrap_or_default());
        }
        cookie
    }

    pub(crate) fn find<R>(&self, cookie: &Digest, now: Timestamp, look: impl FnOnce(&T) -> R) -> Option<R> {
        let entries = self.entries.lock();
        entries
            .iter()
            .find(|entry| entry.cookie == *cookie && now < entry.until)
            .map(|entry| look(&entry.value))
    }

    /// Gives it to one caller only, so that one answer makes one session.
    pub(crate) fn take(&self, cookie: &Digest, now: Timestamp) -> Option<T> {
        let entry = self.entries.lock().extract_if(.., |entry| entry.cookie == *cookie).next()?;
        (now < entry.until).then_some(entry.value)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_sign_in_is_taken_once_and_only_in_time() {
        let (pending, at) = (Pending::new(9), Timestamp::from_secs);
        let [early, late] = [1, 2].map(|value| pending.add(value, [0; 16], at(0), at(10)).digest());
        let taken = [(early, 9), (early, 9), (late, 10)].map(|(cookie, now)| pending.take(&cookie, at(now)));
        assert_eq!(taken, [Some(1), None, None]);
    }
}
