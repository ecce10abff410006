//! The store's promises, on the embedded back end, or on PostgreSQL if the tests are given one.

#[cfg(feature = "cluster")]
mod contention;
mod contract;
mod journal;
mod order;

use std::{
    path::Path,
    sync::{Arc, mpsc},
};

use futures_util::FutureExt;
use keystead_protocol::{PublicKey, SecretKey};
use parking_lot::Mutex;
use tempfile::TempDir;
use tokio::sync::Notify;

use crate::{
    Claim, DataFolder, Parts, Span, Store, StoreError, Table, Tx, batch::SMALL_BUDGET, tables::Result,
};

type Rows = Vec<(Vec<u8>, Vec<u8>)>;

struct Pair {
    nodes: [Arc<Store>; 2],
    _folder: TempDir,
}

/// Two ways into one state: two nodes of a cluster, or one embedded store twice.
async fn stores() -> Pair {
    let folder = TempDir::new().unwrap();
    #[cfg(feature = "cluster")]
    if let Some(url) = new_schema() {
        let node = || node(&url, folder.path(), 8, 60);
        return Pair { nodes: tokio::join!(node(), node()).into(), _folder: folder };
    }
    let only = embedded(folder.path());
    Pair { nodes: [only.clone(), only], _folder: folder }
}

fn start(parts: Parts) -> Arc<Store> {
    Arc::new(Store::new(parts, Box::new(|_| Some(false))).unwrap())
}

fn embedded(folder: &Path) -> Arc<Store> {
    start(DataFolder::open(folder, u64::MAX).unwrap().parts(1 << 24).unwrap().0)
}

/// The URL of an empty schema, if the tests are given a database.
#[cfg(feature = "cluster")]
fn new_schema() -> Option<String> {
    let url = std::env::var("KEYSTEAD_TEST_DATABASE_URL").ok()?;
    let schema = format!("store_{}", u64::from_be_bytes(keystead_protocol::random()));
    let made =
        std::process::Command::new("psql").args([&url, "-Xqc", &format!("CREATE SCHEMA {schema}")]).status();
    assert!(made.unwrap().success());
    Some(format!("{url}{}options=-csearch_path%3D{schema}", if url.contains('?') { '&' } else { '?' }))
}

#[cfg(feature = "cluster")]
async fn node(url: &str, blobs: &Path, readers: usize, timeout_seconds: u64) -> Arc<Store> {
    use crate::{
        blobs::{Blobs, Folder},
        postgres::{self, Database, Setup},
    };

    let database = Database::new(url, readers, std::time::Duration::from_secs(timeout_seconds)).unwrap();
    Setup::begin(&database, true).await.unwrap().finish(None).await.unwrap();
    start(postgres::start(database, Blobs::shared(Folder(blobs.to_owned()))))
}

fn account() -> PublicKey {
    SecretKey::generate().public_key()
}

async fn set(store: &Store, key: &'static [u8], value: &'static [u8]) {
    store.write(Claim::SERVER, |mut tx| tx.set(Table::Bodies, &*key, Some(value.into()))).await.unwrap();
}

fn get(store: &Store, key: &[u8]) -> Option<Vec<u8>> {
    store.read(false, |tx, _| tx.get(Table::Bodies, key)).unwrap().unwrap()
}

fn scan(tx: &Tx<'_>, table: Table, span: &Span, limit: usize) -> Result<Rows> {
    let mut rows = Vec::new();
    tx.scan::<StoreError>(table, span, limit, |key, value| {
        rows.push((key.to_vec(), value.to_vec()));
        Ok(true)
    })?;
    Ok(rows)
}

/// Stops an operation in its first attempt, so that what follows runs as a large one.
fn be_large(tx: &Tx<'_>) -> Result<()> {
    (0..SMALL_BUDGET / 256).try_for_each(|_| tx.get(Table::Bodies, b"filler").map(drop))
}

/// Starts a large operation, and keeps it open with its lock until the sender is dropped.
async fn hold(store: &Store, claim: Claim) -> mpsc::Sender<()> {
    set(store, b"marker", b"1").await;
    let (pause, resume) = Pause::new();
    let paused = pause.clone();
    let operation = move |tx: Tx<'_>| -> Result<()> {
        be_large(&tx)?;
        // A row that is there shows that this run is not on guesses.
        tx.get(Table::Bodies, b"marker").map(|marker| marker.iter().for_each(|_| paused.wait()))
    };
    assert!(store.write(claim, operation).now_or_never().is_none());
    pause.reached.notified().await;
    resume
}

/// Holds an operation at one point, until the test lets it go on.
struct Pause {
    reached: Notify,
    resume: Mutex<mpsc::Receiver<()>>,
}

impl Pause {
    /// Dropping the sender lets it go on, and all later runs pass.
    fn new() -> (Arc<Self>, mpsc::Sender<()>) {
        let (sender, resume) = mpsc::channel();
        (Arc::new(Self { reached: Notify::new(), resume: resume.into() }), sender)
    }

    fn wait(&self) {
        self.reached.notify_one();
        self.resume.lock().recv().ok();
    }
}
