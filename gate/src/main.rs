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
mod state;

use std::{
    io::{self, Write},
    process::ExitCode,
    sync::Arc,
};

use anyhow::{Context, Result};
use keystead_edge::{Clock, Edge, config};

use crate::{allow_list::AllowList, settings::Settings, state::Gate};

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
    if settings.check_config {
        AllowList::open(&settings.allow)?;
        return Ok(writeln!(io::stdout(), "The settings are valid.")?);
    }
    let edge = Edge::new(settings.edge.clone(), Clock::system());
    let gate = Arc::new(Gate::new(settings)?);
    let listener = keystead_edge::bind(gate.settings.listen).context(match gate.settings.listen.port() {
        6287 => "--listen must name a free port; a homeserver with discovery takes 6287 for Pubky TLS",
        _ => "--listen must name a free port",
    })?;
    writeln!(io::stdout(), "listening on http://{}", listener.local_addr()?).ok();
    edge.serve(listener, routes::router(gate.clone()), gate.shutdown.clone()).await;
    Ok(())
}
