//! The inboxes in memory, and the bounds on them.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::time::Duration;

use crate::RelaySettings;
use crate::inbox::{Change, Decision, Id, Inbox, Refusal};
use crate::waiters::Waiters;

pub(crate) struct Memory {
    settings: RelaySettings,
    waiters: Arc<Waiters>,
    inboxes: HashMap<Id, Inbox>,
    by_expiry: BTreeMap<(Duration, u64), Id>,
    usage: Usage,
    last_serial: u64,
}

#[derive(Clone, Copy, Default)]
pub(crate) struct Usage {
    pub(crate) inboxes: usize,
    pub(crate) bytes: usize,
}

impl Usage {
    fn replacing(self, id: &str, old: Option<&Inbox>, new: Option<&Inbox>) -> Self {
        let size = |inbox: Option<&Inbox>| inbox.map_or(0, |inbox| inbox.size(id));
        Self {
            inboxes: self.inboxes + usize::from(new.is_some()) - usize::from(old.is_some()),
            bytes: self.bytes + size(new) - size(old),
        }
    }
}

impl Memory {
    pub(super) fn new(settings: RelaySettings, waiters: Arc<Waiters>) -> Self {
        let (inboxes, by_expiry) = Default::default();
        Self { settings, waiters, inboxes, by_expiry, usage: Usage::default(), last_serial: 0 }
    }

    pub(super) fn get(&self, id: &str) -> Option<&Inbox> {
        self.inboxes.get(id)
    }

    pub(super) fn usage(&self) -> Usage {
        self.usage
    }

    pub(super) fn apply(&mut self, id: &Id, change: Change, now: Duration) -> Result<u64, Refusal> {
        self.sweep(now);
        match self.decide(id, change, None, &mut self.usage(), now)? {
            Decision::Keep(inbox) => Ok(inbox.serial),
            Decision::Write(inbox) => {
                let serial = inbox.serial;
                self.insert(id.clone(), inbox);
                Ok(serial)
            }
        }
    }

    /// Decides a change without making it, after a [`sweep`](Self::sweep). `pending` and `usage` stand
    /// for the changes that are decided but not yet made.
    pub(super) fn decide(
        &mut self,
        id: &str,
        change: Change,
        pending: Option<&Inbox>,
        usage: &mut Usage,
        now: Duration,
    ) -> Result<Decision, Refusal> {
        self.last_serial += 1;
        let current = pending.or_else(|| self.get(id));
        let decision = change.decide(current, self.last_serial, now + self.settings.relay_message_life)?;
        if let Decision::Write(inbox) = &decision {
            let after = usage.replacing(id, current, Some(inbox));
            // What does not grow passes, even where a restart with lower limits left the relay overfull.
            if after.inboxes > usage.inboxes.max(self.settings.relay_max_inboxes)
                || after.bytes > usage.bytes.max(self.settings.relay_max_bytes)
            {
                return Err(Refusal::Full);
            }
            *usage = after;
        }
        Ok(decision)
    }

    pub(super) fn insert(&mut self, id: Id, inbox: Inbox) {
        let old = self.inboxes.get(&id);
        self.usage = self.usage.replacing(&id, old, Some(&inbox));
        if let Some(old) = old {
            self.by_expiry.remove(&(old.expires, old.serial));
        }
        self.by_expiry.insert((inbox.expires, inbox.serial), id.clone());
        self.last_serial = self.last_serial.max(inbox.serial);
        // Waiters look only once this lock is free, so they see the new inbox.
        self.waiters.wake(&id, inbox.message.is_none().then_some(inbox.serial));
        self.inboxes.insert(id, inbox);
    }

    /// Removes what has expired by `now`, and returns the serials.
    pub(super) fn sweep(&mut self, now: Duration) -> Vec<u64> {
        let mut serials = Vec::new();
        while let Some(first) = self.by_expiry.first_entry().filter(|first| first.key().0 <= now) {
            let ((_, serial), id) = first.remove_entry();
            self.usage = self.usage.replacing(&id, self.inboxes.remove(&id).as_ref(), None);
            self.waiters.wake(&id, None);
            serials.push(serial);
        }
        serials
    }

    pub(super) fn replace_all(&mut self, inboxes: Vec<(Id, Inbox)>) {
        self.sweep(Duration::MAX);
        for (id, inbox) in inboxes {
            self.insert(id, inbox);
        }
    }
}
