//! The entry point: settings, the clock and the connection pools.

use std::{
    collections::HashMap,
    fmt,
    sync::{Arc, Mutex},
    time::{Duration, SystemTime},
};

use keystead_protocol::{Homeserver, ServerUrl, Timestamp};

use crate::{
    Discovery, Error, ErrorKind, Result,
    discovery::Resolver,
    guard::{Guard, Reach},
    http::Server,
    lock,
};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);

/// A timer stops while the machine sleeps and knows nothing of an injected clock, so deadlines are polled.
const CLOCK_TICK: Duration = Duration::from_millis(500);

type Clock = Arc<dyn Fn() -> SystemTime + Send + Sync>;

/// Starts sign-ins, resumes sessions and reads public files. Make one and clone it.
///
/// It contacts no host that the app or the user did not name, and needs a Tokio runtime.
#[derive(Clone, Default)]
pub struct Client {
    settings: ClientBuilder,
    pools: Arc<Mutex<HashMap<Guard, reqwest::Client>>>,
    resolver: Option<Arc<Resolver>>,
}

/// The settings of a [`Client`].
#[derive(Clone, Default)]
#[must_use]
pub struct ClientBuilder {
    allow_private_hosts: bool,
    discovery: Discovery,
    clock: Option<Clock>,
}

impl ClientBuilder {
    /// Lets URLs from the other side, such as the homeserver in an answer, lead to loopback and private
    /// networks, over plain HTTP too.
    ///
    /// Otherwise they must be public and HTTPS, though loopback is allowed when one's own relay or
    /// homeserver is on loopback.
    pub fn allow_private_hosts(mut self, allow: bool) -> Self {
        self.allow_private_hosts = allow;
        self
    }

    /// Lets the client find homeservers by key. It is off unless set.
    pub fn discovery(mut self, discovery: Discovery) -> Self {
        self.discovery = discovery;
        self
    }

    /// Replaces the system clock, for tests.
    pub fn clock(mut self, now: impl Fn() -> SystemTime + Send + Sync + 'static) -> Self {
        self.clock = Some(Arc::new(now));
        self
    }

    /// The client.
    pub fn build(self) -> Result<Client> {
        let resolver = Resolver::new(&self.discovery)?.map(Arc::new);
        Ok(Client { settings: self, pools: Arc::default(), resolver })
    }
}

impl Client {
    /// A client with the default settings.
    pub fn new() -> Self {
        Self::default()
    }

    /// The default settings, to change.
    pub fn builder() -> ClientBuilder {
        ClientBuilder::default()
    }

    /// Asks the homeserver at `url` for its key.
    pub async fn homeserver(&self, url: impl fmt::Display) -> Result<Homeserver> {
        let server = self.server(&url.to_string().parse()?, Reach::Chosen);
        Ok(Homeserver { key: server.key().await?, url: server.url().clone() })
    }

    /// The server at `url`, to be contacted only within `reach`.
    pub(crate) fn server(&self, url: &ServerUrl, reach: Reach) -> Server {
        Server::new(self.clone(), url.clone(), reach)
    }

    /// `reach`, widened by this client's settings.
    pub(crate) fn widen(&self, reach: Reach) -> Reach {
        if self.settings.allow_private_hosts { reach.max(Reach::Private) } else { reach }
    }

    /// Whether [discovery](ClientBuilder::discovery) is on.
    pub fn has_discovery(&self) -> bool {
        self.resolver.is_some()
    }

    /// How far the other side's URLs may lead on account of our pkarr relays alone.
    pub(crate) fn discovery_reach(&self) -> Reach {
        self.resolver.as_ref().map_or(Reach::Public, |resolver| resolver.reach)
    }

    pub(crate) fn resolver(&self) -> Result<&Resolver> {
        let off = || {
            Error::new(ErrorKind::Unsupported, "finding a homeserver by key needs discovery, which is off")
        };
        self.resolver.as_deref().ok_or_else(off)
    }

    pub(crate) fn now(&self) -> Timestamp {
        self.system_time().into()
    }

    pub(crate) fn system_time(&self) -> SystemTime {
        self.settings.clock.as_ref().map_or_else(SystemTime::now, |now| now())
    }

    /// Returns once the clock has reached `deadline`.
    pub(crate) async fn sleep_until(&self, deadline: Timestamp) {
        while self.now() < deadline {
            tokio::time::sleep(CLOCK_TICK).await;
        }
    }

    /// The connections that `guard` has let through. Pools are never shared between guards.
    pub(crate) fn pool(&self, guard: Guard) -> Result<reqwest::Client> {
        let mut pools = lock(&self.pools);
        if let Some(pool) = pools.get(&guard) {
            return Ok(pool.clone());
        }
        let mut builder = pool_builder().dns_resolver(guard);
        // A proxy resolves names itself, out of the guard's sight, and would read plain HTTP.
        if guard.reach != Reach::Chosen || !guard.encrypted {
            builder = builder.no_proxy();
        }
        if !guard.encrypted {
            // Spares loading the system's roots, which a bare container does not even have.
            builder = builder.tls_certs_only([]);
        }
        let pool = build_pool(builder)?;
        pools.insert(guard, pool.clone());
        Ok(pool)
    }
}

/// What all connections have in common. A redirect is never followed, as it would carry credentials along.
pub(crate) fn pool_builder() -> reqwest::ClientBuilder {
    reqwest::Client::builder()
        .redirect(reqwest::redirect::Policy::none())
        .connect_timeout(CONNECT_TIMEOUT)
        .user_agent(concat!("keystead-sdk/", env!("CARGO_PKG_VERSION")))
}

pub(crate) fn build_pool(builder: reqwest::ClientBuilder) -> Result<reqwest::Client> {
    builder.build().map_err(|fault| {
        Error::new(
            ErrorKind::Unsupported,
            format!("could not set up TLS: {}", crate::http::root_cause(&fault)),
        )
    })
}

impl fmt::Debug for Client {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Client").field("settings", &self.settings).finish_non_exhaustive()
    }
}

impl fmt::Debug for ClientBuilder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ClientBuilder")
            .field("allow_private_hosts", &self.allow_private_hosts)
            .field("discovery", &self.discovery)
            .finish_non_exhaustive()
    }
}
