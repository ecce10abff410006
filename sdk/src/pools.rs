//! Connections, kept apart by the checks that they have passed.

use std::{collections::HashMap, net::SocketAddr, time::Duration};

use keystead_protocol::PublicKey;
use parking_lot::Mutex;

use crate::{
    Error, ErrorKind, Result,
    error::root_cause,
    guard::{Guard, Reach},
    tls,
};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);

/// A ping waits behind whatever is being sent, which takes long on a slow line.
const PING_AFTER: Duration = Duration::from_secs(15);
const PING_TIMEOUT: Duration = Duration::from_secs(60);

const STREAM_WINDOW: u32 = 4 << 20;

/// Each frame has a cost, but one arrives whole or not at all. With these a download needs 2.2 KB a second not to
/// seem stalled, a quarter of what a write from memory needs.
const MAX_FRAME: u32 = 128 << 10;

/// Each homeserver that is reached by Pubky TLS has a pool of its own, and strangers can name any number.
const MAX_POOLS: usize = 256;

#[derive(Default)]
pub(crate) struct Pools(Mutex<HashMap<(Way, Reuse), reqwest::Client>>);

/// How a connection is made.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Way {
    /// To the URL's host, if the guard allows its addresses.
    Guarded(Guard),
    /// By Pubky TLS to `holder` at `addresses`, for URLs whose host is the key `host`.
    Pinned { host: PublicKey, holder: PublicKey, addresses: Vec<SocketAddr> },
}

/// Whether a connection may carry more than one request.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Reuse {
    Allowed,
    /// One after another, by HTTP/1.1. It is for requests that stay open: they would use up the streams that a
    /// server allows an HTTP/2 connection, and all other requests would wait behind them.
    InTurn,
    Never,
}

impl Pools {
    pub(crate) fn get(&self, way: Way, reuse: Reuse) -> Result<reqwest::Client> {
        let (mut pools, key) = (self.0.lock(), (way, reuse));
        if let Some(pool) = pools.get(&key) {
            return Ok(pool.clone());
        }
        let pool = key.0.open(reuse)?;
        if pools.len() >= MAX_POOLS {
            pools.clear();
        }
        pools.insert(key, pool.clone());
        Ok(pool)
    }
}

impl Way {
    /// A new pool.
    pub(crate) fn open(&self, reuse: Reuse) -> Result<reqwest::Client> {
        let mut builder = reqwest::Client::builder()
            // A redirect would carry credentials along.
            .redirect(reqwest::redirect::Policy::none())
            .connect_timeout(CONNECT_TIMEOUT)
            // Every retry would go to a shared connection that has died unnoticed.
            .http2_keep_alive_interval(PING_AFTER)
            .http2_keep_alive_timeout(PING_TIMEOUT)
            .http2_initial_stream_window_size(STREAM_WINDOW)
            .http2_max_frame_size(MAX_FRAME)
            // So that downloads which nobody is reading hold up no other.
            .http2_initial_connection_window_size(256 * STREAM_WINDOW)
            .user_agent(concat!("keystead-sdk/", env!("CARGO_PKG_VERSION")))
            // Another crate in the app may turn these on. A proxy that then compresses a file hides its
            // size and changes its entity tag.
            .no_gzip()
            .no_brotli()
            .no_zstd()
            .no_deflate();
        builder = match reuse {
            Reuse::Allowed => builder,
            Reuse::InTurn => builder.http1_only(),
            Reuse::Never => builder.pool_max_idle_per_host(0),
        };
        match self {
            Self::Guarded(guard) => {
                builder = builder.dns_resolver(*guard);
                // A proxy resolves names itself, out of the guard's sight, and would read plain HTTP.
                if guard.reach != Reach::Chosen || !guard.encrypted {
                    builder = builder.no_proxy();
                }
                if !guard.encrypted {
                    // Spares loading the system's roots, which a bare container does not even have.
                    builder = builder.tls_certs_only([]);
                }
            }
            Self::Pinned { host, holder, addresses } => {
                builder = builder.no_proxy().tls_backend_preconfigured(tls::config(*holder)?);
                builder = builder.resolve_to_addrs(&host.to_string(), addresses);
            }
        }
        builder.build().map_err(|fault| {
            Error::new(ErrorKind::Unsupported, format!("could not set up TLS: {}", root_cause(&fault)))
        })
    }
}
