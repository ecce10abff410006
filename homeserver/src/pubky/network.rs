//! Starting what Pubky's clients need beside the plain listener: TLS, discovery, and the testnet's relays.

use std::{fmt, net::SocketAddr, sync::Arc};

use anyhow::{Context, Result};
use axum::Router;
use keystead_edge::Edge;
use keystead_protocol::ServerUrl;
use tempfile::TempDir;
use tokio_util::task::TaskTracker;

use super::{
    discovery::{self, Publisher},
    pkarr_relay,
    testnet::Testnet,
    tls,
};
use crate::{
    config::{Config, Discovery},
    http::App,
};

const TLS_PORT: u16 = 6287;

/// Before [`Network::start`], what has been set up; after it, where things listen.
#[derive(Default)]
pub(crate) struct Network {
    testnet: Option<Testnet>,
    tls: Option<SocketAddr>,
    pub(crate) pkarr_relay: Option<ServerUrl>,
    http_relay: Option<ServerUrl>,
    /// Removed when this is dropped.
    folder: Option<TempDir>,
    /// Stops when this is dropped.
    _dht: Option<mainline::Dht>,
}

impl Network {
    /// Call it before the data folder is opened, since a testnet brings its own.
    pub(crate) fn prepare(config: &mut Config) -> Result<Self> {
        let testnet = config.pubky.testnet.then(|| Testnet::set_up(config)).transpose()?;
        Ok(Self { testnet, ..Self::default() })
    }

    /// Whether there would be something to publish.
    pub(crate) fn check(config: &Config) -> Result<()> {
        let Some(tls) = tls_address(config) else { return Ok(()) };
        discovery::records_for(&config.pubky, &config.url(config.listen)?, tls).map(drop)
    }

    /// `router` is the whole homeserver's, and `relay` the part of it that is the relay's.
    pub(crate) async fn start(
        &mut self,
        app: &Arc<App>,
        edge: &Edge,
        [router, relay]: [Router; 2],
        tasks: &TaskTracker,
    ) -> Result<()> {
        let Some(address) = tls_address(&app.config) else { return Ok(()) };
        let listener =
            keystead_edge::bind(address).context("cannot serve Pubky TLS, which --pubky-listen moves")?;
        let acceptor = tls::acceptor(&app.key)?;
        let address = *self.tls.insert(listener.local_addr()?);
        let publisher = Publisher::new(app, address)?;

        let (serving, shutdown) = (edge.clone(), app.shutdown.clone());
        tasks.spawn(async move {
            serving.serve_with(listener, router, shutdown, |tcp| acceptor.accept(tcp)).await
        });
        if let Some(Testnet { folder, dht, pkarr_relay, http_relay }) = self.testnet.take() {
            for (listener, router) in [(pkarr_relay.0, pkarr_relay::router()), (http_relay.0, relay)] {
                let (edge, shutdown) = (edge.clone(), app.shutdown.clone());
                tasks.spawn(async move { edge.serve(listener, router, shutdown).await });
            }
            self._dht = dht;
            (self.folder, self.pkarr_relay, self.http_relay) =
                (Some(folder), Some(pkarr_relay.1), Some(http_relay.1));
        }
        if let Some(publisher) = publisher {
            publisher.start(tasks).await;
        }
        Ok(())
    }
}

fn tls_address(config: &Config) -> Option<SocketAddr> {
    let (listen, settings) = (config.listen, &config.pubky);
    if settings.pubky_listen.is_some() || settings.discovery == Discovery::Off {
        return settings.pubky_listen;
    }
    if listen.port() == 0 {
        return Some(listen);
    }
    tracing::warn!(
        "Pubky TLS takes port {TLS_PORT}, which is also keystead-gate's default; to run both on this machine, \
         set --pubky-listen here or --listen there"
    );
    Some(SocketAddr::new(listen.ip(), TLS_PORT))
}

/// The lines that it adds to the server's greeting.
impl fmt::Display for Network {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let Some(address) = self.tls {
            writeln!(f, "Pubky TLS on {address}")?;
        }
        if let (Some(pkarr), Some(http), Some(folder)) = (&self.pkarr_relay, &self.http_relay, &self.folder) {
            writeln!(f, "pkarr relay on {pkarr}\nHTTP relay on {http}")?;
            writeln!(f, "testnet data in {}, removed on exit", folder.path().display())?;
        }
        Ok(())
    }
}
