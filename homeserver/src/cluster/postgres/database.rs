//! Connections, and waiting for them from synchronous code.

use std::{error::Error, ops::Deref, sync::Arc, time::Duration};

use deadpool_postgres::{ClientWrapper, Hook, HookError, Manager, Object, Pool, PoolError};
use keystead_edge::SecretUrl;
use keystead_protocol::text;
use tokio::{
    runtime::{Builder, Handle},
    task::coop::unconstrained,
};
use tokio_postgres::Config;
use tokio_postgres_rustls::MakeRustlsConnect;
use tokio_util::sync::{CancellationToken, DropGuard};

use super::address;
use crate::{cluster::ClusterSettings, store::StoreError};

/// Every statement walks one index. A plan made while the table was small must not scan it later.
const SESSION: &str = "
    SET plan_cache_mode = force_generic_plan; SET enable_seqscan = off; SET enable_bitmapscan = off;
    SET jit = off;
    SELECT set_config('synchronous_commit', 'on', false) WHERE current_setting('synchronous_commit') = 'off'";

pub(crate) struct Database {
    pub(super) config: Config,
    pub(super) tls: MakeRustlsConnect,
    pub(super) timeout: Duration,
    readers: Pool,
    writer: Pool,
    /// A thread of its own drives the sockets, so blocked requests cannot starve what they wait for.
    pub(super) io: Handle,
    pub(super) closed: CancellationToken,
    _running: DropGuard,
}

impl Database {
    /// Checks the settings. It connects only when first used.
    pub(crate) fn new(url: &SecretUrl, settings: &ClusterSettings) -> anyhow::Result<Arc<Self>> {
        let (mut config, roots) = address::parse(url.expose())?;
        let (tls, timeout) = (address::tls(&config, roots.as_deref())?, settings.store_timeout);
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
        // PostgreSQL throws out a node that stalls with the write lock, before those behind it give up.
        let millis = timeout.as_millis().clamp(2, i32::MAX as u128);
        let limits = format!(
            "SET statement_timeout = {millis}; SET idle_in_transaction_session_timeout = {0}; SET tcp_user_timeout = {0}",
            millis / 2
        );
        let readers = pool(settings.database_connections, SESSION.to_owned())?;
        let writer = pool(1, format!("{SESSION}; {limits}"))?;

        let (runtime, stopped) =
            (Builder::new_current_thread().enable_all().build()?, CancellationToken::new());
        let (io, running) = (runtime.handle().clone(), stopped.clone().drop_guard());
        std::thread::Builder::new()
            .name("postgres".to_owned())
            .spawn(move || runtime.block_on(stopped.cancelled()))?;
        let closed = CancellationToken::new();
        Ok(Arc::new(Self { config, tls, timeout, readers, writer, io, closed, _running: running }))
    }

    pub(super) async fn reader(&self) -> Result<Lease, StoreError> {
        Ok(Lease(Some(self.readers.get().await?)))
    }

    pub(super) async fn writer(&self) -> Result<Lease, StoreError> {
        Ok(Lease(Some(self.writer.get().await?)))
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

    /// After a failover the idle connections are dead too, and each would take the time limit to say so.
    pub(super) fn drop_idle_connections(&self) {
        for pool in [&self.readers, &self.writer] {
            drop(pool.retain(|_, _| false));
        }
    }

    pub(super) fn close(&self) {
        self.closed.cancel();
        self.readers.close();
        self.writer.close();
    }
}

/// A connection for one transaction. Unless [`Lease::release`] says that this has ended, dropping it
/// closes the connection, so no half-done transaction ever returns to the pool.
pub(super) struct Lease(Option<Object>);

impl Lease {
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
