//! Sharing folders with other people.

use std::time::Duration;

use anyhow::{Result, ensure};
use keystead_sdk::{
    Capabilities, PublicKey, ShareLink, StoragePath,
    protocol::{
        Action, Capability, GrantId,
        api::{Membership, Role, ShareKind, ShareRequest},
    },
};

use crate::{
    context::{self, Context, signed_in},
    input,
    listing::{Format, cell, variant},
    place::member_terms,
    terminal::{print, print_once},
};

#[derive(clap::Subcommand)]
pub(crate) enum Share {
    /// Print a link that invites others to a folder
    Create {
        /// A folder below /priv/
        #[arg(value_parser = private_folder)]
        path: StoragePath,
        /// What the link does
        #[arg(long, ignore_case = true, default_value = "join")]
        kind: Kind,
        /// What those who join may do
        #[arg(long, ignore_case = true, default_value = "reader")]
        role: Right,
        /// How long the link lasts [default: 7d]
        #[arg(long = "for", value_name = "TIME", value_parser = input::parse_lifetime)]
        lifetime: Option<Duration>,
        /// How often it can be used [default: once for join, else without limit]
        #[arg(long, value_parser = clap::value_parser!(u32).range(1..))]
        uses: Option<u32>,
    },
    /// List the live links
    List(Format),
    /// End a link. Those who joined with it stay members
    Revoke {
        /// Its id, from `keystead share list`
        id: GrantId,
    },
    /// Become a member of someone's folder, and print its address for ls, get, put and rm
    Join {
        /// The link that they gave you
        link: ShareLink,
    },
    /// List who may use your folders
    Members(Format),
    /// Make someone a member of a folder, or change their role
    Add {
        /// Their key
        member: PublicKey,
        /// A folder below /priv/
        #[arg(value_parser = private_folder)]
        path: StoragePath,
        /// What they may do
        #[arg(long, ignore_case = true, default_value = "reader")]
        role: Right,
    },
    /// Remove a member from one folder, or from all
    Remove {
        /// Their key
        member: PublicKey,
        /// The folder [default: all]
        #[arg(value_parser = private_folder)]
        path: Option<StoragePath>,
    },
}

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
pub(crate) enum Kind {
    /// Whoever redeems it becomes a member
    Join,
    /// The link alone reads the folder
    Read,
    /// Both of these
    Both,
}

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
pub(crate) enum Right {
    Reader,
    Writer,
}

impl Right {
    /// The role, and what its giver must hold in `folder`.
    fn on(self, folder: &StoragePath) -> Result<(Role, Capabilities)> {
        let (role, actions): (Role, &[Action]) = match self {
            Self::Reader => (Role::Reader, &[Action::Read]),
            Self::Writer => (Role::Writer, &[Action::Read, Action::Write]),
        };
        Ok((role, Capability::new(folder.clone(), actions)?.into()))
    }
}

fn private_folder(text: &str) -> Result<StoragePath> {
    let folder = text.parse::<StoragePath>()?.join("")?;
    ensure!(folder.is_private(), "only folders below /priv/ are shared; anyone can already read /pub/");
    Ok(folder)
}

impl Share {
    pub(crate) async fn run(self, context: &Context) -> Result<()> {
        match self {
            Self::Create { path, kind, role, lifetime, uses } => {
                ensure!(
                    kind != Kind::Read || role == Right::Reader,
                    "a read link makes no writer; use --kind both"
                );
                let (role, needed) = role.on(&path)?;
                let kind = match kind {
                    Kind::Join => ShareKind::Join,
                    Kind::Read => ShareKind::Read,
                    Kind::Both => ShareKind::Both,
                };
                let mut request = ShareRequest::new(path, kind);
                (request.role, request.uses) = (Some(role), uses);
                request.lifetime = lifetime.map(|lifetime| lifetime.as_secs());
                let (share, link) = context::manage(&context.authenticator()?, needed, async |it| {
                    it.create_share(&request).await
                })
                .await?;
                say!("The link {} lasts until {}. It is shown only now.", share.id, share.expires_at);
                print_once("link", link.expose())
            }
            Self::List(format) => {
                let shares = context.manage(async |manager| manager.shares().await).await?;
                format.print(&shares, ["ID", "KIND", "ROLE", "USES LEFT", "EXPIRES", "FOLDER"], |share| {
                    let (kind, role, uses) =
                        (variant(&share.kind), variant(&share.role), cell(share.uses_left));
                    [
                        share.id.to_string(),
                        kind,
                        role,
                        uses,
                        share.expires_at.to_string(),
                        share.path.to_string(),
                    ]
                })
            }
            Self::Revoke { id } => super::account::revoke(context, &id).await,
            Self::Join { link } => join(context, &link).await,
            Self::Members(format) => {
                let members = context.manage(async |manager| manager.members().await).await?;
                format.print(&members, ["MEMBER", "ROLE", "FOLDER"], |row| {
                    [row.member.to_string(), variant(&row.role), row.path.to_string()]
                })
            }
            Self::Add { member, path, role } => {
                let (role, needed) = role.on(&path)?;
                let membership = Membership::new(member, path, role);
                context::manage(&context.authenticator()?, needed, async |it| {
                    it.add_member(&membership).await
                })
                .await?;
                say!("{member} is now a {} of {}", variant(&role), membership.path);
                Ok(())
            }
            Self::Remove { member, path } => {
                context.manage(async |manager| manager.remove_member(member, path.as_ref()).await).await?;
                say!("Removed {member}.");
                Ok(())
            }
        }
    }
}

async fn join(context: &Context, link: &ShareLink) -> Result<()> {
    let (authenticator, folder) = (context.authenticator()?, link.folder());
    let (_, mut wanted) = Right::Writer.on(folder)?;
    if authenticator.device().is_some_and(|device| wanted.first_beyond(&device.capabilities).is_some()) {
        (_, wanted) = Right::Reader.on(folder)?;
    }
    let session = authenticator.sign_in_on(&member_terms(link.owner(), wanted)).await?;
    let member = signed_in(&session, async { Ok(session.join(link).await?) }).await?;
    let may = if member.capabilities().allows(folder, Action::Write) { "read and write" } else { "read" };
    say!("You are a member of {folder}, and can {may} it at this address:");
    print(member.storage().url(folder)?)
}
