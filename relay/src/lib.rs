//! Keystead's relay: short-lived inboxes with long polling. It knows nothing of what they hold.
//!
//! ```no_run
//! # async fn run() -> Result<(), Box<dyn std::error::Error>> {
//! use keystead_edge::{Clock, Edge, EdgeSettings};
//! use keystead_relay::{Relay, RelaySettings};
//!
//! let shutdown = keystead_edge::shutdown_on_signal()?;
//! let relay = Relay::open(RelaySettings::default(), None, Clock::system(), shutdown.clone())?;
//! let listener = keystead_edge::bind("127.0.0.1:6285".parse()?)?;
//! Edge::new(EdgeSettings::default(), Clock::system()).serve(listener, relay.router(), shutdown).await;
//! relay.close().await;
//! # Ok(())
//! # }
//! ```

mod inbox;
mod routes;
mod service;
mod settings;
mod store;
mod waiters;

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use keystead_edge::{CancellationToken, Clock, RateLimiter};

use crate::service::Service;
pub use crate::settings::RelaySettings;
pub use crate::store::OpenError;
use crate::store::Store;
use crate::waiters::Waiters;

/// How soon an expired message is erased. No one can read it in the meantime.
const SWEEP_EVERY: Duration = Duration::from_secs(1);

/// A running relay. Clones share it.
#[derive(Clone)]
pub struct Relay(Arc<Service>);

impl Relay {
    /// Opens `relay.redb` in `data_dir`, creating both if need be, or keeps inboxes in memory.
    /// Long polls end with 503 once `shutdown` is cancelled.
    ///
    /// # Panics
    ///
    /// Outside a Tokio runtime.
    pub fn open(
        settings: RelaySettings,
        data_dir: Option<&Path>,
        clock: Clock,
        shutdown: CancellationToken,
    ) -> Result<Self, OpenError> {
        let waiters = Arc::new(Waiters::new(&settings));
        let store = Store::local(&settings, data_dir, clock.clone(), waiters.clone())?;
        let posts = RateLimiter::new(settings.relay_post_rate, clock);
        Ok(Self::start(Service { settings, store, waiters, posts, shutdown }))
    }

    /// Like [`open`](Self::open), with the inboxes and the rate of posts shared through `redis`.
    #[cfg(feature = "cluster")]
    pub fn open_shared(
        settings: RelaySettings,
        redis: &keystead_edge::Redis,
        clock: Clock,
        shutdown: CancellationToken,
    ) -> Self {
        let waiters = Arc::new(Waiters::new(&settings));
        let store = Store::shared(&settings, redis, clock.clone(), waiters.clone(), shutdown.clone());
        let posts = RateLimiter::new(settings.relay_post_rate, clock).shared(Some(redis), "posts");
        Self::start(Service { settings, store, waiters, posts, shutdown })
    }

    fn start(service: Service) -> Self {
        let service = Arc::new(service);
        let weak = Arc::downgrade(&service);
        tokio::spawn(service.shutdown.clone().run_until_cancelled_owned(async move {
            loop {
                tokio::time::sleep(SWEEP_EVERY).await;
                let Some(service) = weak.upgrade() else { return };
                service.store.sweep().await;
            }
        }));
        Self(service)
    }

    /// The routes under `/inbox/` and `/link/`, to be served by a [`keystead_edge::Edge`].
    pub fn router(&self) -> axum::Router {
        routes::router(self.0.clone())
    }

    /// False from a failed write until the store takes writes again.
    pub fn is_healthy(&self) -> bool {
        self.0.store.is_healthy()
    }

    /// The relay's gauges, in Prometheus's text format.
    pub fn metrics(&self) -> String {
        let usage = self.0.store.usage();
        [
            ("inboxes", "Inboxes held, acknowledged ones included.", usage.inboxes),
            ("bytes", "Bytes that the inboxes hold.", usage.bytes),
            ("waiters", "Requests that are waiting.", self.0.waiters.count()),
        ]
        .map(|(name, help, value)| {
            let name = format!("keystead_relay_{name}");
            format!("# HELP {name} {help}\n# TYPE {name} gauge\n{name} {value}\n")
        })
        .concat()
    }

    /// Finishes the writes under way and releases the data folder. Call it when serving has ended.
    pub async fn close(&self) {
        self.0.store.close().await;
    }
}

impl std::fmt::Debug for Relay {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Relay").finish_non_exhaustive()
    }
}
