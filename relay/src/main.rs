//! The relay as a server of its own.

use std::io::{self, Write};
use std::net::SocketAddr;
use std::path::PathBuf;
use std::process::ExitCode;
use std::{env, thread};

use axum::Router;
use axum::http::{StatusCode, header};
use axum::routing::get;
use keystead_edge::{
    Clock, Edge, EdgeSettings, Listener, Problem, Redis, SecretUrl, Site, Tls, TlsSettings, config,
};
use keystead_relay::{Relay, RelaySettings};
use tokio::runtime::{Builder, Runtime};
use url::Url;

/// Carries sign-in answers from authenticators to apps, through short-lived inboxes.
#[derive(clap::Parser)]
#[command(name = "keystead-relay", version)]
struct Options {
    /// Address and port to serve on.
    #[arg(long, env = "KEYSTEAD_LISTEN", value_name = "ADDR", default_value = "127.0.0.1:6285")]
    listen: SocketAddr,

    /// The URL that users reach, for --acme and --redirect-listen.
    #[arg(long, env = "KEYSTEAD_PUBLIC_URL", value_name = "URL")]
    public_url: Option<Url>,

    /// Folder in which messages survive a restart. Without it they are kept in memory.
    #[arg(long, env = "KEYSTEAD_DATA_DIR", value_name = "DIR")]
    data_dir: Option<PathBuf>,

    /// Redis server through which relays share inboxes and rate limits. Needs the cargo feature `cluster`.
    #[arg(
        long,
        env = "KEYSTEAD_REDIS_URL",
        value_name = "URL",
        hide_env_values = true,
        hide_default_value = true
    )]
    redis_url: Option<SecretUrl>,

    /// Address and port for /metrics and /health, which ask for no password. Off unless set.
    #[arg(long, env = "KEYSTEAD_METRICS_LISTEN", value_name = "ADDR")]
    metrics_listen: Option<SocketAddr>,

    /// Print a commented settings file and exit.
    #[arg(long)]
    print_config: bool,

    /// Check the settings and exit, without opening the data or any port.
    #[arg(long)]
    check_config: bool,

    #[command(flatten)]
    relay: RelaySettings,

    #[command(flatten)]
    tls: TlsSettings,

    #[command(flatten)]
    edge: EdgeSettings,
}

fn main() -> ExitCode {
    let options = config::parse();
    match runtime().map_err(Into::into).and_then(|runtime| runtime.block_on(run(options))) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error:#}");
            ExitCode::FAILURE
        }
    }
}

/// Leaves one core to the store's writer and the proxy in front. A request is so little work that a
/// worker which must share its core costs more in wake-ups than it adds.
fn runtime() -> io::Result<Runtime> {
    let mut builder = Builder::new_multi_thread();
    if env::var_os("TOKIO_WORKER_THREADS").is_none() {
        builder.worker_threads(thread::available_parallelism().map_or(1, |cores| (cores.get() - 1).max(1)));
    }
    builder.enable_all().build()
}

async fn run(options: Options) -> anyhow::Result<()> {
    if options.print_config {
        return Ok(io::stdout().write_all(config::template::<Options>().as_bytes())?);
    }
    anyhow::ensure!(
        options.redis_url.is_none() || options.data_dir.is_none(),
        "--redis-url and --data-dir each say where inboxes are kept; give only one"
    );
    let site = Site {
        flag: "--public-url",
        urls: options.public_url.into_iter().collect(),
        data_dir: options.data_dir.as_deref(),
        is_proxied: !options.edge.trusted_proxies.is_empty(),
    };
    let tls = Tls::open(&options.tls, site, Clock::system())?;
    if options.check_config {
        return Ok(io::stdout().write_all(b"The settings are valid.\n")?);
    }
    keystead_edge::init_logs(&options.edge);
    let shutdown = keystead_edge::shutdown_on_signal()?;
    let listener = Listener::bind(options.listen, tls)?;
    let metrics_listener = options.metrics_listen.map(keystead_edge::bind).transpose()?;
    let redis = match &options.redis_url {
        Some(url) => Some(Redis::connect(url).await?),
        None => None,
    };
    let relay = match &redis {
        #[cfg(feature = "cluster")]
        Some(redis) => Relay::open_shared(options.relay, redis, Clock::system(), shutdown.clone()),
        _ => Relay::open(options.relay, options.data_dir.as_deref(), Clock::system(), shutdown.clone())?,
    };
    let edge = Edge::sharing(options.edge, Clock::system(), redis.as_ref());

    let mut lines = format!("listening on {}://{}\n", options.tls.scheme(), listener.address());
    if let Some(listener) = &metrics_listener {
        lines += &format!("metrics on http://{}\n", listener.local_addr()?);
    }
    // A closed standard output is no reason to stop serving.
    io::stdout().write_all(lines.as_bytes()).ok();

    // The greeting is that of Pubky's relay, for monitors that look for it.
    let routes = relay.router().route("/", get("Http Relay")).fallback(not_found);
    tokio::join!(edge.serve_site(listener, routes, shutdown.clone()), async {
        if let Some(listener) = metrics_listener {
            edge.serve_admin(listener, monitoring(edge.clone(), relay.clone()), shutdown.clone()).await;
        }
    });
    relay.close().await;
    Ok(())
}

fn monitoring(edge: Edge, relay: Relay) -> Router {
    let watched = (relay.clone(), edge.clone());
    let health = move || async move {
        let failing =
            || Problem::new(StatusCode::SERVICE_UNAVAILABLE, "store_unavailable", "The store is failing.");
        if watched.0.is_healthy() { watched.1.health("ok") } else { Err(failing()) }
    };
    let metrics = move || async move {
        ([(header::CONTENT_TYPE, "text/plain; version=0.0.4")], edge.metrics() + &relay.metrics())
    };
    Router::new().route("/health", get(health)).route("/metrics", get(metrics)).fallback(not_found)
}

async fn not_found() -> Problem {
    Problem::new(StatusCode::NOT_FOUND, "not_found", "There is no such route. Inboxes are at /inbox/{id}.")
}
