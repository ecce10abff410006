//! The requests of this process that wait for an inbox to change.

use std::collections::HashMap;

use parking_lot::Mutex;
use tokio::sync::watch;

use crate::RelaySettings;
use crate::inbox::{Id, Refusal};

/// Counted apart, so that a crowd of readers cannot keep the sender from its answer.
#[derive(Clone, Copy)]
pub(crate) enum Awaiting {
    Message,
    Acknowledgement,
}

pub(crate) struct Waiters {
    max: usize,
    max_per_inbox: usize,
    rooms: Mutex<Rooms>,
}

#[derive(Default)]
struct Rooms {
    by_id: HashMap<Id, Room>,
    waiters: usize,
}

#[derive(Default)]
struct Room {
    /// The serial last acknowledged, which a new post may hide before a waiter gets to look.
    acknowledged: watch::Sender<Option<u64>>,
    waiters: [usize; 2],
}

impl Waiters {
    pub(crate) fn new(settings: &RelaySettings) -> Self {
        let (max, max_per_inbox) = (settings.relay_max_waiters, settings.relay_max_waiters_per_inbox);
        Self { max, max_per_inbox, rooms: Mutex::default() }
    }

    pub(crate) fn join<'a>(&'a self, id: &'a Id, awaiting: Awaiting) -> Result<Waiter<'a>, Refusal> {
        let mut rooms = self.rooms.lock();
        let here = rooms.by_id.get(id).map_or(0, |room| room.waiters[awaiting as usize]);
        if rooms.waiters >= self.max || here >= self.max_per_inbox {
            return Err(Refusal::TooManyWaiters);
        }
        rooms.waiters += 1;
        let room = rooms.by_id.entry(id.clone()).or_default();
        room.waiters[awaiting as usize] += 1;
        Ok(Waiter { waiters: self, id, awaiting, news: room.acknowledged.subscribe() })
    }

    /// Tells an inbox's waiters that it changed and, if the change was an acknowledgement, of which post.
    pub(crate) fn wake(&self, id: &str, acknowledged: Option<u64>) {
        if let Some(room) = self.rooms.lock().by_id.get(id) {
            room.acknowledged.send_modify(|last| *last = acknowledged.or(*last));
        }
    }

    /// Makes every waiter look again, when news may have been missed.
    #[cfg(feature = "cluster")]
    pub(crate) fn wake_all(&self) {
        self.rooms.lock().by_id.values().for_each(|room| room.acknowledged.send_modify(|_| {}));
    }

    pub(crate) fn count(&self) -> usize {
        self.rooms.lock().waiters
    }
}

/// A place among the waiters. A client that hangs up drops its request, and this with it.
pub(crate) struct Waiter<'a> {
    waiters: &'a Waiters,
    id: &'a Id,
    awaiting: Awaiting,
    news: watch::Receiver<Option<u64>>,
}

impl Waiter<'_> {
    /// Returns once the inbox has changed since the waiter joined, or since this last returned.
    pub(crate) async fn changed(&mut self) {
        self.news.changed().await.expect("a room lasts as long as its waiters");
    }

    pub(crate) fn saw_acknowledged(&self, serial: u64) -> bool {
        *self.news.borrow() == Some(serial)
    }
}

impl Drop for Waiter<'_> {
    fn drop(&mut self) {
        let mut rooms = self.waiters.rooms.lock();
        rooms.waiters -= 1;
        if let Some(room) = rooms.by_id.get_mut(self.id) {
            room.waiters[self.awaiting as usize] -= 1;
            if room.waiters == [0, 0] {
                rooms.by_id.remove(self.id);
            }
        }
    }
}
