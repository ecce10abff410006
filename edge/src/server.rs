//! The accept loop.

use std::hash::RandomState;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Semaphore;
use tokio::task::JoinSet;
use tokio_util::sync::CancellationToken;

use crate::address::{self, Occupancy};
use crate::connection::Connection;
use crate::metrics::Metrics;
use crate::state::{Audience, Shared};
use crate::turns::Turns;
use crate::{Clock, EdgeSettings, RateLimiter, Redis, process, request};

/// Kept apart from the public ones, so that the operator gets in while the server is full.
const ADMIN_CONNECTIONS: usize = 64;

/// Gives a shortage of files or memory time to pass.
const ACCEPT_PAUSE: Duration = Duration::from_millis(250);

/// Serves routers within one set of limits. Clones share the limits and the counters.
#[derive(Clone, Debug)]
pub struct Edge(Arc<Shared>);

impl Edge {
    /// Also raises the process's limit on open files as far as it is allowed to.
    pub fn new(settings: EdgeSettings, clock: Clock) -> Self {
        Self::sharing(settings, clock, None)
    }

    /// Like [`new`](Self::new). With `redis`, an address has one rate at all servers that use it.
    pub fn sharing(settings: EdgeSettings, clock: Clock, redis: Option<&Redis>) -> Self {
        let capacity = process::room_for_connections(settings.max_connections);
        Self(Arc::new(Shared {
            limiter: RateLimiter::new(settings.address_rate, clock).shared(redis, "address"),
            occupancy: Occupancy::default(),
            turns: Turns::default(),
            metrics: Metrics::default(),
            ids: RandomState::new(),
            capacity,
            vacancies: Arc::new(Semaphore::new(capacity)),
            settings,
        }))
    }

    /// The counters, in Prometheus's text format.
    pub fn metrics(&self) -> String {
        self.0.metrics.render(self.0.capacity - self.0.vacancies.available_permits())
    }

    /// Serves plain HTTP until `shutdown`, then gives open requests the shutdown timeout to finish.
    pub async fn serve(&self, listener: TcpListener, router: Router, shutdown: CancellationToken) {
        self.serve_with(listener, router, shutdown, |stream| std::future::ready(Ok(stream))).await;
    }

    /// Like [`serve`](Self::serve), over what `acceptor` makes of each connection, such as TLS.
    /// The handshake must end within the header timeout.
    pub async fn serve_with<A, F, S>(
        &self,
        listener: TcpListener,
        router: Router,
        shutdown: CancellationToken,
        acceptor: A,
    ) where
        A: Fn(TcpStream) -> F,
        F: Future<Output = io::Result<S>> + Send + 'static,
        S: AsyncRead + AsyncWrite + Unpin + Send + 'static,
    {
        self.accept(Audience::Public, listener, router, shutdown, acceptor).await;
    }

    /// Like [`serve`](Self::serve), without CORS or rate limits, and with a few connections of its own.
    pub async fn serve_admin(&self, listener: TcpListener, router: Router, shutdown: CancellationToken) {
        self.accept(Audience::Admin, listener, router, shutdown, |stream| std::future::ready(Ok(stream)))
            .await;
    }

    async fn accept<F, S>(
        &self,
        audience: Audience,
        listener: TcpListener,
        router: Router,
        shutdown: CancellationToken,
        acceptor: impl Fn(TcpStream) -> F,
    ) where
        F: Future<Output = io::Result<S>> + Send + 'static,
        S: AsyncRead + AsyncWrite + Unpin + Send + 'static,
    {
        let Shared { settings, occupancy, metrics, .. } = &*self.0;
        // Builds each route now rather than on every request.
        let router = router.with_state(());
        let vacancies = match audience {
            Audience::Public => self.0.vacancies.clone(),
            Audience::Admin => Arc::new(Semaphore::new(ADMIN_CONNECTIONS)),
        };
        let mut tasks = JoinSet::new();
        loop {
            let accepted = tokio::select! {
                biased;
                () = shutdown.cancelled() => break,
                Some(_) = tasks.join_next() => continue,
                accepted = listener.accept() => accepted,
            };
            let (stream, peer) = match accepted {
                Ok((stream, peer)) => (stream, peer.ip().to_canonical()),
                Err(error) => {
                    recover(&error).await;
                    continue;
                }
            };
            let client = self.0.client(peer, audience);
            let proxied = address::is_proxy(peer, &settings.trusted_proxies);
            let max =
                if client.limited && !proxied { settings.max_connections_per_address } else { usize::MAX };
            let Some(place) = vacancies.clone().try_acquire_owned().ok().zip(occupancy.seat(client, max))
            else {
                metrics.refused.next();
                continue;
            };
            stream.set_nodelay(true).ok();
            let connection = Connection::new(self.0.clone(), router.clone(), audience, peer, proxied);
            // Boxed, so that a handshake's state is not part of the task for the connection's whole life.
            let (handshake, shutdown) = (Box::pin(acceptor(stream)), shutdown.child_token());
            tasks.spawn(async move {
                connection.run(handshake, shutdown, request::answer).await;
                drop(place);
            });
        }
        drop(listener);
        let drained = async { while tasks.join_next().await.is_some() {} };
        if tokio::time::timeout(settings.shutdown_timeout, drained).await.is_err() {
            tracing::warn!(
                connections = tasks.len(),
                "cutting off requests that outlasted the shutdown timeout"
            );
            tasks.shutdown().await;
        }
    }
}

async fn recover(error: &io::Error) {
    if !matches!(error.kind(), io::ErrorKind::ConnectionAborted | io::ErrorKind::ConnectionReset) {
        tracing::error!(%error, "cannot accept a connection");
        tokio::time::sleep(ACCEPT_PAUSE).await;
    }
}
