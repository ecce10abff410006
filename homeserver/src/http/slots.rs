//! Bounds on what is open at once: event streams, and transfers with the bytes that they have taken.

use std::{collections::HashMap, sync::Arc};

use keystead_rules::{Error, Result};
use parking_lot::Mutex;

pub(crate) struct Slots {
    what: &'static str,
    max_open: usize,
    usage: Arc<Mutex<Usage>>,
}

#[derive(Default)]
struct Usage {
    open: usize,
    by_holder: HashMap<Vec<u8>, Held>,
}

#[derive(Default)]
struct Held {
    open: usize,
    bytes: u64,
}

impl Slots {
    pub(crate) fn new(what: &'static str, max_open: usize) -> Self {
        Self { what, max_open, usage: Arc::default() }
    }

    /// Takes a slot for `holder`, who may have `max_held`.
    pub(crate) fn take(&self, holder: &[u8], max_held: usize) -> Result<Slot> {
        let mut usage = self.usage.lock();
        if usage.open >= self.max_open {
            return Err(Error::Busy("the server has too much open"));
        }
        if usage.by_holder.get(holder).map_or(0, |held| held.open) >= max_held {
            return Err(Error::TooManyOpen(self.what));
        }
        usage.open += 1;
        usage.by_holder.entry(holder.to_vec()).or_default().open += 1;
        Ok(Slot { usage: self.usage.clone(), holder: holder.to_vec(), bytes: 0 })
    }

    pub(crate) fn open(&self) -> usize {
        self.usage.lock().open
    }
}

/// A slot, which is given back when dropped.
pub(crate) struct Slot {
    usage: Arc<Mutex<Usage>>,
    holder: Vec<u8>,
    bytes: u64,
}

impl Slot {
    /// Grows this slot's claim to `bytes`, unless all of its holder's claims would then exceed `room`.
    pub(super) fn claim(&mut self, bytes: u64, room: u64) -> bool {
        let growth = bytes.saturating_sub(self.bytes);
        let mut usage = self.usage.lock();
        let Some(held) = usage.by_holder.get_mut(&self.holder) else { return false };
        let fits = growth == 0 || held.bytes.checked_add(growth).is_some_and(|total| total <= room);
        if fits {
            held.bytes += growth;
            self.bytes += growth;
        }
        fits
    }
}

impl Drop for Slot {
    fn drop(&mut self) {
        let mut usage = self.usage.lock();
        usage.open -= 1;
        if let Some(held) = usage.by_holder.get_mut(&self.holder) {
            (held.open, held.bytes) = (held.open - 1, held.bytes - self.bytes);
            if held.open == 0 {
                usage.by_holder.remove(&self.holder);
            }
        }
    }
}
