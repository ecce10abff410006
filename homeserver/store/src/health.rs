//! Finding out whether real writes would succeed.
//!
//! A small commit can fit into a full disk's last free pages, so its success proves little. Once a write
//! has failed, the store counts as failing until a write larger than a usual batch has been synced.

use std::sync::atomic::Ordering;

use crate::{
    claim::Claim,
    store::Store,
    tables::{Result, Table},
};

const PROBE_BYTES: usize = 256 * 1024;

/// Its value is zeros, which read as a counter if a crash leaves the row behind.
const PROBE_ROW: &[u8] = b"probe";

impl Store {
    /// Writes a blob and a large row, and removes both. Success makes a failing store healthy again.
    pub async fn probe(&self) -> Result<()> {
        // The row comes first: a commit reopens a failed back end, so that reads go on.
        for value in [Some(vec![0; PROBE_BYTES]), None] {
            self.write(Claim::SERVER, move |mut tx| tx.set(Table::Counters, PROBE_ROW, value.clone()))
                .await?;
        }
        self.probe_blobs().await?;
        self.shared.healthy.store(true, Ordering::Relaxed);
        Ok(())
    }

    /// Writes a blob and drops it. Failure makes the store unhealthy, as a failed commit does.
    pub async fn probe_blobs(&self) -> Result<()> {
        let mut blob = self.blobs().create();
        let written = async {
            blob.write(&vec![0; PROBE_BYTES / 4]).await?;
            blob.finish().await.map(drop)
        };
        written.await.inspect_err(|_| self.shared.healthy.store(false, Ordering::Relaxed))
    }
}
