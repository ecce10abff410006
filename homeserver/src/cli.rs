//! The command line.

mod backups;
pub(crate) mod commands;
mod connection;
mod listing;

use std::process::ExitCode;

use keystead_edge::config;
use keystead_protocol::{api::SignupPolicy, text::printable};
use keystead_rules::{
    Store,
    invites::{self, InviteCode},
};
use keystead_store::Claim;

use crate::{config::Config, server::Homeserver};

use self::{commands::Command, listing::print};

/// Hosts people's accounts and files, and relays their sign-ins.
///
/// Without a command it serves. The commands work whether a server is running on --data-dir or not.
#[derive(clap::Parser)]
#[command(name = "keystead-homeserver", version)]
struct Options {
    /// Print a commented settings file and exit.
    #[arg(long)]
    print_config: bool,

    /// Check the settings and exit, without opening the data or any port.
    #[arg(long)]
    check_config: bool,

    #[command(flatten)]
    config: Config,

    #[command(subcommand)]
    command: Option<Command>,
}

/// Runs the binary.
#[tokio::main]
pub async fn main() -> ExitCode {
    match run(config::parse()).await {
        Ok(()) => ExitCode::SUCCESS,
        Err(fault) => {
            eprintln!("error: {}", printable(&format!("{fault:#}")));
            ExitCode::FAILURE
        }
    }
}

async fn run(options: Options) -> anyhow::Result<()> {
    if options.print_config {
        return print(&config::template::<Options>());
    }
    keystead_edge::init_logs(&options.config.edge);
    if options.check_config {
        return Homeserver::check(&options.config).and_then(|()| print("The settings are valid.\n"));
    }
    // With SIGXFSZ caught, a limit on file sizes fails a write, as a full disk does, and kills nothing.
    #[cfg(unix)]
    let _caught = tokio::signal::unix::signal(tokio::signal::unix::SignalKind::from_raw(25))?;
    match options.command {
        Some(command) => command.run(options.config).await,
        None => serve(options.config).await,
    }
}

async fn serve(config: Config) -> anyhow::Result<()> {
    let shutdown = keystead_edge::shutdown_on_signal()?;
    let server = Homeserver::start(config).await?;
    // A closed standard output is no reason to stop serving.
    print(&greeting(&server).await).ok();
    shutdown.cancelled().await;
    server.stop().await;
    Ok(())
}

async fn greeting(server: &Homeserver) -> String {
    let (app, url) = (server.app(), server.url());
    let sign_up = |code: Option<&str>| {
        let invite = code.map(|code| format!(" --invite {code}")).unwrap_or_default();
        let link = app.signup_link(code).map(|link| format!("or open this in a browser:\n\n    {link}\n\n"));
        let link = link.unwrap_or_default();
        format!(
            "\nTo sign up, run `keystead init` once, then:\n\n    keystead signup {url}{invite}\n\n{link}"
        )
    };
    let invitation = match app.config.signup {
        SignupPolicy::Open => sign_up(None),
        SignupPolicy::Invite => match first_invite(&app.store).await {
            Some(code) => sign_up(Some(code.text().expose())),
            None => format!(
                "\nSigning up needs an invite. To make one:\n\n    keystead-homeserver invite create {}\n\n",
                match app.config.cluster.is_off() {
                    true => format!("--data-dir {}", shell_word(&app.config.data_dir.to_string_lossy())),
                    false => "# with this node's --database-url, --blob-url and --key-file".to_owned(),
                }
            ),
        },
        _ => String::new(),
    };
    format!(
        "listening on {}://{}\npublic key   {}\nrelay        {url}/inbox\nadmin        http://{}\n{}{invitation}",
        app.config.tls.scheme(),
        server.address(),
        app.public_key,
        server.admin_address,
        server.pubky
    )
}

/// Later starts write nothing, so that they also work on a full disk.
async fn first_invite(store: &Store) -> Option<InviteCode> {
    store.read(invites::was_welcomed).ok().filter(|was_welcomed| !was_welcomed)?;
    let code = InviteCode::generate();
    let stored = code.clone();
    store.write(Claim::SERVER, move |tx| invites::welcome(tx, &stored)).await.ok()?.then_some(code)
}

fn shell_word(word: &str) -> String {
    if word.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"/._-".contains(&byte)) {
        word.to_owned()
    } else {
        format!("'{}'", word.replace('\'', r"'\''"))
    }
}
