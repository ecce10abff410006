//! Connections, and waiting for them from synchronous code.

use std::{
    error::Error,
    ops::Deref,
    sync::{Arc, atomic::AtomicBool},
    time::Duration,
};

use deadpool_postgres::{ClientWrapper, Hook, HookError, Manager, Object, Pool, PoolError};
use futures_util::future::try_join_all;
use keystead_protocol::{random, text};
use parking_lot::Mutex;
use tokio::{
    runtime::{Builder, Handle},
    task::coop::unconstrained,
};
use tokio_postgres::{Config, Statement};
use tokio_postgres_rustls::MakeRustlsConnect;
use tokio_util::sync::{CancellationToken, DropGuard};

use super::address;
use crate::{tables::StoreError, writers::LARGE_WRITERS};

/// How many batches a node writes side by side. With more, each is smaller and costs more for each write.
pub(super) const BATCHES: usize = 4;

/// Every statement walks one index. A plan made while the table was small must not scan it later.
const SESSION: &str = "
    SET plan_cache_mode = force_generic_plan; SET enable_seqscan = off; SET enable_bitmapscan = off;
    SET jit = off;
    SELECT set_config('synchronous_commit', 'on', false) WHERE current_setting('synchronous_commit') = 'off'";

/// A node's connections to PostgreSQL.
pub struct Database {
    /// Random, to know its own notifications by.
    pub(super) node: [u8; 8],
    /// Whether the other nodes may have missed the news of one of its commits.
    pub(super) owes_news: AtomicBool,
    pub(super) config: Config,
    pub(super) tls: MakeRustlsConnect,
    timeout: Duration,
    readers: Pool,
    writers: Pool,
    /// Why the last snapshot failed. Until a poll succeeds, requests fail at once rather than pile up.
    outage: Mutex<Option<StoreError>>,
    /// A thread of its own drives the sockets, so blocked requests cannot starve what they wait for.
    pub(super) io: Handle,
    closed: CancellationToken,
    _running: DropGuard,
}

impl Database {
    /// Checks `url`, which no error quotes. It connects only when first used, with up to `readers`
    /// connections for reading, and takes a database that is silent for `timeout` to be down.
    pub fn new(url: &str, readers: usize, timeout: Duration) -> anyhow::Result<Arc<Self>> {
        let (mut config, roots) = address::parse(url)?;
        let tls = address::tls(&config, roots.as_deref())?;
        if config.get_connect_timeout().is_none() {
            // Leaves time to try the next host, if the URL names several.
            config.connect_timeout(timeout / 2);
        }
        config.keepalives_idle(Duration::from_secs(30));
        let pool = |size: usize, session: String| {
            let prepare = Hook::async_fn(move |client: &mut ClientWrapper, _| {
                let session = session.clone();
                Box::pin(async move { client.batch_execute(&session).await.map_err(HookError::Backend) })
            });
            Pool::builder(Manager::new(config.clone(), tls.clone()))
                .max_size(size)
                .post_create(prepare)
                .build()
        };
        // PostgreSQL throws out a node that stalls with a lock, before those behind it give up.
        let millis = timeout.as_millis().clamp(2, i32::MAX as u128);
        let limits = format!(
            "SET statement_timeout = {millis}; SET idle_in_transaction_session_timeout = {0}; SET tcp_user_timeout = {0}",
            millis / 2
        );
        let readers = pool(readers, SESSION.to_owned())?;
        let writers = pool(BATCHES + LARGE_WRITERS, format!("{SESSION}; {limits}"))?;

        let (runtime, stopped) =
            (Builder::new_current_thread().enable_all().build()?, CancellationToken::new());
        let (io, running) = (runtime.handle().clone(), stopped.clone().drop_guard());
        std::thread::Builder::new()
            .name("postgres".to_owned())
            .spawn(move || runtime.block_on(stopped.cancelled()))?;
        let (node, outage, closed) = (random(), Mutex::default(), CancellationToken::new());
        Ok(Arc::new(Self {
            node,
            owes_news: false.into(),
            config,
            tls,
            timeout,
            readers,
            writers,
            outage,
            io,
            closed,
            _running: running,
        }))
    }

    /// Runs `task` beside the sockets, until the database is closed.
    pub(super) fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        self.io.spawn(self.closed.clone().run_until_cancelled_owned(task));
    }

    pub(super) fn reader_count(&self) -> usize {
        self.readers.status().max_size
    }

    pub(super) fn are_readers_busy(&self) -> bool {
        let pool = self.readers.status();
        pool.size >= pool.max_size && pool.available == 0
    }

    /// Keeps PostgreSQL from taking a long computation for a stall.
    pub(super) fn patience_for_large(&self) -> String {
        format!(
            "SET LOCAL idle_in_transaction_session_timeout = {}",
            self.timeout.as_millis().saturating_mul(6).min(i32::MAX as u128)
        )
    }

    pub(super) async fn reader(&self) -> Result<Lease, StoreError> {
        Ok(Lease(Some(self.readers.get().await?)))
    }

    pub(super) async fn writer(&self) -> Result<Lease, StoreError> {
        Ok(Lease(Some(self.writers.get().await?)))
    }

    /// Gives `work` the time limit.
    pub(super) async fn timed<T>(
        &self,
        work: impl Future<Output = Result<T, StoreError>>,
    ) -> Result<T, StoreError> {
        let late = |_| Err(StoreError::new(format!("PostgreSQL: no answer in {:?}", self.timeout)));
        tokio::time::timeout(self.timeout, work).await.unwrap_or_else(late)
    }

    /// Blocks the calling thread until `work` is done, or its time is up.
    pub(super) fn wait<T>(&self, work: impl Future<Output = Result<T, StoreError>>) -> Result<T, StoreError> {
        let _timers_and_sockets = self.io.enter();
        // The caller may be a task whose budget is spent, and it cannot yield to get more.
        pollster::block_on(unconstrained(self.timed(work)))
    }

    /// Fails while the database is known to be out of reach.
    pub(super) fn check(&self) -> Result<(), StoreError> {
        self.outage.lock().clone().map_or(Ok(()), Err)
    }

    /// Notes how an attempt to take a snapshot went.
    pub(super) fn note_reachable(&self, attempt: Result<(), &StoreError>) {
        let before = std::mem::replace(&mut *self.outage.lock(), attempt.err().cloned());
        match (before, attempt) {
            (None, Err(fault)) => {
                tracing::error!(%fault, "the database is out of reach");
                // After a failover the idle connections are dead too, and each would take the time limit to say so.
                for pool in [&self.readers, &self.writers] {
                    drop(pool.retain(|_, _| false));
                }
            }
            (Some(_), Ok(())) => tracing::info!("the database is back"),
            _ => {}
        }
    }

    pub(super) fn close(&self) {
        self.closed.cancel();
        self.readers.close();
        self.writers.close();
    }
}

/// A connection for one transaction. Unless [`Lease::release`] says that this has ended, dropping it
/// closes the connection, so no half-done transaction ever returns to the pool.
pub(super) struct Lease(Option<Object>);

impl Lease {
    /// Statements must be prepared before they are pipelined, or they would be sent out of order.
    pub(super) async fn prepare<const N: usize>(
        &self,
        texts: [&str; N],
    ) -> Result<[Statement; N], StoreError> {
        let prepared = try_join_all(texts.map(|text| self.prepare_cached(text))).await?;
        Ok(std::array::from_fn(|index| prepared[index].clone()))
    }

    pub(super) fn release(mut self) {
        self.0 = None;
    }
}

impl Deref for Lease {
    type Target = ClientWrapper;

    fn deref(&self) -> &ClientWrapper {
        self.0.as_ref().expect("it is emptied only as it is dropped")
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        drop(self.0.take().map(Object::take));
    }
}

impl From<tokio_postgres::Error> for StoreError {
    fn from(fault: tokio_postgres::Error) -> Self {
        // Not the server's detail, which may quote a row.
        let cause = match (fault.as_db_error(), fault.source()) {
            (Some(refusal), _) => refusal.message().to_owned(),
            (None, Some(source)) => format!("{fault}: {source}"),
            (None, None) => fault.to_string(),
        };
        Self::new(format!("PostgreSQL: {}", text::printable(&cause)))
    }
}

impl From<PoolError> for StoreError {
    fn from(fault: PoolError) -> Self {
        match fault {
            PoolError::Backend(fault) | PoolError::PostCreateHook(HookError::Backend(fault)) => fault.into(),
            _ => Self::new("the database is not open"),
        }
    }
}
