//! The entry point: settings, the clock and the connection pools.

use std::{
    fmt,
    sync::Arc,
    time::{Duration, SystemTime},
};

use keystead_protocol::{Homeserver, PublicKey, Timestamp, is_loopback_host};
use url::Url;

use crate::{
    Discovery, Error, ErrorKind, Result,
    discovery::{Resolver, key_host, records::Needed},
    guard::{Guard, Reach},
    pools::{Pools, Reuse, Way},
};

/// A timer stops while the machine sleeps and knows nothing of an injected clock, so deadlines are polled.
const CLOCK_TICK: Duration = Duration::from_millis(500);

type Clock = Arc<dyn Fn() -> SystemTime + Send + Sync>;

/// Starts sign-ins, resumes sessions and reads public files. Make one and clone it.
///
/// It contacts no host that the app or the user did not name, and needs a Tokio runtime.
#[derive(Clone, Default)]
pub struct Client {
    settings: ClientBuilder,
    pools: Arc<Pools>,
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

    /// The homeserver that `user` has published. Its URL is `https://KEY`, which this client can reach.
    ///
    /// The newest record wins, among the relays that answer. [`ErrorKind::NotFound`] means that there is
    /// no record, and [`ErrorKind::LookupFailed`] that we could not tell.
    pub async fn find_homeserver(&self, user: PublicKey) -> Result<Homeserver> {
        self.resolver()?.homeserver(user, Needed::AnyRelay).await
    }

    /// Like [`Self::find_homeserver`], for an answer that will be put on record: it asks afresh, and
    /// fails unless every relay answers, since a silent one may hold a newer record.
    pub async fn find_homeserver_afresh(&self, user: PublicKey) -> Result<Homeserver> {
        self.resolver()?.homeserver(user, Needed::EveryRelay).await
    }

    /// `reach`, widened by this client's settings.
    fn widen(&self, reach: Reach) -> Reach {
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

    /// For our own binaries: connections to a `url` that the server at `chosen` named. Beyond that server's
    /// own origin, it is guarded like any URL from the other side. This is not a stable API.
    #[doc(hidden)]
    pub fn connections(&self, url: &Url, chosen: &Url) -> Result<reqwest::Client> {
        let reach = match chosen.host_str() {
            _ if url.origin() == chosen.origin() => Reach::Chosen,
            Some(host) if is_loopback_host(host) => Reach::Loopback,
            _ => Reach::Public,
        };
        self.pools.get(Way::Guarded(Guard::admit(url, self.widen(reach))?), Reuse::Allowed)
    }

    /// The connections on which to send a request to `url`, which is rewritten if its host is a key.
    pub(crate) async fn pool(&self, url: &mut Url, reach: Reach, reuse: Reuse) -> Result<reqwest::Client> {
        let Some(key) = key_host(url) else {
            return self.pools.get(Way::Guarded(Guard::admit(url, self.widen(reach))?), reuse);
        };
        // Whoever chose the key, its holder chose the addresses.
        let reach = self.widen(match reach {
            Reach::Chosen => self.discovery_reach(),
            reach => reach.max(self.discovery_reach()),
        });
        self.pools.get(self.resolver()?.route(key, reach, url).await?, reuse)
    }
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
