//! The operator's subcommands.

use std::{num::NonZeroU32, path::PathBuf, time::Duration};

use anyhow::{Context, Result, bail, ensure};
use axum::{body::Body, http::Method};
use clap::{Args, Subcommand};
use keystead_edge::{parse_duration, parse_size, show_size as size};
use keystead_protocol::{PublicKey, StoragePath, pubky::Address, text};
use keystead_rules::check::Report;

use super::{
    backups,
    connection::Connection,
    listing::{self, print},
};
use crate::{
    admin::api::{InviteInfo, Limit, NewInvite, QuotaChange, UserInfo},
    config::Config,
};

/// A server that takes longer over its health is not healthy.
const HEALTH_PATIENCE: Duration = Duration::from_secs(20);

#[derive(Subcommand)]
pub(super) enum Command {
    #[command(flatten)]
    Admin(Admin),
    /// Verify a backup and load it into a new or empty data folder.
    Restore {
        /// The backup, or - for standard input.
        #[arg(value_name = "IN")]
        file: PathBuf,
        /// Only verify the backup.
        #[arg(long)]
        verify_only: bool,
    },
    /// Succeed only if a server is running and takes writes.
    Health,
}

/// The commands that go through the admin routes.
#[derive(Subcommand)]
pub(super) enum Admin {
    /// Make, list and revoke invites to sign up.
    #[command(subcommand, alias = "invites")]
    Invite(Invite),
    /// List accounts, limit them, or delete them.
    #[command(subcommand, alias = "users")]
    User(User),
    /// Delete one file of any account.
    Takedown {
        /// The file, as pubky://USER/PATH or as its URL.
        #[arg(value_parser = parse_file)]
        file: (PublicKey, StoragePath),
    },
    /// Count users, files and bytes.
    Usage(Output),
    /// Verify that all records agree, and that every file matches its hash.
    Check(Output),
    /// Remove what has expired, and shrink the database. Writes wait meanwhile.
    Compact,
    /// Write a consistent snapshot of everything, the server's key included, to a new file.
    Backup {
        /// The file to make, or - for standard output.
        #[arg(value_name = "OUT")]
        file: PathBuf,
    },
}

#[derive(Subcommand)]
pub(super) enum Invite {
    /// Print the code of a new invite. It cannot be shown again.
    Create {
        /// How long it can be used.
        #[arg(long, value_name = "TIME|never", default_value = "7d", value_parser = parse_life)]
        expires_in: Life,
        /// How many accounts it can open.
        #[arg(long, value_name = "COUNT", default_value = "1")]
        uses: NonZeroU32,
        /// The storage of each such account.
        #[arg(long, value_name = "SIZE|unlimited|default", default_value = "default", value_parser = parse_limit)]
        quota: Limit,
        /// Whom it is for. Only you see it, here and beside the accounts that it opens.
        #[arg(long, value_name = "TEXT")]
        note: Option<String>,
        #[command(flatten)]
        output: Output,
    },
    /// List the invites.
    List(Output),
    /// Make an invite useless. Accounts that it opened stay.
    Revoke {
        /// Its code, or its id from the list.
        invite: String,
    },
}

#[derive(Subcommand)]
pub(super) enum User {
    /// List the accounts.
    List(Output),
    /// Stop an account from storing anything more. It can still be read, and its owner can delete.
    Disable(Named),
    /// Undo `disable`.
    Enable(Named),
    /// Delete an account and all its files.
    Delete {
        #[command(flatten)]
        named: Named,
        /// Confirm that this cannot be undone.
        #[arg(long)]
        yes: bool,
    },
    /// Show an account's limits, after changing those that are given.
    Quota {
        #[command(flatten)]
        named: Named,
        /// Its storage.
        #[arg(value_name = "SIZE|unlimited|default", value_parser = parse_limit)]
        storage: Option<Limit>,
        /// Bytes that it may download each second.
        #[arg(long, value_name = "SIZE|unlimited|default", value_parser = parse_rate)]
        read_rate: Option<Limit>,
        /// Bytes that it may upload each second.
        #[arg(long, value_name = "SIZE|unlimited|default", value_parser = parse_rate)]
        write_rate: Option<Limit>,
        #[command(flatten)]
        output: Output,
    },
    /// Replace your note on an account.
    Note {
        #[command(flatten)]
        named: Named,
        /// The new note, or '' for none.
        text: String,
    },
    /// End every grant, token and share link of an account. Its owner can sign in again.
    RevokeAll(Named),
}

#[derive(Args)]
pub(super) struct Named {
    /// The user's public key.
    user: PublicKey,
}

#[derive(Args)]
pub(super) struct Output {
    /// Print JSON.
    #[arg(long)]
    json: bool,
}

#[derive(Clone)]
pub(super) struct Life(Option<Duration>);

impl Command {
    pub(super) async fn run(self, mut config: Config) -> Result<()> {
        let command = match self {
            Self::Restore { file, verify_only } => {
                return backups::restore(&config, &file, verify_only).await;
            }
            Self::Health => return health(&config).await,
            Self::Admin(command) => command,
        };
        match &command {
            Admin::Check(_) => config.verify_limit = u64::MAX,
            Admin::User(User::Delete { named, yes: false }) => {
                bail!(
                    "this deletes the account of {} and all its files for good; add --yes to go on",
                    named.user
                )
            }
            _ => {}
        }
        let create = matches!(command, Admin::Invite(Invite::Create { .. }));
        let mut server = Connection::open(config, create).await?;
        let outcome = command.run(&mut server).await;
        server.close().await;
        print(&outcome?)
    }
}

async fn health(config: &Config) -> Result<()> {
    let ask = async {
        let mut server = Connection::to_server(&config.data_dir)
            .await
            .with_context(|| format!("no server is running on {}", config.data_dir.display()))?;
        server.send(Method::GET, "/health", Body::empty()).await
    };
    let _ = tokio::time::timeout(HEALTH_PATIENCE, ask).await.context("the server does not answer")??;
    print("ok\n")
}

impl Admin {
    /// Returns what to print.
    async fn run(self, server: &mut Connection) -> Result<String> {
        match self {
            Self::Invite(command) => command.run(server).await,
            Self::User(command) => command.run(server).await,
            Self::Takedown { file: (user, path) } => {
                let target = format!("/webdav/{user}{}", path.to_url_path());
                let _ = server.send(Method::DELETE, &target, Body::empty()).await?;
                Ok(format!("Deleted pubky://{user}{}\n", text::printable(path.as_str())))
            }
            Self::Usage(output) => output.show(&server.ask(Method::GET, "/v1/usage").await?, listing::usage),
            Self::Check(output) => {
                let report: Report = server.ask(Method::POST, "/v1/check").await?;
                print(&output.show(&report, listing::report)?)?;
                ensure!(report.fault_count == 0, "the check found faults: {}", report.fault_count);
                Ok(String::new())
            }
            Self::Compact => Ok(match server.ask::<Option<[u64; 2]>>(Method::POST, "/v1/compact").await? {
                Some([before, after]) => {
                    format!("The database went from {} to {}.\n", size(before), size(after))
                }
                None => "Removed what had expired. This database reclaims space by itself.\n".to_owned(),
            }),
            Self::Backup { file } if file.as_os_str() == "-" => backups::stream(server).await,
            Self::Backup { file } => backups::take(server, &file).await,
        }
    }
}

impl Invite {
    async fn run(self, server: &mut Connection) -> Result<String> {
        match self {
            Self::Create { expires_in: Life(life), uses, quota, note, output } => {
                let new = NewInvite {
                    lifetime: life.map(|life| life.as_secs().max(1)),
                    uses,
                    quota,
                    note: note.unwrap_or_default(),
                };
                let invite: InviteInfo = server.call(Method::POST, "/v1/invites", Some(&new)).await?;
                output.show(&invite, |invite| {
                    // The code is alone on standard output, for scripts.
                    let expiry = listing::expiry(invite);
                    let link = invite.link.as_ref().map(|link| format!("\nIts link: {}\n", link.expose()));
                    let link = link.unwrap_or_else(|| " ".to_owned());
                    eprintln!("Invite {}: uses {uses}, expires {expiry}.{link}Its code:", invite.id);
                    invite.code.iter().map(|code| format!("{}\n", code.expose())).collect()
                })
            }
            Self::List(output) => {
                let mut invites: Vec<InviteInfo> = server.list("/v1/invites").await?;
                invites.sort_by_key(|invite| invite.created_at);
                output.show(&invites, |invites| listing::invites(invites))
            }
            Self::Revoke { invite } => {
                server.call::<()>(Method::POST, "/v1/invites/revoke", Some(&invite)).await?;
                Ok("Revoked the invite.\n".to_owned())
            }
        }
    }
}

impl User {
    async fn run(self, server: &mut Connection) -> Result<String> {
        match self {
            Self::List(output) => {
                let mut users: Vec<UserInfo> = server.list("/v1/users").await?;
                users.sort_by_key(|user| user.created_at);
                output.show(&users, |users| listing::users(users))
            }
            Self::Disable(Named { user }) => {
                let _ = server.send(Method::POST, &format!("/users/{user}/disable"), Body::empty()).await?;
                Ok(format!("Disabled {user}\n"))
            }
            Self::Enable(Named { user }) => {
                let _ = server.send(Method::POST, &format!("/users/{user}/enable"), Body::empty()).await?;
                Ok(format!("Enabled {user}\n"))
            }
            Self::Delete { named: Named { user }, .. } => {
                server.ask::<()>(Method::DELETE, &format!("/v1/users/{user}")).await?;
                Ok(format!("Deleted {user}\n"))
            }
            Self::Quota { named: Named { user }, storage, read_rate, write_rate, output } => {
                let change = (storage.or(read_rate).or(write_rate)).map(|_| QuotaChange {
                    quota: storage,
                    read_rate,
                    write_rate,
                });
                let method = if change.is_some() { Method::PATCH } else { Method::GET };
                let info = server.call(method, &format!("/v1/users/{user}"), change.as_ref()).await?;
                output.show(&info, listing::limits)
            }
            Self::Note { named: Named { user }, text } => {
                server.call::<()>(Method::PUT, &format!("/v1/users/{user}/note"), Some(&text)).await?;
                Ok("Saved the note.\n".to_owned())
            }
            Self::RevokeAll(Named { user }) => {
                let ended: u64 = server.ask(Method::POST, &format!("/v1/users/{user}/revoke-all")).await?;
                Ok(format!("Grants revoked: {ended}\n"))
            }
        }
    }
}

impl Output {
    fn show<T: serde::Serialize>(&self, value: &T, for_people: impl FnOnce(&T) -> String) -> Result<String> {
        Ok(if self.json { listing::json(value)? } else { for_people(value) })
    }
}

fn parse_life(text: &str) -> Result<Life, String> {
    if text.trim().eq_ignore_ascii_case("never") {
        Ok(Life(None))
    } else {
        parse_duration(text).map(Some).map(Life)
    }
}

fn parse_limit(text: &str) -> Result<Limit, String> {
    match text.trim().to_ascii_lowercase().as_str() {
        "default" => Ok(Limit::Default),
        "unlimited" => Ok(Limit::Unlimited),
        size => parse_size(size).map(Limit::Bytes),
    }
}

pub(crate) fn parse_rate(text: &str) -> Result<Limit, String> {
    match parse_limit(text.trim().trim_end_matches("/s"))? {
        Limit::Bytes(0) => Err("a rate must be above zero".to_owned()),
        rate => Ok(rate),
    }
}

/// The path of a `pubky://` address is literal, as listings print it. That of a URL is percent-encoded.
pub(crate) fn parse_file(text: &str) -> Result<(PublicKey, StoragePath), String> {
    const HINT: &str = "expected pubky://USER/PATH, or a URL with /storage/USER/PATH";
    let text = text::trim(text);
    match url::Url::parse(text) {
        Ok(url) if matches!(url.scheme(), "http" | "https") => {
            let (_, rest) = url.path().split_once("/storage/").ok_or(HINT)?;
            let (user, path) = rest.split_once('/').ok_or(HINT)?;
            user.parse().and_then(|user| Ok((user, StoragePath::from_url_path(path)?)))
        }
        _ => text.parse().map(|address: Address| (address.owner, address.path)),
    }
    .map_err(|fault| format!("{fault}; {HINT}"))
}
