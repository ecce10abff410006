//! Forward auth: nginx asks this server about each request, and sends strangers to its sign-in page.

mod allow_list;
mod pages;
mod pending;
mod routes;
mod secret_file;
mod sessions;
mod settings;
mod sign_in;
mod site;

use std::{
    io::{self, Write},
    process::ExitCode,
    sync::{Arc, Mutex, MutexGuard, PoisonError},
    time::SystemTime,
};

use anyhow::{Context, Result};
use keystead_edge::{CancellationToken, Clock, Edge, RateLimiter, config};
use keystead_sdk::{
    Client, Timestamp,
    service::{GateKey, Identification},
};

use crate::{allow_list::AllowList, pending::Pending, sessions::Sessions, settings::Settings};

/// All that the routes share.
struct Gate {
    settings: Settings,
    client: Client,
    key: GateKey,
    allowed: AllowList,
    pending: Pending,
    sessions: Sessions,
    starts: RateLimiter,
    shutdown: CancellationToken,
}

#[tokio::main]
async fn main() -> ExitCode {
    let Err(error) = serve(config::parse()).await else { return ExitCode::SUCCESS };
    eprintln!("error: {error:#}");
    ExitCode::FAILURE
}

async fn serve(mut settings: Settings) -> Result<()> {
    keystead_edge::init_logs(&settings.edge);
    if settings.edge.trusted_proxies.is_empty() {
        settings.edge.trusted_proxies = vec!["127.0.0.1/32".parse()?, "::1/128".parse()?];
    }
    if !settings.site.is_https() {
        tracing::warn!("the site is plain HTTP, so anyone on the path can take a session's cookie");
    }
    let edge = Edge::new(settings.edge.clone(), Clock::system());
    let gate = Arc::new(Gate::new(settings)?);
    let listener = keystead_edge::bind(gate.settings.listen)?;
    writeln!(io::stdout(), "listening on http://{}", listener.local_addr()?).ok();
    edge.serve(listener, routes::router(gate.clone()), gate.shutdown.clone()).await;
    Ok(())
}

impl Gate {
    fn new(settings: Settings) -> Result<Self> {
        let allowed = AllowList::open(&settings.allow)?;
        let secret = secret_file::read_or_create(&settings.secret_file)
            .and_then(|secret| Ok(GateKey::new(secret.expose(), settings.site.domain())?));
        let gate = Self {
            client: Client::builder().allow_private_hosts(settings.allow_private_hosts).build()?,
            key: secret.with_context(|| format!("the secret file {}", settings.secret_file.display()))?,
            allowed,
            pending: Pending::new(settings.max_pending.into()),
            sessions: Sessions::new(settings.session_life, settings.device_check_interval),
            starts: RateLimiter::new(settings.sign_in_rate, Clock::system()),
            shutdown: keystead_edge::shutdown_on_signal()?,
            settings,
        };
        // Settings that make no link should stop the start, not the first visitor. Nothing is sent.
        gate.ask().context("cannot make a sign-in link from --relay, --site and --link-life")?;
        Ok(gate)
    }

    fn ask(&self) -> keystead_sdk::Result<Identification> {
        let Settings { relay, site, link_life, typed_code, .. } = &self.settings;
        let ask = self.client.identify(relay, site.domain()).expires_in(*link_life);
        if *typed_code { ask.require_typed_code() } else { ask }.start()
    }
}

fn now() -> Timestamp {
    SystemTime::now().into()
}

/// No table here is left half-changed by a panic, so poisoning is ignored.
fn lock<T>(table: &Mutex<T>) -> MutexGuard<'_, T> {
    table.lock().unwrap_or_else(PoisonError::into_inner)
}
