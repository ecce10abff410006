//! Long reads take turns, so that they leave threads and connections for the short ones.

use std::hash::{BuildHasher, RandomState};

use tokio::sync::{Mutex, Semaphore};

/// Callers share this many queues, each of which has one read waiting for a turn.
const QUEUES: usize = 256;

pub(crate) struct Turns {
    queues: Vec<Mutex<()>>,
    hasher: RandomState,
    running: Semaphore,
}

impl Turns {
    pub(crate) fn new(at_once: usize) -> Self {
        let queues = (0..QUEUES).map(|_| Mutex::new(())).collect();
        Self { queues, hasher: RandomState::new(), running: Semaphore::new(at_once) }
    }

    /// Does `work` after `caller`'s earlier work, and after at most one piece of each other caller's.
    pub(crate) async fn take<T>(&self, caller: &[u8], work: impl FnOnce() -> T) -> T {
        let _first = self.queues[self.hasher.hash_one(caller) as usize % QUEUES].lock().await;
        let _turn = self.running.acquire().await;
        // Lets this thread look at its sockets between two turns.
        tokio::task::yield_now().await;
        work()
    }
}
