//! The settings. Each is a flag, a `KEYSTEAD_*` variable and a key of the settings file.

mod cluster;
mod pubky;

use std::{
    net::{Ipv4Addr, SocketAddr},
    path::PathBuf,
    time::Duration,
};

use keystead_edge::{Clock, EdgeSettings, Rate, Site, Tls, TlsSettings, config, parse_duration, parse_size};
use keystead_protocol::{ServerUrl, api::SignupPolicy};
use keystead_relay::RelaySettings;

pub use self::{
    cluster::ClusterSettings,
    pubky::{Discovery, PubkySettings, TestnetPorts},
};

pub(crate) const LOOPBACK_ONLY: &str =
    "the admin listener takes only a loopback address, such as 127.0.0.1:6288";

const FILE_RATE: &str = "600000/1m";

/// How a homeserver runs.
#[derive(Clone, Debug, clap::Args)]
#[command(about = None, long_about = None)]
// Uploading or syncing a folder takes a request for each file. All other requests also meet --api-rate.
#[command(mut_arg("address_rate", |rate| rate.default_value(FILE_RATE)))]
#[non_exhaustive]
pub struct Config {
    /// Folder for the database, the files and the server's key. It is made if missing.
    #[arg(
        long,
        env = "KEYSTEAD_DATA_DIR",
        value_name = "DIR",
        default_value = "keystead-data",
        global = true
    )]
    pub data_dir: PathBuf,

    /// Address and port to serve on.
    #[arg(long, env = "KEYSTEAD_LISTEN", value_name = "ADDR", default_value = "127.0.0.1:6286")]
    pub listen: SocketAddr,

    /// Loopback address and port for administration, metrics and health. Port 0 takes any that is free.
    #[arg(long, env = "KEYSTEAD_ADMIN_LISTEN", value_name = "ADDR", default_value = "127.0.0.1:0")]
    #[arg(value_parser = parse_admin_address)]
    pub admin_listen: SocketAddr,

    /// The URL that users reach. Authenticators on other machines sign up only if it is set.
    #[arg(long, env = "KEYSTEAD_PUBLIC_URL", value_name = "URL")]
    pub public_url: Option<ServerUrl>,

    /// Origin of a browser authenticator to suggest to users, such as https://auth.example. It must serve nothing else.
    #[arg(long, env = "KEYSTEAD_AUTHENTICATOR_URL", value_name = "URL", value_parser = ServerUrl::parse_secure_origin)]
    pub authenticator_url: Option<ServerUrl>,

    /// A built copy of the browser authenticator, to serve at the host name of --authenticator-url.
    #[arg(long, env = "KEYSTEAD_AUTHENTICATOR_DIR", value_name = "DIR")]
    pub authenticator_dir: Option<PathBuf>,

    /// Who may open an account.
    #[arg(long, env = "KEYSTEAD_SIGNUP", value_name = "open|invite|closed", default_value = "invite")]
    #[arg(value_parser = parse_signup)]
    pub signup: SignupPolicy,

    /// Memory for the embedded database's cache.
    #[arg(long, env = "KEYSTEAD_CACHE_SIZE", value_name = "SIZE", default_value = "64MiB", value_parser = parse_size)]
    pub cache_size: u64,

    /// The largest database of which every page is verified at the start. Of a larger one, only the head is.
    #[arg(long, env = "KEYSTEAD_VERIFY_LIMIT", value_name = "SIZE", default_value = "1GiB", value_parser = parse_size)]
    pub verify_limit: u64,

    /// Time between sweeps for expired records and orphaned files.
    #[arg(long, env = "KEYSTEAD_SWEEP_INTERVAL", value_name = "TIME", default_value = "5m", value_parser = parse_duration)]
    pub sweep_interval: Duration,

    /// Limits on accounts.
    #[command(flatten, next_help_heading = "Accounts")]
    pub limits: Limits,

    /// Discovery, Pubky TLS and the testnet.
    #[command(flatten, next_help_heading = "Pubky")]
    pub pubky: PubkySettings,

    /// PostgreSQL, S3 and Redis.
    #[command(flatten, next_help_heading = "Cluster (needs the cargo feature `cluster`)")]
    pub cluster: ClusterSettings,

    /// Limits of the built-in relay.
    #[command(flatten, next_help_heading = "Relay")]
    pub relay: RelaySettings,

    /// Where the certificate comes from, if there is no proxy in front.
    #[command(flatten, next_help_heading = "HTTPS")]
    pub tls: TlsSettings,

    /// Limits on connections, and logging.
    #[command(flatten, next_help_heading = "Connections and logs")]
    pub edge: EdgeSettings,

    /// The source of the time, which tests replace.
    #[arg(skip = Clock::system())]
    pub clock: Clock,
}

impl Config {
    /// The defaults, with `data_dir` as the data folder.
    pub fn new(data_dir: impl Into<PathBuf>) -> Self {
        Self { data_dir: data_dir.into(), ..config::defaults() }
    }

    /// Where users reach a server that listens on `address`.
    pub(crate) fn url(&self, address: SocketAddr) -> anyhow::Result<ServerUrl> {
        let local = || Ok(local_url(address)?.as_str().replacen("http", self.tls.scheme(), 1).parse()?);
        self.public_url.clone().map_or_else(local, Ok)
    }

    pub(crate) fn tls(&self) -> anyhow::Result<Option<Tls>> {
        let served = self
            .authenticator_url
            .iter()
            .filter(|_| self.authenticator_dir.is_some() && self.public_url.is_some());
        let site = Site {
            flag: "--public-url",
            urls: self.public_url.iter().chain(served).map(|url| url.as_url().clone()).collect(),
            data_dir: self.cluster.is_off().then_some(&self.data_dir),
            is_proxied: !self.edge.trusted_proxies.is_empty(),
        };
        Tls::open(&self.tls, site, self.clock.clone())
    }

    /// A link that opens the browser authenticator, if there is one. No server sees what a fragment holds.
    pub(crate) fn authenticator_link<'a>(
        &self,
        parameters: impl IntoIterator<Item = (&'a str, &'a str)>,
    ) -> Option<String> {
        let fragment = form_urlencoded::Serializer::new(String::new()).extend_pairs(parameters).finish();
        Some(format!("{}/#{fragment}", self.authenticator_url.as_ref()?))
    }
}

/// What one account or user may hold and do.
#[derive(Clone, Debug, clap::Args)]
#[command(about = None, long_about = None)]
#[non_exhaustive]
pub struct Limits {
    /// Size of one file.
    #[arg(long, env = "KEYSTEAD_MAX_FILE_SIZE", value_name = "SIZE", default_value = "1GiB", value_parser = parse_size)]
    pub max_file_size: u64,

    /// Storage for each account that has no quota of its own.
    #[arg(long, env = "KEYSTEAD_QUOTA", value_name = "SIZE", default_value = "10GiB", value_parser = parse_size)]
    pub quota: u64,

    /// Live grants in one account.
    #[arg(long, env = "KEYSTEAD_MAX_GRANTS", value_name = "COUNT", default_value = "10000")]
    pub max_grants: u64,

    /// Events kept for one account, or one for each KiB of its quota if that is fewer (1,000 at least).
    #[arg(long, env = "KEYSTEAD_MAX_EVENTS", value_name = "COUNT", default_value = "1000000")]
    pub max_events: u64,

    /// Open event streams in all.
    #[arg(long, env = "KEYSTEAD_MAX_STREAMS", value_name = "COUNT", default_value = "8192")]
    pub max_streams: usize,

    /// Open event streams of one user or, without a session, one address.
    #[arg(long, env = "KEYSTEAD_MAX_STREAMS_PER_USER", value_name = "COUNT", default_value = "256")]
    pub max_streams_per_user: usize,

    /// Large uploads under way into one account.
    #[arg(long, env = "KEYSTEAD_MAX_UPLOADS_PER_USER", value_name = "COUNT", default_value = "64")]
    pub max_uploads_per_user: usize,

    /// Requests with one user's sessions. The whole amount may come in a burst.
    #[arg(long, env = "KEYSTEAD_USER_RATE", value_name = "RATE", default_value = FILE_RATE)]
    pub user_rate: Rate,

    /// Requests from one address that are not for a single file: sign-ins, listings, inboxes and all else.
    #[arg(long, env = "KEYSTEAD_API_RATE", value_name = "RATE", default_value = "20000/1m")]
    pub api_rate: Rate,

    /// Sign-up attempts from one address.
    #[arg(long, env = "KEYSTEAD_SIGNUP_RATE", value_name = "RATE", default_value = "100/1h")]
    pub signup_rate: Rate,

    /// Bytes that one account or, without a credential, one address may download, such as 10GiB/1h.
    #[arg(long, env = "KEYSTEAD_READ_RATE", value_name = "RATE")]
    pub read_rate: Option<Rate>,

    /// Bytes that one account may upload.
    #[arg(long, env = "KEYSTEAD_WRITE_RATE", value_name = "RATE")]
    pub write_rate: Option<Rate>,
}

pub(crate) fn parse_admin_address(text: &str) -> Result<SocketAddr, &'static str> {
    text.trim().parse().ok().filter(|address: &SocketAddr| address.ip().is_loopback()).ok_or(LOOPBACK_ONLY)
}

/// The URL at which this machine reaches a listener.
pub(crate) fn local_url(mut address: SocketAddr) -> anyhow::Result<ServerUrl> {
    if address.ip().is_unspecified() {
        address.set_ip(Ipv4Addr::LOCALHOST.into());
    }
    Ok(format!("http://{address}").parse()?)
}

fn parse_signup(text: &str) -> Result<SignupPolicy, &'static str> {
    match text.trim().to_ascii_lowercase().as_str() {
        "open" => Ok(SignupPolicy::Open),
        "invite" => Ok(SignupPolicy::Invite),
        "closed" => Ok(SignupPolicy::Closed),
        _ => Err("expected open, invite or closed"),
    }
}
