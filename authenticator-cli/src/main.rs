//! `keystead`, the command-line authenticator: a key store, prompts and printing over the SDK's signer.

#[macro_use]
mod terminal;

mod access;
mod choice;
mod commands;
mod context;
mod disk;
mod input;
mod keystore;
mod listing;
mod names;
mod passphrase;
mod phrase;
mod place;
mod prompt;
mod screenshot;
mod signals;
mod transfer;

use std::process::ExitCode;

use anyhow::Result;
use clap::Parser;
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
    let cli = match Cli::try_parse() {
        Ok(cli) => cli,
        Err(help) if !help.use_stderr() => help.exit(),
        Err(usage) => return misused(&usage),
    };
    match run(cli) {
        Err(error) if error.is::<clap::Error>() => misused(&error),
        Err(error) if !error.is::<OutputClosed>() => {
            complain(&format!("error: {error:#}"));
            if let Some(remedy) = remedy(&error) {
                say!("{remedy}");
            }
            ExitCode::FAILURE
        }
        _ => ExitCode::SUCCESS,
    }
}

fn misused(usage: &dyn std::fmt::Display) -> ExitCode {
    usage.to_string().lines().for_each(complain);
    ExitCode::from(2)
}

fn run(cli: Cli) -> Result<()> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let result = runtime.block_on(cli.command.run(&Context::new(cli.settings)?));
    runtime.block_on(disk::settle_drafts());
    // A name lookup that hangs must not hold up the exit.
    runtime.shutdown_background();
    result
}

/// An error may quote an argument, and that may be a link in the wrong place.
fn complain(line: &str) {
    let without_query = |word: &str| match word.split_once('?') {
        Some((start, query)) if query.contains('=') => format!("{start}?…"),
        _ => word.to_owned(),
    };
    say!("{}", line.split(' ').map(without_query).collect::<Vec<String>>().join(" "));
}

/// What to try, in this program's own terms.
fn remedy(error: &anyhow::Error) -> Option<&'static str> {
    let call: &Error = match error.downcast_ref::<SignerError>() {
        Some(SignerError::NoHomeserver) => return Some("Run `keystead signup URL` first."),
        Some(SignerError::BeyondCertificate { .. }) => {
            return Some("Ask for less (--caps narrows an approval), or use the machine with the root key.");
        }
        Some(SignerError::InviteNeeded(_)) => {
            return Some("Ask its operator for one, and pass it with --invite.");
        }
        Some(SignerError::DeviceCannotManage) => return Some("Use the machine with the root key."),
        Some(SignerError::OtherAccount(_)) => {
            return Some("`keystead identities` lists your keys, and --identity chooses one.");
        }
        Some(SignerError::Call(call)) => call,
        _ => error.downcast_ref()?,
    };
    match (call.kind(), call.code()) {
        (ErrorKind::Signer, _) => Some("The key may have been locked meanwhile. Run the command again."),
        (ErrorKind::UnsafeUrl, _) => {
            Some("If you trust this host on your own network, pass --allow-private-hosts.")
        }
        (ErrorKind::Unsupported, _) if call.to_string().contains("discovery") => {
            Some("--discovery public, or a pkarr relay's URL, turns it on.")
        }
        (_, Some("account_moved")) => Some(
            "If you moved it there: a device must join again, and the root key runs `keystead signup --replace URL`. \
             To use it here again, the root key runs `keystead account reopen`.",
        ),
        (_, Some("not_member")) => {
            Some("A read link only reads. `keystead share join LINK` redeems an invite.")
        }
        (_, Some("invite_invalid")) if call.to_string().contains("read link") => {
            Some("Give the link to `keystead ls` or `keystead get`, or open it in a browser.")
        }
        (_, Some("path_conflict")) => Some("To put something into a folder, end the folder's path with /."),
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
