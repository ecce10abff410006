//! `--testnet`: a homeserver, an HTTP relay and a pkarr relay that know only each other.

use std::net::{Ipv4Addr, SocketAddr};

use anyhow::{Context, Result};
use keystead_edge::Switch;
use keystead_protocol::{ServerUrl, api::SignupPolicy};
use mainline::Dht;
use tempfile::TempDir;
use tokio::net::TcpListener;

use crate::config::{Config, Discovery, TestnetPorts, local_url};

const DHT_PORT: u16 = 6881;
const PKARR_RELAY_PORT: u16 = 15411;
const HTTP_RELAY_PORT: u16 = 15412;

/// In hex, the seed of the homeserver key that Pubky's examples and tests name.
const WELL_KNOWN_SEED: [u8; 64] = [b'0'; 64];

pub(super) struct Testnet {
    pub(super) folder: TempDir,
    pub(super) dht: Option<Dht>,
    pub(super) pkarr_relay: (TcpListener, ServerUrl),
    pub(super) http_relay: (TcpListener, ServerUrl),
}

impl Testnet {
    /// Binds the relays' ports and turns `config` into the testnet's.
    ///
    /// The folder is always a new one: the key is no secret, and the relay forgets its users' records.
    pub(super) fn set_up(config: &mut Config) -> Result<Self> {
        let is_free = config.pubky.testnet_ports == TestnetPorts::Free;
        let bind = |port: u16| -> Result<(TcpListener, ServerUrl)> {
            let listener =
                keystead_edge::bind(SocketAddr::new(config.listen.ip(), if is_free { 0 } else { port }))?;
            let url = local_url(listener.local_addr()?)?;
            Ok((listener, url))
        };
        let (pkarr_relay, http_relay) = (bind(PKARR_RELAY_PORT)?, bind(HTTP_RELAY_PORT)?);
        let folder = TempDir::with_prefix("keystead-testnet-").context("cannot make a temporary folder")?;
        config.data_dir = folder.path().to_owned();
        config.cluster = keystead_edge::config::defaults();
        std::fs::write(folder.path().join("server.key"), WELL_KNOWN_SEED).context("cannot write the key")?;
        if is_free {
            config.listen.set_port(0);
        }
        config.signup = SignupPolicy::Open;
        config.edge.rate_limits = Switch::Off;
        config.pubky.discovery = Discovery::Relays(vec![pkarr_relay.1.clone()]);
        Ok(Self { folder, dht: if is_free { None } else { lone_dht_node() }, pkarr_relay, http_relay })
    }
}

/// Pubky's native testnet client also asks a DHT, and waits two seconds each time if nobody answers.
fn lone_dht_node() -> Option<Dht> {
    let node =
        Dht::builder().server_mode().no_bootstrap().bind_address(Ipv4Addr::LOCALHOST).port(DHT_PORT).build();
    node.inspect_err(|fault| tracing::warn!(%fault, "UDP port 6881 is taken; native clients will be slow"))
        .ok()
}
