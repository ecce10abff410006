//! The operations that share one transaction, as a back end drives them.

use std::collections::BTreeSet;

use crate::{
    claim::Lock,
    job::Job,
    queue::{Queue, Writer},
    tables::{Cursors, View},
    tx::{Effects, Tx},
    watch::Topic,
};

/// An operation that costs more than this (some 600 small rows) is stopped, and run again by itself.
pub(crate) const SMALL_BUDGET: usize = 192 << 10;

pub(crate) struct Batch<'a> {
    queue: &'a Queue,
    writer: Writer,
    #[allow(clippy::vec_box, reason = "the queue hands them over in boxes")]
    jobs: Vec<Box<Job>>,
}

impl<'a> Batch<'a> {
    /// Waits for a first operation. Returns `None` when the store closes.
    pub(crate) fn begin(queue: &'a Queue, writer: Writer) -> Option<Self> {
        Some(Self { queue, writer, jobs: vec![queue.wait(writer)?] })
    }

    /// Whether it is one large operation.
    pub(crate) fn is_large(&self) -> bool {
        self.writer.is_for_large
    }

    pub(crate) fn jobs(&self) -> impl Iterator<Item = &Job> {
        self.jobs.iter().map(|job| &**job)
    }

    pub(crate) fn len(&self) -> usize {
        self.jobs.len()
    }

    /// How many operations wait for a later batch.
    pub(crate) fn backlog(&self) -> usize {
        self.queue.len()
    }

    /// All that its operations are known to need, in the order in which to wait for them.
    pub(crate) fn locks(&self) -> BTreeSet<Lock> {
        self.jobs().flat_map(|job| &job.locks).copied().collect()
    }

    /// All that its operations have touched, each once.
    pub(crate) fn topics(&self) -> Vec<Topic> {
        let topics: BTreeSet<Topic> = self.jobs().flat_map(|job| &job.effects.topics).copied().collect();
        topics.into_iter().collect()
    }

    /// Takes one more operation, if there is one that fits in.
    pub(crate) fn admit(&mut self) -> bool {
        let only_lane = self.jobs.first().filter(|first| first.is_contended).map(|first| first.lane);
        let fits = |job: &Job| only_lane.map_or(!job.is_contended, |lane| job.lane == lane);
        let next = (!self.is_large()).then(|| self.queue.take(self.writer, fits)).flatten();
        next.map(|job| self.jobs.push(job)).is_some()
    }

    /// Runs the operation at `index`, in place of any earlier run. A refused one has no changes.
    ///
    /// Returns `None` if it went back to the queue, as it is too large or needs a lock that another batch
    /// holds. The next operation then has its index.
    pub(crate) fn run(
        &mut self,
        index: usize,
        view: &dyn View,
        cursors: &dyn Cursors,
    ) -> Option<&mut Effects> {
        let job = &mut *self.jobs[index];
        job.effects = Effects::with_budget(if job.is_large { usize::MAX } else { SMALL_BUDGET });
        job.effects.account = job.claim.account;
        if !job.operation.run(Tx::for_write(view, cursors, &mut job.effects)) {
            job.effects.discard();
        }
        job.locks.extend(&job.effects.locks);
        let is_stopped = job.effects.is_over_budget();
        job.is_large |= is_stopped;
        if is_stopped
            || !(job.effects.locks.is_empty() || self.queue.try_lock(self.writer, &job.effects.locks))
        {
            let lane = job.lane;
            self.give_back(index, |job| job.lane == lane);
            return None;
        }
        Some(&mut self.jobs[index].effects)
    }

    /// Sends the operations that need any of `taken`, which another node holds, back to the queue.
    #[cfg(feature = "cluster")]
    pub(crate) fn defer(&mut self, taken: &BTreeSet<Lock>) {
        let mut lanes: BTreeSet<Lock> = BTreeSet::new();
        self.give_back(0, |job| {
            if !job.locks.is_disjoint(taken) {
                job.is_contended = true;
                lanes.insert(job.lane);
            }
            lanes.contains(&job.lane)
        });
    }

    /// An operation must take the later ones of its account with it, or they would overtake a revocation.
    fn give_back(&mut self, from: usize, mut picks: impl FnMut(&mut Job) -> bool) {
        let jobs: Vec<Box<Job>> = self.jobs.extract_if(from.., |job| picks(job)).collect();
        let emptied = jobs.into_iter().map(|job| Box::new(Job { effects: Effects::default(), ..*job }));
        let needed = self.locks();
        self.queue.give_back(self.writer, emptied, |lock| needed.contains(lock));
    }

    /// Releases the locks, and hands the operations over for their replies.
    pub(crate) fn end(self) -> impl Iterator<Item = Box<Job>> + use<> {
        self.queue.give_back(self.writer, [], |_| false);
        self.jobs.into_iter()
    }
}
