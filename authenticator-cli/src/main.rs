//! `keystead`, the command-line authenticator: a key store, prompts and printing over the SDK's signer.

#[macro_use]
mod terminal;

mod commands;
mod context;
mod disk;
mod input;
mod keystore;
mod listing;
mod passphrase;
mod phrase;
mod place;
mod prompt;
mod screenshot;
mod transfer;

use std::process::ExitCode;

use anyhow::Result;
use clap::{
    Parser,
    error::{ContextKind, ContextValue},
};
use keystead_sdk::{Error, ErrorKind, signer::SignerError};

use crate::{
    commands::Command,
    context::{Context, Settings},
    terminal::OutputClosed,
};

/// Holds your Keystead key, approves apps, and manages your account
#[derive(Parser)]
#[command(name = "keystead", version)]
struct Cli {
    #[command(subcommand)]
    command: Command,
    #[command(flatten)]
    settings: Settings,
}

fn main() -> ExitCode {
    let cli = Cli::try_parse().unwrap_or_else(|error| without_secrets(error).exit());
    match run(cli) {
        Err(error) if !error.is::<OutputClosed>() => {
            say!("error: {error:#}");
            if let Some(remedy) = remedy(&error) {
                say!("{remedy}");
            }
            ExitCode::FAILURE
        }
        _ => ExitCode::SUCCESS,
    }
}

fn run(cli: Cli) -> Result<()> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let result = runtime.block_on(cli.command.run(&Context::new(cli.settings)?));
    // A name lookup that hangs must not hold up the exit.
    runtime.shutdown_background();
    result
}

/// A usage error quotes the argument at fault, which may be a link in the wrong place.
fn without_secrets(mut error: clap::Error) -> clap::Error {
    for kind in [ContextKind::InvalidArg, ContextKind::InvalidValue, ContextKind::InvalidSubcommand] {
        if let Some(ContextValue::String(given)) = error.get(kind) {
            let shown =
                keystead_sdk::protocol::text::printable(given.split(['?', '=']).next().unwrap_or_default());
            let cut = if given.contains(['?', '=']) { "…" } else { "" };
            error.insert(kind, ContextValue::String(shown + cut));
        }
    }
    error.remove(ContextKind::Suggested);
    error
}

/// What to try, in this program's own terms.
fn remedy(error: &anyhow::Error) -> Option<&'static str> {
    let call: &Error = match error.downcast_ref::<SignerError>() {
        Some(SignerError::NoHomeserver) => return Some("Run `keystead signup URL` first."),
        Some(SignerError::BeyondCertificate { .. }) => {
            return Some("Ask for less (--caps narrows an approval), or use the machine with the root key.");
        }
        Some(SignerError::DeviceCannotManage) => return Some("Use the machine with the root key."),
        Some(SignerError::OtherAccount(_)) => {
            return Some("`keystead identities` lists your keys, and --identity chooses one.");
        }
        Some(SignerError::Call(call)) => call,
        _ => error.downcast_ref()?,
    };
    match (call.kind(), call.code()) {
        (ErrorKind::UnsafeUrl, _) => {
            Some("If you trust this host on your own network, pass --allow-private-hosts.")
        }
        (_, Some("invite_required")) => {
            Some("Ask the homeserver's operator for an invite, and pass it with --invite.")
        }
        (ErrorKind::Unsupported, _) if call.to_string().contains("discovery") => {
            Some("--discovery public, or a pkarr relay's URL, turns it on.")
        }
        (_, Some("clock_skew")) => Some("Check this machine's clock."),
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn the_commands_are_well_declared() {
        <super::Cli as clap::CommandFactory>::command().debug_assert();
    }
}
