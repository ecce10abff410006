//! Taking a backup from a live store, and loading one into an empty store, whatever their back ends.

mod format;

use std::{
    io::{self, BufRead, Read, Seek, Write},
    sync::Arc,
    time::Duration,
};

use anyhow::ensure;
use bytes::Bytes;
use futures_util::{Stream, StreamExt, stream};
use keystead_protocol::Digest;
use keystead_rules::{
    Result, Store, bodies,
    operator::walk_all,
    records::{BlobRecord, Counter, Record},
};
use keystead_store::{BlobId, Blobs, CURSOR_ROW, Claim, Span, StoreError, Table};
use tokio::{runtime::Handle, sync::mpsc, task::spawn_blocking};

use crate::http::App;

use self::format::{BlobEntry, Item, Writer};
pub(crate) use self::format::{Reader, Summary};

/// How long deleted blobs stay after a running backup last asked for that.
const LEASE: Duration = Duration::from_secs(300);

/// About how much one write of a restore holds: what the embedded store takes in one commit.
const BATCH_BYTES: usize = 192 << 10;
const BATCH_ROWS: usize = 1_000;

/// The bytes of a backup of the store as it is now. A failure is written into them, for [`Reader`] to report.
pub(crate) async fn stream(app: Arc<App>) -> impl Stream<Item = Bytes> + Send {
    let (sender, mut receiver) = mpsc::channel(2);
    hold_blobs(&app.store).await;
    tokio::spawn(async move {
        let (source, runtime) = (app.clone(), Handle::current());
        let mut writing = spawn_blocking(move || {
            let send = |bytes: Bytes| sender.blocking_send(bytes).map_err(StoreError::new);
            let mut out = Writer::new(send, &source.key, source.store.now());
            let outcome = write(&source.store, &runtime, &mut out);
            out.finish(outcome.err().map(|fault| fault.to_string())).ok();
        });
        while tokio::time::timeout(LEASE / 5, &mut writing).await.is_err() {
            hold_blobs(&app.store).await;
        }
    });
    stream::poll_fn(move |context| receiver.poll_recv(context))
}

/// A full disk must not prevent a backup. Without the lease, a deleted blob makes it fail, never lie.
async fn hold_blobs(store: &Store) {
    let held = store.write(Claim::SERVER, |tx| bodies::hold(tx, LEASE));
    if let Err(fault) = held.await {
        tracing::warn!(%fault, "a backup could not ask for deleted blobs to be kept");
    }
}

fn write(
    store: &Store,
    runtime: &Handle,
    out: &mut Writer<impl FnMut(Bytes) -> Result<(), StoreError>>,
) -> Result<()> {
    // The blobs are only listed under the snapshot, since the database cannot reuse space while one is open.
    let mut listed = tempfile::spooled_tempfile(8 << 20);
    let mut current: Option<Table> = None;
    store.read_with_head(|tx, head| {
        walk_all(tx, head, |table, rows| {
            if current.replace(table) != Some(table) {
                out.table(table)?;
            }
            for (key, value) in rows {
                if table == Table::Blobs {
                    listed.write_all(&BlobEntry::of_row(key, value)?.to_bytes()).map_err(StoreError::new)?;
                }
                if table != Table::Counters || key != Counter::BLOBS_HELD_UNTIL {
                    out.row(key, value)?;
                }
            }
            Ok(())
        })
    })?;
    listed.rewind().map_err(StoreError::new)?;
    let (mut listed, mut entry) = (io::BufReader::new(listed), [0; BlobEntry::BYTES]);
    while !listed.fill_buf().map_err(StoreError::new)?.is_empty() {
        listed.read_exact(&mut entry).map_err(StoreError::new)?;
        let blob = BlobEntry::from_bytes(&entry)?;
        out.blob(&blob)?;
        if !read_blob(store.raw().blobs(), runtime, blob.id, &blob.record, |chunk| out.data(chunk))? {
            return Err(StoreError::new("a stored file is missing or damaged; `check` names it").into());
        }
    }
    Ok(())
}

/// Hands a blob to `take`, and returns whether it is whole. It blocks.
pub(crate) fn read_blob(
    blobs: &Blobs,
    runtime: &Handle,
    id: BlobId,
    record: &BlobRecord,
    mut take: impl FnMut(&[u8]) -> Result<(), StoreError>,
) -> Result<bool> {
    let Some(mut chunks) = runtime.block_on(blobs.open(id, 0..record.size))? else { return Ok(false) };
    let mut hasher = blake3::Hasher::new();
    while let Some(chunk) = runtime.block_on(chunks.next()) {
        let Ok(chunk) = chunk else { return Ok(false) };
        hasher.update(&chunk);
        take(&chunk)?;
    }
    Ok(Digest::from_bytes(hasher.finalize().into()) == record.hash)
}

/// Fills an empty store. Until it has succeeded, [`refuse_unfinished`] keeps servers off that store.
pub(crate) async fn load(store: &Store, mut backup: Reader<impl Read>) -> anyhow::Result<()> {
    let claim = store.raw().write(Claim::SERVER, |mut tx| {
        let mut is_empty = true;
        for table in Table::ALL {
            tx.scan::<StoreError>(table, &Span::prefix(&[]), 1, |_, _| Ok(std::mem::take(&mut is_empty)))?;
        }
        if is_empty {
            tx.set(Table::Counters, Counter::RESTORING, Some(vec![1])).map(|()| true)
        } else {
            Ok(false)
        }
    });
    ensure!(claim.await?, "the database is not empty, and a restore overwrites nothing");

    let (mut rows, mut bytes): (Vec<Row>, usize) = (Vec::new(), 0);
    while let Some(item) = backup.next()? {
        match item {
            Item::Row(Table::Counters, key, value) if key == CURSOR_ROW => {
                store.raw().skip_cursors(Counter::decode(&value)?.0)?;
            }
            Item::Row(table, key, value) => {
                bytes += key.len() + value.len();
                rows.push((table, key, Some(value)));
                if bytes >= BATCH_BYTES || rows.len() >= BATCH_ROWS {
                    commit(store, std::mem::take(&mut rows)).await?;
                    bytes = 0;
                }
            }
            Item::Blob(id) => {
                let mut blob = store.raw().blobs().create_as(id);
                while let Some(chunk) = backup.next_data()? {
                    blob.write(&chunk).await?;
                }
                blob.finish().await?.0.keep();
            }
        }
    }
    rows.push((Counter::TABLE, Counter::RESTORING.to_vec(), None));
    Ok(commit(store, rows).await?)
}

type Row = (Table, Vec<u8>, Option<Vec<u8>>);

async fn commit(store: &Store, rows: Vec<Row>) -> Result<(), StoreError> {
    let set = move |mut tx: keystead_store::Tx<'_>| {
        rows.iter().try_for_each(|(table, key, value)| tx.set(*table, key.clone(), value.clone()))
    };
    store.raw().write(Claim::SERVER, set).await
}

pub(crate) fn refuse_unfinished(store: &Store) -> anyhow::Result<()> {
    let is_whole = store.read(|tx| tx.get::<Counter>(Counter::RESTORING))?.is_none();
    ensure!(is_whole, "a restore into this database is running or was cut short; empty it and restore again");
    Ok(())
}
