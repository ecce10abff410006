//! An operation on its way through the queue.

use std::collections::BTreeSet;

use tokio::sync::oneshot;

use crate::{
    claim::{Claim, Lock},
    tables::{Result, StoreError},
    tx::{Effects, Tx},
};

pub(crate) struct Job {
    pub(crate) claim: Claim,
    /// The claim's lock.
    pub(crate) lane: Lock,
    /// That, and all that its runs have asked for.
    pub(crate) locks: BTreeSet<Lock>,
    /// Its place in its lane, lowest first.
    pub(crate) rank: Rank,
    /// It has been through more rows than a shared batch allows.
    pub(crate) is_large: bool,
    /// Another node held one of its locks, so it has to wait for them where that delays no other account.
    pub(crate) is_contended: bool,
    /// Of its latest run.
    pub(crate) effects: Effects,
    pub(crate) operation: Box<dyn Operation>,
}

/// Whether it is not urgent, its caller's turn, and its arrival.
pub(crate) type Rank = (bool, u64, u64);

pub(crate) trait Operation: Send {
    /// Returns whether to keep the changes. Only the outcome of the last run counts.
    fn run(&mut self, tx: Tx<'_>) -> bool;

    /// Whether nobody waits for its outcome any more.
    fn is_abandoned(&self) -> bool;

    /// A refusal waits for the commit too: it may rest on an earlier write that is then lost.
    fn reply(self: Box<Self>, commit: Result<()>);
}

impl Job {
    pub(crate) fn new<T: Send + 'static, E: From<StoreError> + Send + 'static>(
        claim: Claim,
        run: impl Fn(Tx<'_>) -> Result<T, E> + Send + 'static,
    ) -> (Box<Self>, oneshot::Receiver<Result<T, E>>) {
        let ((sender, receiver), lane) = (oneshot::channel(), claim.lock());
        let job = Self {
            claim,
            lane,
            locks: [lane].into(),
            rank: Rank::default(),
            is_large: false,
            is_contended: false,
            effects: Effects::default(),
            operation: Box::new(Submitted { run, outcome: None, sender }),
        };
        (Box::new(job), receiver)
    }
}

struct Submitted<F, T, E> {
    run: F,
    outcome: Option<Result<T, E>>,
    sender: oneshot::Sender<Result<T, E>>,
}

impl<F, T, E> Operation for Submitted<F, T, E>
where
    F: Fn(Tx<'_>) -> Result<T, E> + Send,
    T: Send,
    E: From<StoreError> + Send,
{
    fn run(&mut self, tx: Tx<'_>) -> bool {
        self.outcome.insert((self.run)(tx)).is_ok()
    }

    fn is_abandoned(&self) -> bool {
        self.sender.is_closed()
    }

    fn reply(self: Box<Self>, commit: Result<()>) {
        let Self { run, outcome, sender } = *self;
        // What it holds, such as a part of a quota, must be free before its client can ask again.
        drop(run);
        if let Some(outcome) = commit.map_or_else(|fault| Some(Err(fault.into())), |()| outcome) {
            sender.send(outcome).ok();
        }
    }
}
