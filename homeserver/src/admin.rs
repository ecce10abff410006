//! The admin listener: on loopback only, and behind a generated secret. The subcommands call its routes.

pub(crate) mod access;
pub(crate) mod api;
pub(crate) mod check;
mod events;
mod monitor;
mod pubky;
pub(crate) mod quota;

use std::{net::SocketAddr, sync::Arc};

use anyhow::ensure;
use axum::Router;
use keystead_edge::{Edge, Problem};
use keystead_relay::Relay;
use tokio::{net::TcpListener, task::spawn_blocking};
use tokio_util::task::TaskTracker;

use self::access::Access;
use crate::{
    app::App,
    cluster,
    error::{Error, Result},
    store::{Store, StoreError},
};

const LOOPBACK_ONLY: &str = "the admin listener takes only a loopback address, such as 127.0.0.1:6288";

pub(crate) fn parse_address(text: &str) -> Result<SocketAddr, &'static str> {
    text.trim().parse().ok().filter(|address: &SocketAddr| address.ip().is_loopback()).ok_or(LOOPBACK_ONLY)
}

pub(crate) struct Listener(TcpListener);

impl Listener {
    pub(crate) fn bind(address: SocketAddr) -> anyhow::Result<Self> {
        ensure!(address.ip().is_loopback(), LOOPBACK_ONLY);
        Ok(Self(keystead_edge::bind(address)?))
    }

    /// Notes its address in the data folder, and serves until the server stops.
    pub(crate) fn start(
        self,
        app: &Arc<App>,
        edge: &Edge,
        relay: &Relay,
        tasks: &TaskTracker,
    ) -> anyhow::Result<SocketAddr> {
        let address = self.0.local_addr()?;
        let access = cluster::admin_folder(&app.config).map(|folder| Access::publish(folder, address));
        let guarded = access.map_or_else(Router::new, |access| access.guard(router(app)));
        let router = guarded.merge(monitor::router(app, edge, relay));
        let (edge, shutdown) = (edge.clone(), app.shutdown.clone());
        tasks.spawn(async move { edge.serve_admin(self.0, router, shutdown).await });
        Ok(address)
    }
}

/// The operator's routes, with no check of who calls.
pub(crate) fn router(app: &Arc<App>) -> Router {
    (api::routes().merge(pubky::routes()))
        .method_not_allowed_fallback(async || Problem::from(Error::MethodNotAllowed))
        .fallback(async || Problem::from(Error::NotFound("route")))
        .with_state(app.clone())
}

/// Runs work on whole tables away from the threads that serve users.
async fn in_background<T: Send + 'static>(
    app: &Arc<App>,
    work: impl FnOnce(&Store) -> Result<T> + Send + 'static,
) -> Result<T> {
    let app = app.clone();
    spawn_blocking(move || work(&app.store)).await.map_err(StoreError::new)?
}
