//! The commands.

mod account;
mod answer;
mod app;
mod archive;
mod device;
mod files;
mod homeserver;
mod identity;
mod share;
mod token;

use anyhow::Result;
use clap::CommandFactory;
use keystead_sdk::protocol::GrantId;

use crate::{context::Context, listing::Format, terminal::print};

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Make a new key, and show its recovery phrase
    Init(identity::Init),
    /// Bring back a key from its recovery phrase, read from the terminal or standard input
    Restore,
    /// Print the account's public key
    Whoami(Format),
    /// List the identities in the key store
    Identities(Format),
    /// Open an account at a homeserver, or name the one that already has it
    Signup(homeserver::Signup),
    /// Show what a link asks for, and approve it
    Approve(answer::Approve),
    /// Tell the app behind a link that the answer is no
    Deny(answer::Deny),
    /// List the apps, tokens and invites that have access
    Sessions(Format),
    /// End the access of an app, token or invite
    Revoke {
        /// Its id, from `keystead sessions`
        #[arg(allow_hyphen_values = true)]
        id: GrantId,
    },
    /// Show recent sign-ins, grants, revocations and device changes
    Activity(account::History),
    /// List a folder
    Ls(files::Ls),
    /// Download a file
    Get(files::Get),
    /// Upload a file
    Put(files::Put),
    /// Delete a file or folder
    Rm(files::Rm),
    /// Let another machine approve apps, so that the root key can stay offline
    #[command(subcommand)]
    Device(device::Device),
    /// Make a machine token, a JWT for a service, or a ticket
    #[command(subcommand)]
    Token(token::Token),
    /// Share folders with other people
    #[command(subcommand)]
    Share(share::Share),
    /// Save all the account's files to a folder
    Export(archive::Archive),
    /// Upload the files that `export` saved
    Import(archive::Archive),
    /// Copy the account to another homeserver, and switch to it
    Move(homeserver::Move),
    /// Show, change or delete the account
    #[command(subcommand)]
    Account(account::Account),
    /// Read and write Pubky's .pkarr recovery files
    #[command(subcommand)]
    Recovery(identity::Recovery),
    /// For app developers: make an app's key and manifest, and sign its links
    #[command(subcommand)]
    App(app::App),
    /// Print a completion script for a shell
    Completions {
        /// The shell
        #[arg(ignore_case = true)]
        shell: clap_complete::Shell,
    },
}

impl Command {
    pub(crate) async fn run(self, context: &Context) -> Result<()> {
        match self {
            Self::Init(command) => command.run(context),
            Self::Restore => identity::restore(context),
            Self::Whoami(format) => identity::whoami(context, format),
            Self::Identities(format) => identity::list(context, format),
            Self::Signup(command) => command.run(context).await,
            Self::Approve(command) => command.run(context).await,
            Self::Deny(command) => command.run(context).await,
            Self::Sessions(format) => account::sessions(context, format).await,
            Self::Revoke { id } => account::revoke(context, &id).await,
            Self::Activity(command) => command.run(context).await,
            Self::Ls(command) => command.run(context).await,
            Self::Get(command) => command.run(context).await,
            Self::Put(command) => command.run(context).await,
            Self::Rm(command) => command.run(context).await,
            Self::Device(command) => command.run(context).await,
            Self::Token(command) => command.run(context).await,
            Self::Share(command) => command.run(context).await,
            Self::Export(archive) => archive.export(context).await,
            Self::Import(archive) => archive.import(context).await,
            Self::Move(command) => command.run(context).await,
            Self::Account(command) => command.run(context).await,
            Self::Recovery(command) => command.run(context),
            Self::App(command) => command.run().await,
            Self::Completions { shell } => {
                // Through a buffer, because the generator panics on a closed pipe.
                let mut script = Vec::new();
                clap_complete::generate(shell, &mut crate::Cli::command(), "keystead", &mut script);
                print(String::from_utf8_lossy(&script))
            }
        }
    }
}
