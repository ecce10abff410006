//! The store's promises, on the embedded back end, or on PostgreSQL if the tests are given one.

mod contract;
mod journal;
mod order;

use std::{
    path::Path,
    sync::{Arc, mpsc},
};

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
    if let Ok(url) = std::env::var("KEYSTEAD_TEST_DATABASE_URL") {
        return Pair { nodes: cluster(&url, folder.path()).await, _folder: folder };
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

#[cfg(feature = "cluster")]
async fn cluster(url: &str, folder: &Path) -> [Arc<Store>; 2] {
    use crate::{
        blobs::{Blobs, Folder},
        postgres::{self, Database, Setup},
    };

    let schema = format!("store_{}", u64::from_be_bytes(keystead_protocol::random()));
    let made =
        std::process::Command::new("psql").args([url, "-Xqc", &format!("CREATE SCHEMA {schema}")]).status();
    assert!(made.unwrap().success());
    let url = format!("{url}{}options=-csearch_path%3D{schema}", if url.contains('?') { '&' } else { '?' });
    let node = async || {
        let database = Database::new(&url, 8, std::time::Duration::from_secs(60)).unwrap();
        Setup::begin(&database).await.unwrap().finish(None).await.unwrap();
        start(postgres::start(database, Blobs::shared(Folder(folder.to_owned()))))
    };
    tokio::join!(node(), node()).into()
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
