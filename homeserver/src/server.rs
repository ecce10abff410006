//! Starting and stopping a homeserver.

use std::{fmt, net::SocketAddr, sync::Arc};

use keystead_edge::{CancellationToken, Edge, Listener};
use keystead_protocol::{PublicKey, SecretText, ServerUrl};
use keystead_rules::{
    invites::{self, InviteCode},
    records::Invite,
};
use keystead_store::{Claim, DataFolder};
use tokio::task::JoinHandle;
use tokio_util::{sync::DropGuard, task::TaskTracker};

use crate::{
    admin, backup,
    config::Config,
    http::App,
    pages::Authenticator,
    pubky::Network,
    router, upkeep,
    wiring::{self, Intent},
};

/// Why a homeserver could not start, or could not do what its host program asked.
#[derive(Debug, thiserror::Error)]
#[error("{0:#}")]
pub struct ServerError(anyhow::Error);

/// A running homeserver. Dropping it stops it in the background.
pub struct Homeserver {
    app: Arc<App>,
    address: SocketAddr,
    pub(crate) admin_address: SocketAddr,
    pub(crate) pubky: Network,
    closed: JoinHandle<()>,
    running: DropGuard,
}

impl Homeserver {
    /// Opens the data folder and starts to serve, on the current Tokio runtime.
    pub async fn start(config: Config) -> Result<Self, ServerError> {
        Self::launch(config).await.map_err(ServerError)
    }

    /// Finds what is wrong with `config`, short of opening the data, binding a port or contacting anything.
    pub(crate) fn check(config: &Config) -> anyhow::Result<()> {
        Authenticator::load(config)?;
        config.tls()?;
        Network::check(config)?;
        let (listen, folder) = (config.listen, &config.data_dir);
        anyhow::ensure!(
            listen.port() == 0 || listen != config.admin_listen,
            "--listen and --admin-listen are the same"
        );
        anyhow::ensure!(
            folder.is_dir() || !folder.exists(),
            "--data-dir {} is not a folder",
            folder.display()
        );
        wiring::check(config)
    }

    async fn launch(mut config: Config) -> anyhow::Result<Self> {
        let authenticator = Authenticator::load(&config)?;
        let tls = config.tls()?;
        let mut pubky = Network::prepare(&mut config)?;
        let redis = wiring::redis(&config).await?;
        let folder = config
            .cluster
            .is_off()
            .then(|| DataFolder::open(&config.data_dir, config.verify_limit))
            .transpose()?;
        let listener = Listener::bind(config.listen, tls)?;
        let address = listener.address();
        let url = config.url(address)?;
        let admin = admin::Listener::bind(config.admin_listen)?;
        let shutdown = CancellationToken::new();
        let running = shutdown.clone().drop_guard();
        // Before the store, so that a refusal of the relay's file leaves the whole folder as it was.
        let relay = wiring::relay(&config, redis.as_ref(), shutdown.clone())?;
        let (store, key) = match &folder {
            Some(folder) => wiring::embedded_store(&config, folder)?,
            None => wiring::cluster_store(&config, Intent::Serve).await?,
        };
        backup::refuse_unfinished(&store)?;
        wiring::warn_if_alone(&config);
        let mut app = App::new(config, url, store, key, redis.as_ref());
        app.shutdown = shutdown;
        let app = Arc::new(app);
        let (config, shutdown) = (&app.config, &app.shutdown);
        let edge = Edge::sharing(config.edge.clone(), config.clock.clone(), redis.as_ref());
        let router = router::public(&app, relay.router());
        let router = authenticator.into_iter().fold(router, |router, site| site.in_front_of(router));

        let tasks = TaskTracker::new();
        tasks.spawn(upkeep::run(app.clone()));
        let serving = edge.serve_site(listener, router.clone(), shutdown.clone());
        let admin_address = admin.start(&app, wiring::admin_folder(config), &edge, &relay, &tasks)?;
        pubky.start(&app, &edge, [router, relay.router()], &tasks).await?;
        tasks.spawn(serving);
        tasks.close();

        let stopping = app.clone();
        let closed = tokio::spawn(async move {
            tasks.wait().await;
            relay.close().await;
            stopping.store.raw().close().await;
            drop(folder);
        });
        Ok(Self { app, address, admin_address, pubky, closed, running })
    }

    /// The address that it listens on.
    pub fn address(&self) -> SocketAddr {
        self.address
    }

    /// Its URL. The relay's inboxes are at `/inbox` below it.
    pub fn url(&self) -> &ServerUrl {
        &self.app.url
    }

    /// On a testnet, the URL of its pkarr relay.
    pub fn pkarr_relay_url(&self) -> Option<&ServerUrl> {
        self.pubky.pkarr_relay.as_ref()
    }

    /// Its key.
    pub fn public_key(&self) -> PublicKey {
        self.app.public_key
    }

    /// Makes an invite for one sign-up.
    pub async fn create_invite(&self) -> Result<SecretText, ServerError> {
        let code = InviteCode::generate();
        let text = code.text().clone();
        let stored = self
            .app
            .store
            .write(Claim::SERVER, move |tx| invites::create(tx, &code, &Invite::single(tx.now)));
        stored.await.map(|()| text).map_err(|fault| ServerError(fault.into()))
    }

    /// Ends long polls and streams, lets other requests finish, and closes the data folder.
    pub async fn stop(self) {
        drop(self.running);
        if let Err(fault) = self.closed.await {
            tracing::error!(%fault, "the server did not stop cleanly");
        }
    }

    pub(crate) fn app(&self) -> &Arc<App> {
        &self.app
    }
}

impl fmt::Debug for Homeserver {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Homeserver").field("url", self.url()).finish_non_exhaustive()
    }
}
