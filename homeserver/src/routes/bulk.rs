//! Operations that touch thousands of rows take turns, so that one account cannot fill the writer's
//! queue with them and hold up everyone else's writes and revocations.

use std::{
    hash::{BuildHasher, RandomState},
    sync::Arc,
};

use keystead_protocol::PublicKey;
use tokio::sync::Mutex;

use crate::{
    error::Result,
    store::{Store, Tx},
};

/// Accounts share this many turns, which also bounds what many accounts can queue together.
const LANES: usize = 16;

#[derive(Default)]
pub(crate) struct Bulk {
    lanes: [Arc<Mutex<()>>; LANES],
    hasher: RandomState,
}

impl Bulk {
    /// Like [`Store::write`], once `owner`'s earlier bulk operation has been committed.
    pub(crate) async fn write<T: Send + 'static>(
        &self,
        store: &Store,
        owner: &PublicKey,
        operation: impl FnOnce(&mut Tx<'_>) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let turn = self.lanes[self.hasher.hash_one(owner) as usize % LANES].clone().lock_owned().await;
        // The turn goes with the operation, which runs even if its client hangs up.
        store.write(move |tx| Ok((operation(tx)?, turn))).await.map(|(outcome, _turn)| outcome)
    }
}
