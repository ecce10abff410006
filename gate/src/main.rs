//! A site's sign-in. A proxy asks it about each request, or apps ask it by OpenID Connect.

mod chain;
mod forward_auth;
mod group_rule;
mod lists;
mod login;
mod logins;
mod oidc;
mod pages;
mod params;
mod pending;
mod proof;
mod routes;
mod secret_file;
mod sessions;
mod settings;
mod site;
mod state;
mod store;

use std::{
    io::{self, Write},
    process::ExitCode,
    sync::Arc,
    time::Duration,
};

use anyhow::{Context, Result, ensure};
use keystead_edge::{Clock, Edge, Listener, Site, Tls, config};

use crate::{
    settings::Settings,
    state::{Gate, Lists},
};

/// How soon an ending that the disk refused is written again.
const SAVE_AGAIN: Duration = Duration::from_secs(5);

#[tokio::main]
async fn main() -> ExitCode {
    let Err(error) = serve(config::parse()).await else { return ExitCode::SUCCESS };
    eprintln!("error: {error:#}");
    ExitCode::FAILURE
}

async fn serve(mut settings: Settings) -> Result<()> {
    keystead_edge::init_logs(&settings.edge);
    let site = Site {
        flag: "--site",
        urls: vec![settings.site.origin().parse()?],
        data_dir: settings.data_dir.as_deref(),
        is_proxied: !settings.edge.trusted_proxies.is_empty(),
    };
    let tls = Tls::open(&settings.tls, site, Clock::system())?;
    if settings.edge.trusted_proxies.is_empty() && tls.is_none() {
        settings.edge.trusted_proxies = vec!["127.0.0.1/32".parse()?, "::1/128".parse()?];
    }
    if !settings.site.is_https() {
        tracing::warn!("the site is plain HTTP, so anyone on the path can take a session's cookie");
    }
    if settings.clients.is_some() && settings.data_dir.is_none() {
        tracing::warn!(
            "without --data-dir, a restart changes the signing keys and signs everyone out of their apps"
        );
    }
    ensure!(
        settings.token_life <= settings.key_life,
        "--key-life must be at least --token-life, or tokens outlive their keys"
    );
    let lists = Lists::open(&settings).await?;
    if settings.check_config {
        return Ok(writeln!(io::stdout(), "The settings are valid.")?);
    }
    let edge = Edge::new(settings.edge.clone(), Clock::system());
    let gate = Arc::new(Gate::new(settings, lists).await?);
    let listener = Listener::bind(gate.settings.listen, tls).context(match gate.settings.listen.port() {
        6287 => "the gate needs a free port; a homeserver with discovery takes 6287 for Pubky TLS",
        _ => "the gate needs a free port",
    })?;
    writeln!(io::stdout(), "listening on {}://{}", gate.settings.tls.scheme(), listener.address()).ok();
    // A task of its own, since a slow disk blocks it.
    let saving = tokio::spawn(keep_saving(gate.clone()));
    edge.serve_site(listener, routes::router(gate.clone()), gate.shutdown.clone()).await;
    saving.abort();
    gate.save_endings().await
}

async fn keep_saving(gate: Arc<Gate>) {
    loop {
        tokio::time::sleep(SAVE_AGAIN).await;
        if let Err(fault) = gate.save_endings().await {
            tracing::error!("{fault:#}");
        }
    }
}
