//! The tables in PostgreSQL, for any number of nodes at once. A node keeps no row beyond one transaction.

mod address;
mod cursors;
mod database;
mod news;
mod pages;
mod rehearsal;
mod setup;
mod snapshot;
mod transaction;

use std::sync::Arc;

use tokio::{
    runtime::{Handle, RuntimeFlavor},
    sync::mpsc,
};

use self::snapshot::{Reader, Requests};
pub use self::{
    database::Database,
    setup::{Identity, Setup},
};
use crate::{
    backend::{Backend, Parts, Width},
    batch::Batch,
    blobs::Blobs,
    tables::{Head, Result, View},
    watch::Watchers,
};

/// Starts on a database that has been through [`Setup`].
pub fn start(database: Arc<Database>, blobs: Blobs) -> Parts {
    let (readers, requests) = mpsc::unbounded_channel();
    database.spawn(snapshot::serve(database.clone(), requests));
    Parts { tables: Box::new(Postgres { database, readers }), blobs }
}

struct Postgres {
    database: Arc<Database>,
    readers: Requests,
}

impl Backend for Postgres {
    fn width(&self) -> Width {
        Width { batches: database::BATCHES, long_reads: self.database.reader_count() / 2 }
    }

    fn read(&self, with_head: bool, operation: &mut dyn FnMut(&dyn View, Head)) -> Result<()> {
        self.database.check()?;
        blocking(|| {
            let reader = Reader::new(&self.database, &self.readers);
            operation(&reader, if with_head { reader.head()? } else { Head::default() });
            reader.check()
        })
    }

    fn write(&self, batch: &mut Batch<'_>) -> Result<()> {
        self.database.check()?;
        transaction::write(&self.database, batch)
    }

    fn skip_cursors(&self, last: u64) -> Result<()> {
        let skip = async {
            let lease = self.database.reader().await?;
            lease.execute(cursors::SKIP, &[&(last as i64)]).await?;
            lease.release();
            Ok(())
        };
        blocking(|| self.database.wait(skip))
    }

    fn report_to(&self, watchers: &Arc<Watchers>) {
        self.database.spawn(news::listen(self.database.clone(), watchers.clone()));
    }

    fn is_reachable(&self) -> bool {
        self.database.check().is_ok()
    }

    fn close(&self) {
        self.database.close();
    }
}

impl Drop for Postgres {
    fn drop(&mut self) {
        self.close();
    }
}

/// Lets the runtime's other tasks move to another thread while `work` blocks this one.
fn blocking<T>(work: impl FnOnce() -> T) -> T {
    match Handle::try_current().map(|runtime| runtime.runtime_flavor()) {
        Ok(RuntimeFlavor::MultiThread) => tokio::task::block_in_place(work),
        _ => work(),
    }
}
