//! Sharing folders with other people.

use std::time::{Duration, SystemTime};

use anyhow::{Result, bail, ensure};
use keystead_sdk::{
    Capabilities, PublicKey, ShareLink, StoragePath,
    protocol::{
        Action, Capability, GrantKind,
        api::{Membership, Role, ShareKind, ShareRequest},
        text,
    },
};

use super::{account::Revoke, copying::is_file};
use crate::{
    access::{READ, least_access, member_terms},
    context::{self, Context, sign_out, signed_in},
    input,
    keystore::Joined,
    listing::{Format, cell, variant},
    names,
    terminal::{print, print_once},
};

#[derive(clap::Subcommand)]
pub(crate) enum Share {
    /// Print a link that invites others to a folder, or lets them read a file
    Create(Create),
    /// List the live links
    List(Format),
    /// End a link. Those who joined with it stay members
    Revoke(Revoke),
    /// Become a member of someone's folder, and print its address for ls, get, put and rm
    Join {
        /// The link that they gave you
        link: ShareLink,
    },
    /// List the folders that you have joined from this machine
    Joined(Format),
    /// Take a folder off that list. Only its owner can end the membership
    Forget {
        /// Its address, from `keystead share joined`
        address: String,
    },
    /// List who may use your folders
    Members(Format),
    /// Make someone a member of a folder, or change their role
    Add {
        /// Their key
        member: PublicKey,
        /// A folder below /priv/
        #[arg(value_parser = private_path)]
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

#[derive(clap::Args)]
pub(crate) struct Create {
    /// A folder or file below /priv/
    #[arg(value_parser = private_path)]
    path: StoragePath,
    /// What the link does [default: join; for a file, read]
    #[arg(long, ignore_case = true)]
    kind: Option<Kind>,
    /// What those who join may do
    #[arg(long, ignore_case = true, default_value = "reader")]
    role: Right,
    /// How long the link lasts [default: 7d]
    #[arg(long = "for", value_name = "TIME", value_parser = input::parse_lifetime)]
    lifetime: Option<Duration>,
    /// How often it can be used [default: once for join, else without limit]
    #[arg(long, value_parser = clap::value_parser!(u32).range(1..))]
    uses: Option<u32>,
}

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
pub(crate) enum Kind {
    /// Whoever redeems it becomes a member
    Join,
    /// The link alone reads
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

fn private_path(text: &str) -> Result<StoragePath> {
    let path = names::parse_path(text)?;
    ensure!(
        path.join("")?.is_private(),
        "only what is below /priv/ is shared; anyone can already read /pub/"
    );
    ensure!(
        !path.as_str().contains([':', ',']),
        "a path with : or , in it cannot be shared; `keystead mv` renames it"
    );
    Ok(path)
}

fn private_folder(text: &str) -> Result<StoragePath> {
    Ok(private_path(text)?.join("")?)
}

/// Whether `path` is a file. It warns if nothing at all is there, which is more often a typo than a plan.
async fn is_a_file(context: &Context, path: &StoragePath) -> Result<bool> {
    let authenticator = context.authenticator().await?;
    let (folder, mut name) =
        (path.join("")?, Some(path.as_str().trim_end_matches('/').parse::<StoragePath>()?));
    // A device that holds a folder does not hold a file of that name.
    name.take_if(|name| authenticator.device().is_some_and(|it| !it.capabilities.allows(name, Action::Read)));
    let session = authenticator.sign_in(least_access(name.as_ref().unwrap_or(&folder), READ, true)?).await?;
    let storage = session.storage();
    let look = async {
        if storage.list(&folder).page_size(1).next().await.transpose()?.is_some() {
            return Ok(false);
        }
        if let Some(name) = &name
            && is_file(&storage, name).await?
        {
            ensure!(!path.is_folder(), "{name} is a file; leave out the final /");
            return Ok(true);
        }
        say!(
            "WARNING: there is nothing in {folder} yet. If that is a surprise, check it with `keystead ls`."
        );
        Ok(false)
    };
    let found = look.await;
    sign_out(&session).await;
    found
}

impl Create {
    async fn run(self, context: &Context) -> Result<()> {
        let Self { path, kind, role, lifetime, uses } = self;
        ensure!(
            kind != Some(Kind::Read) || role == Right::Reader,
            "a read link makes no writer; use --kind both"
        );
        let (path, kind) = match (is_a_file(context, &path).await?, kind) {
            (true, None | Some(Kind::Read)) if role == Right::Reader => (path, ShareKind::Read),
            (true, _) => bail!("{path} is a file, which a link can only read; members are for folders"),
            (false, None | Some(Kind::Join)) => (path.join("")?, ShareKind::Join),
            (false, Some(Kind::Read)) => (path.join("")?, ShareKind::Read),
            (false, Some(Kind::Both)) => (path.join("")?, ShareKind::Both),
        };
        let (role, needed) = role.on(&path)?;
        let mut request = ShareRequest::new(path, kind);
        (request.role, request.uses) = (Some(role), uses);
        request.lifetime = lifetime.map(|lifetime| lifetime.as_secs());
        let authenticator = context.authenticator().await?;
        let (share, link) =
            context::manage(&authenticator, needed, async |it| it.create_share(&request).await).await?;
        say!("The link {} lasts until {}. It is shown only now.", share.id, share.expires_at);
        print_once("link", link.expose())
    }
}

impl Share {
    pub(super) fn is_for_owners(&self) -> bool {
        !matches!(self, Self::Join { .. } | Self::Joined(_) | Self::Forget { .. })
    }

    pub(crate) async fn run(self, context: &Context) -> Result<()> {
        match self {
            Self::Create(command) => command.run(context).await,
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
            Self::Revoke(command) => command.run(context, Some(GrantKind::Share)).await,
            Self::Joined(format) => {
                format.print(&context.identity()?.joined()?, ["ROLE", "JOINED", "ADDRESS"], |row| {
                    [variant(&row.role), row.joined_at.to_string(), row.address.clone()]
                })
            }
            Self::Forget { address } => {
                let (known, address) = (context.identity()?.joined()?, text::trim(&address));
                let (gone, kept): (Vec<Joined>, _) =
                    known.into_iter().partition(|row| row.address == address);
                ensure!(!gone.is_empty(), "that is not an address from `keystead share joined`");
                let user = context.unlock()?;
                user.identity.record_joined(kept, &user.key)
            }
            Self::Join { link } => join(context, &link).await,
            Self::Members(format) => {
                let members = context.manage(async |manager| manager.members().await).await?;
                format.print(&members, ["MEMBER", "ROLE", "FOLDER"], |row| {
                    [row.member.to_string(), variant(&row.role), row.path.to_string()]
                })
            }
            Self::Add { member, path, role } => {
                ensure!(
                    !is_a_file(context, &path).await?,
                    "that is a file; members are for folders, and a link can read a file"
                );
                let (role, needed) = role.on(&path.join("")?)?;
                let membership = Membership::new(member, path.join("")?, role);
                context::manage(&context.authenticator().await?, needed, async |it| {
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
    let (authenticator, folder) = (context.authenticator().await?, link.folder());
    let (_, mut wanted) = Right::Writer.on(folder)?;
    if authenticator.device().is_some_and(|device| wanted.first_beyond(&device.capabilities).is_some()) {
        (_, wanted) = Right::Reader.on(folder)?;
    }
    let session = authenticator.sign_in_on(&member_terms(link.owner(), wanted)).await?;
    let member = signed_in(&session, async { Ok(session.join(link).await?) }).await?;
    let (role, may) = match member.capabilities().allows(folder, Action::Write) {
        true => (Role::Writer, "read and write"),
        false => (Role::Reader, "read"),
    };
    say!("You are a member of {folder}, and can {may} it at this address:");
    let (address, user) = (member.storage().url(folder)?, context.unlock()?);
    print(&address)?;
    let mut joined = user.identity.joined()?;
    joined.retain(|row| row.address != address);
    joined.push(Joined { address, role, joined_at: SystemTime::now().into() });
    user.identity.record_joined(joined, &user.key)
}
