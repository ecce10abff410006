//! The accept loop.

use std::hash::RandomState;
use std::io;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use axum::Router;
use axum::http::StatusCode;
use futures_util::TryFutureExt;
use futures_util::future::OptionFuture;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Semaphore;
use tokio::task::JoinSet;
use tokio_util::sync::CancellationToken;

use crate::address::Occupancy;
use crate::connection::{Connection, Protocol};
use crate::metrics::Metrics;
use crate::state::{Audience, Port, Shared};
use crate::turns::Turns;
use crate::{Clock, EdgeSettings, Listener, Problem, RateLimiter, Redis, http2, process};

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
        let parts = settings.upload_buffer / u64::from(http2::CONNECTION_WINDOW);
        Self(Arc::new(Shared {
            limiter: RateLimiter::new(settings.address_rate, clock).shared(redis, "address"),
            occupancy: Occupancy::default(),
            turns: Turns::default(),
            metrics: Metrics::default(),
            ids: RandomState::new(),
            capacity,
            vacancies: Arc::new(Semaphore::new(capacity)),
            upload_buffer: Semaphore::new(parts.min(capacity as u64) as usize),
            tls: OnceLock::new(),
            settings,
        }))
    }

    /// The counters, in Prometheus's text format.
    pub fn metrics(&self) -> String {
        let days_left = self.0.tls.get().map(|tls| tls.days_left());
        self.0.metrics.render(self.0.capacity - self.0.vacancies.available_permits(), days_left)
    }

    /// For our own binaries' `/health`: its text, with a warning if the certificate is about to expire.
    #[doc(hidden)]
    pub fn health(&self, ok: &str) -> Result<String, Problem> {
        match self.0.tls.get().map_or(Ok(None), |tls| tls.health()) {
            Ok(None) => Ok(ok.to_owned()),
            Ok(Some(warning)) => Ok(format!("{}\nwarning: {warning}\n", ok.trim_end())),
            Err(fault) => Err(Problem::new(StatusCode::SERVICE_UNAVAILABLE, "no_certificate", fault)),
        }
    }

    /// Serves plain HTTP until `shutdown`, then gives open requests the shutdown timeout to finish.
    pub async fn serve(&self, listener: TcpListener, router: Router, shutdown: CancellationToken) {
        self.serve_with(listener, router, shutdown, |stream| std::future::ready(Ok(stream))).await;
    }

    /// For our own binaries: like [`serve`](Self::serve), with HTTPS and HTTP/2 if the listener has them.
    #[doc(hidden)]
    pub fn serve_site(
        &self,
        listener: Listener,
        router: Router,
        shutdown: CancellationToken,
    ) -> impl Future<Output = ()> + use<> {
        let (edge, Listener { main, tls, redirect, .. }) = (self.clone(), listener);
        // Before the first poll, so that health is never asked without it.
        tls.iter().for_each(|tls| drop(self.0.tls.set(tls.clone())));
        async move {
            let Some(tls) = tls else { return edge.serve(main, router, shutdown).await };
            let port = Port { is_strict: tls.is_strict(), ..edge.port(Audience::Public, router) };
            tokio::join!(
                edge.accept(port, main, shutdown.clone(), |stream| tls.handshake(stream)),
                OptionFuture::from(redirect.map(|plain| edge.serve(
                    plain,
                    tls.redirects(),
                    shutdown.clone()
                ))),
                shutdown.run_until_cancelled(tls.keep_current()),
            );
        }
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
        let acceptor = move |stream| acceptor(stream).map_ok(|stream| (stream, Protocol::Http1));
        self.accept(self.port(Audience::Public, router), listener, shutdown, acceptor).await;
    }

    /// Like [`serve`](Self::serve), without CORS or rate limits, and with a few connections of its own.
    pub async fn serve_admin(&self, listener: TcpListener, router: Router, shutdown: CancellationToken) {
        let acceptor = |stream| std::future::ready(Ok((stream, Protocol::Http1)));
        self.accept(self.port(Audience::Admin, router), listener, shutdown, acceptor).await;
    }

    fn port(&self, audience: Audience, router: Router) -> Port {
        let vacancies = match audience {
            Audience::Public => self.0.vacancies.clone(),
            Audience::Admin => Arc::new(Semaphore::new(ADMIN_CONNECTIONS)),
        };
        // Builds each route now rather than on every request.
        Port { audience, router: router.with_state(()), vacancies, is_strict: false }
    }

    async fn accept<F, S>(
        &self,
        port: Port,
        listener: TcpListener,
        shutdown: CancellationToken,
        acceptor: impl Fn(TcpStream) -> F,
    ) where
        F: Future<Output = io::Result<(S, Protocol)>> + Send + 'static,
        S: AsyncRead + AsyncWrite + Unpin + Send + 'static,
    {
        let (port, settings) = (Arc::new(port), &self.0.settings);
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
            let connection = Connection::new(self.0.clone(), port.clone(), peer);
            let Some(place) = connection.place() else { continue };
            stream.set_nodelay(true).ok();
            // Boxed, so that a handshake's state is not part of the task for the connection's whole life.
            let (handshake, shutdown) = (Box::pin(acceptor(stream)), shutdown.child_token());
            tasks.spawn(async move {
                connection.run(handshake, shutdown).await;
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
