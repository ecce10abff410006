//! A fair share of the threads. Tokio runs tasks in the order in which they woke, so hundreds of costly
//! requests from one address would all go before the next caller's.
//!
//! An address that has kept the threads busy takes each further step in turn: one at a time, and only after
//! all else that is ready. That costs it little while nobody else asks.

use std::hash::{BuildHasher, RandomState};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::task::JoinHandle;

use crate::ClientAddress;

/// Addresses share this many lanes, by a secret hash.
const LANES: usize = 1024;

/// A lane takes turns once it has used a thread for more than a tenth of the time, beyond a first millisecond.
const SHARE: u32 = 10;
const FREE_DEBT: Duration = Duration::from_millis(10);
const MAX_DEBT: Duration = Duration::from_millis(500);

#[derive(Debug)]
pub(crate) struct Turns {
    lanes: Vec<Arc<Lane>>,
    hasher: RandomState,
}

#[derive(Debug)]
struct Lane {
    /// When it will have made up for the time that it has used.
    even_at: Mutex<Instant>,
    gate: tokio::sync::Mutex<()>,
}

impl Default for Turns {
    fn default() -> Self {
        let lane = |_| Arc::new(Lane { even_at: Mutex::new(Instant::now()), gate: Default::default() });
        Self { lanes: (0..LANES).map(lane).collect(), hasher: RandomState::new() }
    }
}

impl Turns {
    pub(crate) fn of(&self, client: ClientAddress) -> Steps {
        let lane = || self.lanes[self.hasher.hash_one(client.key()) as usize % LANES].clone();
        Steps { lane: client.is_limited().then(lane), turn: None }
    }
}

/// The steps of one request: each poll of its route, and of its reply's body.
pub(crate) struct Steps {
    lane: Option<Arc<Lane>>,
    /// A task of its own waits at the gate, so that a request that is no longer polled cannot block it.
    turn: Option<JoinHandle<()>>,
}

impl Steps {
    pub(crate) fn take<T>(
        &mut self,
        cx: &mut Context<'_>,
        step: impl FnOnce(&mut Context<'_>) -> Poll<T>,
    ) -> Poll<T> {
        let Some(lane) = &self.lane else { return step(cx) };
        let began = Instant::now();
        if self.turn.is_none() && *lane.even_at.lock() > began + FREE_DEBT {
            let lane = lane.clone();
            self.turn = Some(tokio::spawn(async move {
                let _first = lane.gate.lock().await;
                tokio::task::yield_now().await;
            }));
        }
        if let Some(turn) = &mut self.turn {
            ready!(Pin::new(turn).poll(cx)).ok();
            self.turn = None;
        }
        let (outcome, ended) = (step(cx), Instant::now());
        let mut even_at = lane.even_at.lock();
        *even_at = (began.max(*even_at) + (ended - began) * SHARE).min(ended + MAX_DEBT);
        outcome
    }
}

#[cfg(test)]
mod tests {
    use std::future::poll_fn;

    use super::*;

    #[tokio::test]
    async fn a_newcomer_goes_before_the_costly_steps_that_another_address_has_waiting() {
        let (turns, order) = (Turns::default(), Arc::new(Mutex::new(Vec::new())));
        let steps = |host: u8| turns.of(ClientAddress { ip: [192, 0, 2, host].into(), limited: true });
        let is_apart = |host: &u8| !Arc::ptr_eq(&steps(0).lane.unwrap(), &steps(*host).lane.unwrap());
        let mut tasks = tokio::task::JoinSet::new();
        for host in [0; 20].into_iter().chain((1..).find(is_apart)) {
            let (mut steps, order) = (steps(host), order.clone());
            tasks.spawn(poll_fn(move |cx| {
                steps.take(cx, |_| {
                    std::thread::sleep(FREE_DEBT);
                    order.lock().push(host);
                    Poll::Ready(())
                })
            }));
        }
        tasks.join_all().await;
        let order = order.lock();
        assert!(order.len() == 21 && order[..3] != [0; 3], "{order:?}");
    }
}
