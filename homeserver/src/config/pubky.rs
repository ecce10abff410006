//! The settings of Pubky's routes and network.

use std::{net::SocketAddr, str::FromStr, time::Duration};

use keystead_edge::parse_duration;
use keystead_protocol::{ParseError, ServerUrl, text};

/// How the homeserver takes part in Pubky's network. By default it contacts nobody.
#[derive(Clone, Debug, clap::Args)]
#[command(about = None, long_about = None)]
#[non_exhaustive]
pub struct PubkySettings {
    /// Where to publish this server's address: nowhere, Pubky's public network, or only these pkarr relays.
    #[arg(long, env = "KEYSTEAD_DISCOVERY", value_name = "off|public|URLS", default_value = "off")]
    pub discovery: Discovery,

    /// Address to serve Pubky TLS on. With discovery it defaults to port 6287 beside --listen; else it is off.
    #[arg(long, env = "KEYSTEAD_PUBKY_LISTEN", value_name = "ADDR")]
    pub pubky_listen: Option<SocketAddr>,

    /// The IP address and port at which others reach Pubky TLS, if it is not the one that it listens on.
    #[arg(long, env = "KEYSTEAD_PUBKY_PUBLIC_ADDRESS", value_name = "ADDR")]
    pub pubky_public_address: Option<SocketAddr>,

    /// Time between publishing this server's record, and its users' records, again.
    #[arg(long, env = "KEYSTEAD_REPUBLISH_INTERVAL", value_name = "TIME", default_value = "1h")]
    #[arg(value_parser = parse_duration)]
    pub republish_interval: Duration,

    /// Time for which a silent pkarr relay, which may know that a user has moved, delays putting lost records back.
    #[arg(long, env = "KEYSTEAD_DISCOVERY_PATIENCE", value_name = "TIME", default_value = "1h")]
    #[arg(value_parser = parse_duration)]
    pub discovery_patience: Duration,

    /// Time that a cookie session lasts.
    #[arg(long, env = "KEYSTEAD_COOKIE_LIFE", value_name = "TIME", default_value = "90d")]
    #[arg(value_parser = parse_duration)]
    pub cookie_life: Duration,

    /// Run an offline Pubky network for development: a well-known key, open sign-up, no rate limits, and
    /// a temporary folder in place of --data-dir.
    #[arg(long)]
    pub testnet: bool,

    /// The testnet's ports.
    #[arg(long, value_name = "PORTS", default_value = "standard", ignore_case = true, requires = "testnet")]
    pub testnet_ports: TestnetPorts,
}

/// Where pkarr records are published and looked up.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Discovery {
    /// Nowhere.
    Off,
    /// The Mainline DHT and Pubky's public relays.
    Public,
    /// These relays, and no DHT.
    Relays(Vec<ServerUrl>),
}

impl FromStr for Discovery {
    type Err = String;

    fn from_str(setting: &str) -> Result<Self, String> {
        match text::trim(setting).to_ascii_lowercase().as_str() {
            "" | "off" => Ok(Self::Off),
            "public" => Ok(Self::Public),
            _ => (setting.split(',').map(str::parse).collect::<Result<_, ParseError>>().map(Self::Relays))
                .map_err(|_| "expected off, public, or URLs of pkarr relays with commas between".to_owned()),
        }
    }
}

/// Which ports a testnet listens on.
#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
#[non_exhaustive]
pub enum TestnetPorts {
    /// Those that Pubky's clients expect: 6286, 6287, 15411, 15412 and UDP 6881.
    Standard,
    /// Any that are free, so that several can run at once.
    Free,
}
