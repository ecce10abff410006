//! A download under way. A task of its own watches it, since a reader who takes nothing never polls the
//! body, and would keep a deleted file on the disk.

use std::{
    io,
    sync::Arc,
    task::{Poll, Waker},
    time::Duration,
};

use axum::body::Body;
use futures_util::{StreamExt, stream};
use keystead_protocol::Action;
use keystead_rules::{
    Error, Result, Tx,
    access::{Address, Credential, authenticate, permit},
    files,
};
use keystead_store::{BlobId, Topic};
use parking_lot::Mutex;
use tokio_util::task::AbortOnDropHandle;

use super::{app::App, slots::Slot};

/// How often a download is checked without cause, since a grant that expires wakes nobody.
const RECHECK: Duration = Duration::from_secs(1);

struct Download {
    app: Arc<App>,
    credential: Credential,
    address: Address,
    /// With its size.
    blob: Option<(BlobId, u64)>,
}

/// Cuts `body` off when its reader may no longer read at `address`, or when `blob` must leave the disk.
pub(super) fn watch(
    app: &Arc<App>,
    credential: &Credential,
    address: &Address,
    blob: Option<(BlobId, u64)>,
    body: Body,
) -> Result<Body> {
    let credential = match address.path.is_public() {
        true => Credential::default(),
        false => app.store.read(|tx| authenticate(tx, credential))?.for_transfer(),
    };
    let download = Download { app: app.clone(), credential, address: address.clone(), blob };
    let flow = Arc::new(Mutex::new((Some(body.into_data_stream()), Waker::noop().clone())));
    let watched = flow.clone();
    let watcher = AbortOnDropHandle::new(tokio::spawn(async move {
        download.until_over().await;
        let (chunks, reader) = &mut *watched.lock();
        *chunks = None;
        reader.wake_by_ref();
    }));
    Ok(Body::from_stream(stream::poll_fn(move |context| {
        let (_watcher, (chunks, reader)) = (&watcher, &mut *flow.lock());
        reader.clone_from(context.waker());
        let over = || axum::Error::new(io::Error::other("the file is gone, or its reader's right to it"));
        chunks.as_mut().map_or_else(|| Poll::Ready(Some(Err(over()))), |rest| rest.poll_next_unpin(context))
    })))
}

impl Download {
    async fn until_over(&self) {
        let (store, owner) = (&self.app.store, self.address.owner);
        let (watch, mut kept) = (store.raw().watch([Topic::Authority(owner), Topic::Blobs(owner)]), None);
        loop {
            match store.read(|tx| self.check(tx)) {
                Ok(None) => {}
                Ok(Some(free)) => {
                    drop(kept.take());
                    let Some(slot) = self.keep_within(free) else { return };
                    kept = Some(slot);
                }
                Err(Error::Store(_)) if self.address.path.is_public() => {}
                Err(_) => return,
            }
            tokio::time::timeout(RECHECK, watch.changed()).await.ok();
        }
    }

    fn check(&self, tx: &Tx<'_>) -> Result<Option<u64>> {
        permit(tx, &self.credential, &self.address, Action::Read)?;
        self.blob.map_or(Ok(None), |(blob, _)| files::room_for_download(tx, &self.address, blob))
    }

    /// A reader may finish a version that has been replaced, while the owner's quota has room for it.
    fn keep_within(&self, free: u64) -> Option<Slot> {
        let mut slot = self.app.stale_downloads.take(self.address.owner.as_bytes(), usize::MAX).ok()?;
        slot.claim(self.blob?.1, free).then_some(slot)
    }
}
