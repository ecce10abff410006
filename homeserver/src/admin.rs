//! The admin listener: on loopback only, and behind a generated secret. The subcommands call its routes.

pub(crate) mod access;
pub(crate) mod api;
mod background;
pub(crate) mod check;
mod events;
mod monitor;
mod pubky;
pub(crate) mod quota;

use std::{net::SocketAddr, path::Path, sync::Arc};

use anyhow::ensure;
use axum::{Router, middleware::from_fn};
use keystead_edge::Edge;
use keystead_relay::Relay;
use keystead_rules::Error;
use tokio::net::TcpListener;
use tokio_util::task::TaskTracker;

use crate::{
    config::LOOPBACK_ONLY,
    http::{
        App,
        problem::{method_not_allowed, problem},
    },
};

use self::access::Access;

pub(crate) struct Listener(TcpListener);

impl Listener {
    pub(crate) fn bind(address: SocketAddr) -> anyhow::Result<Self> {
        ensure!(address.ip().is_loopback(), LOOPBACK_ONLY);
        Ok(Self(keystead_edge::bind(address)?))
    }

    /// Notes its address in `folder`, and serves until the server stops.
    pub(crate) fn start(
        self,
        app: &Arc<App>,
        folder: Option<&Path>,
        edge: &Edge,
        relay: &Relay,
        tasks: &TaskTracker,
    ) -> anyhow::Result<SocketAddr> {
        let address = self.0.local_addr()?;
        let access = folder.map(|folder| Access::publish(folder, address));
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
        .route_layer(from_fn(keystead_edge::plain_changes))
        .method_not_allowed_fallback(async || method_not_allowed())
        .fallback(async || problem(Error::NotFound("route")))
        .with_state(app.clone())
}
