//! Who writes next. Accounts take turns, and so do the callers within one; urgent work goes first.
//!
//! The queue also holds this process's locks. A job leaves it only when all of its locks are free, so no
//! writer ever waits for another while it holds one.

use std::collections::{BTreeMap, HashMap, VecDeque};

use keystead_protocol::PublicKey;
use parking_lot::{Condvar, Mutex};

use crate::{
    claim::Lock,
    job::{Job, Rank},
};

/// A queue of this length drops the jobs whose clients have hung up. Each of the rest holds a connection.
const LONG_QUEUE: usize = 1024;

/// One of the threads that write.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Writer {
    pub(crate) number: usize,
    /// It takes large jobs, one at a time, and not batches of small ones.
    pub(crate) is_for_large: bool,
}

#[derive(Default)]
pub(crate) struct Queue {
    state: Mutex<State>,
    /// For the idle writers of small jobs, and of large ones.
    news: [Condvar; 2],
}

#[derive(Default)]
struct State {
    lanes: HashMap<Lock, Lane>,
    /// Every lane that has jobs, the next to be served first.
    order: VecDeque<Lock>,
    holders: HashMap<Lock, Writer>,
    arrivals: u64,
    is_closed: bool,
}

/// The jobs of one account. It stays while a writer holds its lock, since jobs may come back to their places.
#[derive(Default)]
struct Lane {
    jobs: BTreeMap<Rank, Box<Job>>,
    /// The turn of the latest job that left, and of each caller's latest to arrive.
    turn: u64,
    turns: HashMap<Option<PublicKey>, u64>,
}

impl Queue {
    /// Drops `job` if the queue is closed.
    pub(crate) fn push(&self, mut job: Box<Job>) {
        let mut state = self.state.lock();
        if state.is_closed {
            return;
        }
        if (state.len() + 1).is_multiple_of(LONG_QUEUE) {
            state.drop_abandoned();
        }
        state.arrivals += 1;
        let (arrival, lane) = (state.arrivals, state.lane(job.lane));
        let turn = lane.turns.entry(job.claim.caller).or_default();
        *turn = lane.turn.max(*turn + 1);
        job.rank = (!job.claim.is_urgent, *turn, arrival);
        lane.jobs.insert(job.rank, job);
        self.news[0].notify_one();
    }

    /// Waits for a job that `writer` can start. Returns `None` once the queue is closed and has run dry.
    pub(crate) fn wait(&self, writer: Writer) -> Option<Box<Job>> {
        let mut state = self.state.lock();
        loop {
            if let Some(job) = state.pop(writer, |_| true) {
                self.tell_others(&state);
                return Some(job);
            }
            if state.is_closed && state.order.is_empty() && state.holders.is_empty() {
                self.news.iter().for_each(|news| _ = news.notify_all());
                return None;
            }
            self.news[usize::from(writer.is_for_large)].wait(&mut state);
        }
    }

    /// The next job that `writer` can start now, among those that are `wanted`.
    pub(crate) fn take(&self, writer: Writer, wanted: impl Fn(&Job) -> bool) -> Option<Box<Job>> {
        self.state.lock().pop(writer, wanted)
    }

    /// Takes all of `locks` for `writer`, or none.
    pub(crate) fn try_lock(&self, writer: Writer, locks: &[Lock]) -> bool {
        let mut state = self.state.lock();
        let are_free = locks.iter().all(|lock| state.is_free_for(writer, lock));
        if are_free {
            state.holders.extend(locks.iter().map(|lock| (*lock, writer)));
        }
        are_free
    }

    /// Puts `jobs` back in their places, and releases those of `writer`'s locks that it no longer `needs`.
    pub(crate) fn give_back(
        &self,
        writer: Writer,
        jobs: impl IntoIterator<Item = Box<Job>>,
        needs: impl Fn(&Lock) -> bool,
    ) {
        let mut state = self.state.lock();
        for job in jobs {
            state.lane(job.lane).jobs.insert(job.rank, job);
        }
        let State { holders, lanes, .. } = &mut *state;
        for (lock, _) in holders.extract_if(|lock, holder| *holder == writer && !needs(lock)) {
            match lanes.get_mut(&lock) {
                Some(lane) if !lane.jobs.is_empty() => lane.turns.retain(|_, turn| *turn >= lane.turn),
                _ => _ = lanes.remove(&lock),
            }
        }
        self.tell_others(&state);
    }

    /// How many jobs wait.
    pub(crate) fn len(&self) -> usize {
        self.state.lock().len()
    }

    /// Takes no further job. Those that wait are still run.
    pub(crate) fn close(&self) {
        self.state.lock().is_closed = true;
        self.news.iter().for_each(|news| _ = news.notify_all());
    }

    /// Wakes a writer for each size of job that leads a lane. If it finds one, it wakes the next.
    fn tell_others(&self, state: &State) {
        for (news, is_large) in self.news.iter().zip([false, true]) {
            if state.lanes.values().filter_map(Lane::first).any(|job| job.is_large == is_large) {
                news.notify_one();
            }
        }
    }
}

impl State {
    /// The lane to add a job to.
    fn lane(&mut self, name: Lock) -> &mut Lane {
        let lane = self.lanes.entry(name).or_default();
        self.order.extend(lane.jobs.is_empty().then_some(name));
        lane
    }

    fn len(&self) -> usize {
        self.lanes.values().map(|lane| lane.jobs.len()).sum()
    }

    fn drop_abandoned(&mut self) {
        self.lanes.retain(|name, lane| {
            lane.jobs.retain(|_, job| !job.operation.is_abandoned());
            !lane.jobs.is_empty() || self.holders.contains_key(name)
        });
        self.order.retain(|name| self.lanes.get(name).is_some_and(|lane| !lane.jobs.is_empty()));
    }

    fn is_free_for(&self, writer: Writer, lock: &Lock) -> bool {
        self.holders.get(lock).is_none_or(|holder| *holder == writer)
    }

    fn pop(&mut self, writer: Writer, wanted: impl Fn(&Job) -> bool) -> Option<Box<Job>> {
        // A job that needs several locks would never find them all free, if later ones could take each.
        let mut reserved: Vec<Lock> = Vec::new();
        let place = self.order.iter().position(|name| {
            let Some(job) = self.lanes[name].first() else { return false };
            let can_start = job.is_large == writer.is_for_large
                && wanted(job)
                && job.locks.iter().all(|lock| self.is_free_for(writer, lock) && !reserved.contains(lock));
            if job.locks.len() > 1 {
                reserved.extend(&job.locks);
            }
            can_start
        })?;
        let name = self.order.remove(place)?;
        let lane = self.lanes.get_mut(&name)?;
        let ((_, turn, _), job) = lane.jobs.pop_first()?;
        lane.turn = lane.turn.max(turn);
        self.order.extend((!lane.jobs.is_empty()).then_some(name));
        self.holders.extend(job.locks.iter().map(|lock| (*lock, writer)));
        Some(job)
    }
}

impl Lane {
    fn first(&self) -> Option<&Job> {
        self.jobs.values().next().map(|job| &**job)
    }
}
