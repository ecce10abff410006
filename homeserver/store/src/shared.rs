//! What readers and writers both use.

use std::sync::{Arc, atomic::AtomicBool};

use crate::{
    backend::Backend,
    blobs::Blobs,
    queue::Queue,
    tables::{Head, Result, StoreError},
    tx::{Effects, Tx},
    watch::Watchers,
};

/// Says whether blobs that no row names must stay for now, or `None` if it cannot tell.
pub type KeepsBlobs = Box<dyn Fn(Tx<'_>) -> Option<bool> + Send + Sync>;

pub(crate) struct Shared {
    pub(crate) tables: Box<dyn Backend>,
    pub(crate) blobs: Blobs,
    pub(crate) keeps_blobs: KeepsBlobs,
    pub(crate) queue: Queue,
    pub(crate) watchers: Arc<Watchers>,
    pub(crate) healthy: AtomicBool,
}

impl Shared {
    /// Runs `operation` on a snapshot. Its changes are dropped.
    pub(crate) fn read<T>(
        &self,
        with_head: bool,
        effects: &mut Effects,
        operation: impl FnOnce(Tx<'_>, Head) -> T,
    ) -> Result<T> {
        let (mut operation, mut outcome) = (Some(operation), None);
        self.tables.read(with_head, &mut |view, head| {
            outcome = operation.take().map(|operation| operation(Tx::for_read(view, effects), head));
        })?;
        outcome.ok_or_else(|| StoreError::new("the back end skipped a read"))
    }

    pub(crate) fn may_remove_blobs(&self) -> bool {
        let kept = self.read(false, &mut Effects::with_budget(usize::MAX), |tx, _| (self.keeps_blobs)(tx));
        matches!(kept, Ok(Some(false)))
    }
}
