//! The account: its grants, history and settings.

use anyhow::{Context as _, Result, ensure};
use indicatif::HumanBytes;
use keystead_sdk::{
    Capabilities, ErrorKind,
    protocol::{
        GrantId, GrantKind,
        api::{AccountUpdate, GrantInfo},
    },
    signer::{Manager, SignerError},
};
use serde::Serialize;

use super::moving::set_moved;
use crate::{
    choice,
    context::{self, Context},
    input,
    listing::{Format, cell, print_json, variant},
    terminal::{Terminal, print, say_block},
};

pub(crate) async fn sessions(context: &Context, format: Format) -> Result<()> {
    let grants = context.manage(async |manager| manager.grants().await).await?;
    let headings = ["ID", "KIND", "APP", "ACCESS", "EXPIRES", "LAST ACTIVE", "GRANTED BY"];
    format.print(&grants, headings, |grant| {
        let granter = match (grant.member, grant.device) {
            (Some(member), _) => format!("member {member}"),
            (_, Some(device)) => format!("device {device}"),
            _ => "root key".to_owned(),
        };
        let (expires, active) = (grant.expires_at.to_string(), cell(grant.last_active_at));
        [
            grant.id.to_string(),
            variant(&grant.kind),
            grant.app.clone(),
            access(grant),
            expires,
            active,
            granter,
        ]
    })
}

fn access(grant: &GrantInfo) -> String {
    let own = grant.capabilities.iter().map(ToString::to_string);
    let shared = (grant.shared.iter()).flat_map(|access| {
        access.capabilities.iter().map(|capability| format!("{}{capability}", access.owner))
    });
    let services = grant.services.iter().map(ToString::to_string);
    let all: Vec<String> =
        own.chain(shared).chain(services).chain(grant.manage.then(|| "manage".to_owned())).collect();
    cell((!all.is_empty()).then(|| all.join(",")))
}

#[derive(clap::Args)]
pub(crate) struct Revoke {
    /// Its id or name as listed, or enough of the beginning of either
    #[arg(allow_hyphen_values = true, value_name = "ID|NAME")]
    which: String,
    /// Revoke all that this fits, as when an app has signed in twice
    #[arg(long)]
    all: bool,
}

impl Revoke {
    /// With `kind`, a name or a beginning picks only among grants of that kind.
    pub(crate) async fn run(self, context: &Context, kind: Option<GrantKind>) -> Result<()> {
        let is_missing = |error: &SignerError| matches!(error, SignerError::Call(call) if call.kind() == ErrorKind::NotFound);
        let revoke = async |manager: &Manager| {
            // A whole id needs no list, which may be long.
            if let Ok(id) = self.which.parse::<GrantId>() {
                match manager.revoke(&id).await {
                    Err(error) if is_missing(&error) => {}
                    revoked => return Ok(revoked.map(|()| say!("Revoked {id}."))?),
                }
            }
            let mut grants = manager.grants().await?;
            grants.retain(|grant| grant.member.is_none() && kind.is_none_or(|kind| grant.kind == kind));
            let label = |grant: &GrantInfo| [grant.id.to_string(), grant.app.clone()];
            let found = choice::matching(&self.which, &grants, label);
            // It is not quoted, as it may be a token in the wrong place.
            ensure!(
                !found.is_empty(),
                "there is no live grant with that id or name; `keystead sessions` lists them"
            );
            if !self.all {
                choice::require_one(&found, label, "name one by its id, or pass --all")?;
            }
            for grant in found {
                manager.revoke(&grant.id).await?;
                say!("Revoked {} ({}).", grant.id, grant.app);
            }
            Ok(())
        };
        context.manage(async |manager| Ok(revoke(manager).await)).await?
    }
}

#[derive(clap::Args)]
pub(crate) struct History {
    /// How many entries to show
    #[arg(long, default_value_t = 50)]
    limit: usize,
    #[command(flatten)]
    format: Format,
}

/// When an app that still has access last used it.
#[derive(Serialize)]
struct LastActive<'a> {
    kind: &'static str,
    at: keystead_sdk::Timestamp,
    app: &'a str,
    grant: &'a GrantId,
    device: Option<keystead_sdk::PublicKey>,
}

impl History {
    pub(crate) async fn run(self, context: &Context) -> Result<()> {
        let (history, grants) = context
            .manage(async |manager| Ok((manager.activity(self.limit).await?, manager.grants().await?)))
            .await?;
        let active = grants.iter().filter_map(|grant| {
            let (at, device) = (grant.last_active_at?, grant.device);
            Some(LastActive { kind: "last_active", at, app: &grant.app, grant: &grant.id, device })
        });
        let mut rows: Vec<serde_json::Value> = active
            .map(serde_json::to_value)
            .chain(history.iter().map(serde_json::to_value))
            .collect::<Result<_, _>>()?;
        rows.sort_by_key(|row| std::cmp::Reverse(row["at"].as_u64()));
        self.format.print(&rows, ["WHEN", "WHAT", "APP", "GRANT", "DEVICE OR MEMBER"], |row| {
            let text = |name: &str| row[name].as_str();
            let at = row["at"].as_u64().map(keystead_sdk::Timestamp::from_secs);
            let what = cell(text("kind")).replace('_', " ");
            [cell(at), what, cell(text("app")), cell(text("grant")), cell(text("member").or(text("device")))]
        })
    }
}

#[derive(clap::Subcommand)]
pub(crate) enum Account {
    /// Show the account's usage and settings
    Show(Format),
    /// Refuse Pubky's v0 tokens, which anyone who sees a QR can take, and end their sessions
    RefuseV0,
    /// Accept Pubky's v0 tokens again
    AllowV0,
    /// With --at: close a former homeserver's account to writes, so that its apps and devices learn of the move
    Close,
    /// Undo `close`
    Reopen,
    /// Remove the account and all its files from the homeserver, for good
    Delete {
        /// The account's key, in place of typing it when asked
        #[arg(long, value_name = "KEY")]
        confirm: Option<String>,
    },
}

impl Account {
    pub(crate) async fn run(self, context: &Context) -> Result<()> {
        match self {
            Self::Show(format) => show(context, format).await,
            Self::RefuseV0 => refuse_v0(context, true).await,
            Self::AllowV0 => refuse_v0(context, false).await,
            Self::Close => close(context).await,
            Self::Reopen => {
                set_moved(&context.authenticator().await?, None).await?;
                say!("The account at {} takes writes again.", context.home_url()?);
                Ok(())
            }
            Self::Delete { confirm } => delete(context, confirm).await,
        }
    }
}

async fn show(context: &Context, format: Format) -> Result<()> {
    let account = context.manage(async |manager| manager.account().await).await?;
    if format.json {
        return print_json(&account);
    }
    print(format!("Account    {}\nOpened     {}", account.user, account.created_at))?;
    print(format!("Storage    {} of {}", HumanBytes(account.used_bytes), HumanBytes(account.quota_bytes)))?;
    print(format!("v0 tokens  {}", if account.refuse_v0_tokens { "refused" } else { "accepted" }))?;
    account.moved_to.map_or(Ok(()), |url| print(format!("Closed     moved to {url}")))
}

async fn close(context: &Context) -> Result<()> {
    let former = context.former.as_ref().context("name the homeserver that you moved away from: --at URL")?;
    let present = context.home()?.ok_or(SignerError::NoHomeserver)?.url;
    set_moved(&context.authenticator().await?, Some(present)).await?;
    say!("Closed the account at {former} to writes.");
    say!("To fetch what was stored there since the move: keystead export DIR --at {former}");
    Ok(())
}

async fn refuse_v0(context: &Context, refuse: bool) -> Result<()> {
    let mut update = AccountUpdate::new();
    update.refuse_v0_tokens = Some(refuse);
    let account = context.manage(async |manager| manager.update_account(&update).await).await?;
    say!("Pubky v0 tokens are now {}.", if account.refuse_v0_tokens { "refused" } else { "accepted" });
    Ok(())
}

async fn delete(context: &Context, confirm: Option<String>) -> Result<()> {
    let identity = context.identity()?;
    ensure!(identity.certificate().is_none(), SignerError::RootOnly("delete the account"));
    let (key, url, there) = (identity.user(), context.home_url()?, context.authenticator().await?);
    ensure!(!there.is_at_pubky().await?, "at a Pubky homeserver, only its operator can delete an account");
    let question = format!(
        "This removes the account and ALL its files from {url}, for good.\n\
         `keystead export` saves them first. To go on, type its key, {key}:\n"
    );
    let typed = match (confirm, Terminal::open()) {
        (Some(typed), _) => typed,
        (None, Some(terminal)) => terminal.ask(&question).await?.0,
        (None, None) => {
            say_block(&question);
            input::read_stdin()?.to_string()
        }
    };
    (typed.parse().ok().filter(|typed: &keystead_sdk::PublicKey| *typed == key))
        .context("that is not the account's key, so nothing was deleted; a script passes --confirm KEY")?;

    context::manage(&there, Capabilities::default(), async |manager| manager.delete_account().await).await?;
    if context.former.is_none() {
        identity.forget_home()?;
    }
    say!("Deleted the account at {url}. The key stays in the key store.");
    Ok(())
}
