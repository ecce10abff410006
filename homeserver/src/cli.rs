//! The command line.

use std::{
    io::{self, Write},
    process::ExitCode,
};

use keystead_edge::config;

use crate::{Config, Homeserver, SignupPolicy};

/// Hosts people's accounts and files, and relays their sign-ins.
#[derive(clap::Parser)]
#[command(name = "keystead-homeserver", version)]
struct Options {
    /// Print a commented settings file and exit.
    #[arg(long)]
    print_config: bool,

    #[command(flatten)]
    config: Config,
}

/// Runs the binary.
#[tokio::main]
pub async fn main() -> ExitCode {
    match run(config::parse()).await {
        Ok(()) => ExitCode::SUCCESS,
        Err(fault) => {
            eprintln!("error: {fault:#}");
            ExitCode::FAILURE
        }
    }
}

async fn run(options: Options) -> anyhow::Result<()> {
    if options.print_config {
        return Ok(io::stdout().write_all(config::template::<Options>().as_bytes())?);
    }
    keystead_edge::init_logs(&options.config.edge);
    let shutdown = keystead_edge::shutdown_on_signal()?;
    let server = Homeserver::start(options.config).await?;
    // A closed standard output is no reason to stop serving.
    io::stdout().write_all(greeting(&server).await?.as_bytes()).ok();
    shutdown.cancelled().await;
    server.stop().await;
    Ok(())
}

async fn greeting(server: &Homeserver) -> anyhow::Result<String> {
    let (app, url) = (server.app(), server.url());
    let sign_up = format!("\nTo sign up, run `keystead init` once, then:\n\n    keystead signup {url}");
    let invitation = match app.config.signup {
        SignupPolicy::Open => format!("{sign_up}\n\n"),
        SignupPolicy::Invite => match app.store.write(crate::rules::invites::welcome).await? {
            Some(code) => format!("{sign_up} --invite {}\n\n", code.text().expose()),
            None => String::new(),
        },
        _ => String::new(),
    };
    Ok(format!(
        "listening on http://{}\npublic key   {}\nrelay        {url}/inbox\n{}{invitation}",
        server.address(),
        app.public_key,
        server.pubky
    ))
}
