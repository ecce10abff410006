//! The commands.

mod account;
mod answer;
mod app;
mod archive;
mod copying;
mod device;
mod files;
mod homeserver;
mod identity;
mod keys;
mod moving;
mod share;
mod token;

use anyhow::{Result, ensure};
use clap::CommandFactory;

use crate::{context::Context, keystore::Agent, listing::Format, terminal::print};

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Make a new key, and show its recovery phrase
    Init(identity::Init),
    /// Bring back a key from its recovery phrase, read from the terminal or standard input
    Restore,
    /// Ask for the passphrase now, and not again for a while
    Unlock(keys::Unlock),
    /// Forget every unlocked key, or that of --identity
    Lock,
    /// Change the key's passphrase
    Passphrase,
    /// Print the account's public key
    Whoami(Format),
    /// List the identities in the key store
    Identities(Format),
    /// Choose the default identity, or remove one
    #[command(subcommand)]
    Identity(keys::Identity),
    /// Open an account at a homeserver, or name the one that already has it
    Signup(homeserver::Signup),
    /// Show what a link asks for, and approve it
    Approve(answer::Approve),
    /// Tell the app behind a link that the answer is no
    Deny(answer::Deny),
    /// List the apps, tokens and invites that have access
    Sessions(Format),
    /// End the access of an app, token or invite
    Revoke(account::Revoke),
    /// Show recent sign-ins, grants, revocations and device changes
    Activity(account::History),
    /// List a folder
    Ls(files::Ls),
    /// Download files or folders
    Get(copying::Get),
    /// Upload files or folders
    Put(copying::Put),
    /// Copy stored files or folders
    Cp(copying::Copy),
    /// Move or rename stored files or folders
    Mv(copying::Copy),
    /// Delete files or folders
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
    Move(moving::Move),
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
    /// What `unlock` leaves running
    #[command(hide = true)]
    Agent(Agent),
}

impl Command {
    pub(crate) async fn run(self, context: &Context) -> Result<()> {
        ensure!(context.former.is_none() || self.acts_on_an_account(), "this command does not take --at");
        match self {
            Self::Init(command) => command.run(context),
            Self::Restore => identity::restore(context),
            Self::Unlock(command) => command.run(context),
            Self::Lock => keys::lock(context),
            Self::Passphrase => keys::change_passphrase(context),
            Self::Identity(command) => command.run(context).await,
            Self::Agent(agent) => agent.run().await,
            Self::Whoami(format) => identity::whoami(context, format),
            Self::Identities(format) => identity::list(context, format),
            Self::Signup(command) => command.run(context).await,
            Self::Approve(command) => command.run(context).await,
            Self::Deny(command) => command.run(context).await,
            Self::Sessions(format) => account::sessions(context, format).await,
            Self::Revoke(command) => command.run(context, None).await,
            Self::Activity(command) => command.run(context).await,
            Self::Ls(command) => command.run(context).await,
            Self::Get(command) => command.run(context).await,
            Self::Put(command) => command.run(context).await,
            Self::Cp(command) => command.run(context, false).await,
            Self::Mv(command) => command.run(context, true).await,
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

    /// Whether all that it does happens at one homeserver, which --at can then replace.
    fn acts_on_an_account(&self) -> bool {
        match self {
            Self::Device(command) => !matches!(command, device::Device::Join(_)),
            Self::Share(command) => command.is_for_owners(),
            Self::Sessions(_) | Self::Revoke(_) | Self::Activity(_) | Self::Account(_) | Self::Token(_) => {
                true
            }
            Self::Ls(_) | Self::Get(_) | Self::Put(_) | Self::Cp(_) | Self::Mv(_) | Self::Rm(_) => true,
            Self::Export(_) | Self::Import(_) => true,
            _ => false,
        }
    }
}
