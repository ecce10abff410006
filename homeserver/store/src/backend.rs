//! All that a back end for the tables must offer.

use std::sync::Arc;

use crate::{
    batch::Batch,
    blobs::Blobs,
    tables::{Head, Result, View},
    watch::Watchers,
};

/// The tables and the bodies of one homeserver, ready to become a [`Store`](crate::Store).
pub struct Parts {
    pub(crate) tables: Box<dyn Backend>,
    pub(crate) blobs: Blobs,
}

/// How much a back end does side by side.
pub(crate) struct Width {
    /// Batches of small operations.
    pub(crate) batches: usize,
    /// Reads that go through many rows.
    pub(crate) long_reads: usize,
}

pub(crate) trait Backend: Send + Sync {
    fn width(&self) -> Width;

    /// Calls `operation` once, on a snapshot that holds every commit that has returned. The head is
    /// filled in only `with_head`, as that can be costly.
    fn read(&self, with_head: bool, operation: &mut dyn FnMut(&dyn View, Head)) -> Result<()>;

    /// Runs the batch's operations as if nobody else wrote to what they lock, and makes their changes
    /// durable, all or none. After an error they may or may not have been kept. If they change nothing,
    /// nothing is synced.
    fn write(&self, batch: &mut Batch<'_>) -> Result<()>;

    /// Gives out only cursors above `last` from now on.
    fn skip_cursors(&self, last: u64) -> Result<()>;

    /// Gives free space back. Returns the size before and after, or `None` if the back end sees to that itself.
    fn compact(&self) -> Result<Option<[u64; 2]>> {
        Ok(None)
    }

    /// Names whom to wake for commits that other processes make.
    fn report_to(&self, _: &Arc<Watchers>) {}

    /// False while a back end on another machine does not answer.
    fn is_reachable(&self) -> bool {
        true
    }

    fn close(&self);
}
