//! Running the rules on a store.

use std::{io, sync::Arc};

use keystead_protocol::Timestamp;
use keystead_store::{Claim, Head, Parts};

use crate::{
    bodies,
    error::Result,
    last_active::LastActive,
    tx::{Limits, Tx},
};

/// The homeserver's state. See [`keystead_store::Store`] for what each way in promises.
pub struct Store {
    raw: keystead_store::Store,
    context: Arc<Context>,
}

struct Context {
    limits: Limits,
    clock: Box<dyn Fn() -> Timestamp + Send + Sync>,
    last_active: LastActive,
}

impl Context {
    fn tx<'a>(&'a self, store: keystead_store::Tx<'a>) -> Tx<'a> {
        Tx { now: (self.clock)(), limits: self.limits, last_active: &self.last_active, store }
    }
}

impl Store {
    pub fn new(
        parts: Parts,
        limits: Limits,
        clock: impl Fn() -> Timestamp + Send + Sync + 'static,
    ) -> io::Result<Self> {
        let context =
            Arc::new(Context { limits, clock: Box::new(clock), last_active: LastActive::default() });
        let own = context.clone();
        let raw = keystead_store::Store::new(parts, Box::new(move |tx| bodies::are_held(&own.tx(tx)).ok()))?;
        Ok(Self { raw, context })
    }

    /// For an operation that reads a few rows.
    pub fn read<T>(&self, operation: impl FnOnce(&Tx<'_>) -> Result<T>) -> Result<T> {
        self.try_out(|tx| operation(tx))
    }

    /// Finds out whether a write would be refused, without queueing for its account or changing anything.
    pub fn try_out<T>(&self, operation: impl FnOnce(&mut Tx<'_>) -> Result<T>) -> Result<T> {
        self.raw.read(false, |tx, _| operation(&mut self.context.tx(tx)))?
    }

    /// For an operation that must know how far the cursors reach.
    pub fn read_with_head<T>(&self, operation: impl FnOnce(&Tx<'_>, Head) -> Result<T>) -> Result<T> {
        self.raw.read(true, |tx, head| operation(&self.context.tx(tx), head))?
    }

    /// For a list that `caller` can make long. It may be started twice.
    pub async fn read_list<T>(
        &self,
        caller: &[u8],
        mut operation: impl FnMut(&Tx<'_>) -> Result<T>,
    ) -> Result<T> {
        self.raw.read_in_turn(caller, false, |tx, _| operation(&self.context.tx(tx))).await?
    }

    /// Like [`Self::read_list`], for a list of events.
    pub async fn read_feed<T>(
        &self,
        caller: &[u8],
        mut operation: impl FnMut(&Tx<'_>, Head) -> Result<T>,
    ) -> Result<T> {
        self.raw.read_in_turn(caller, true, |tx, head| operation(&self.context.tx(tx), head)).await?
    }

    /// `Ok` means that the operation's changes are on disk. It may be run several times.
    pub async fn write<T: Send + 'static>(
        &self,
        claim: Claim,
        operation: impl Fn(&mut Tx<'_>) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let context = self.context.clone();
        self.raw.write(claim, move |tx| operation(&mut context.tx(tx))).await
    }

    /// For what involves no rule: blobs, watching, health, restoring and closing.
    pub fn raw(&self) -> &keystead_store::Store {
        &self.raw
    }

    pub fn now(&self) -> Timestamp {
        (self.context.clock)()
    }

    pub fn last_active(&self) -> &LastActive {
        &self.context.last_active
    }
}
