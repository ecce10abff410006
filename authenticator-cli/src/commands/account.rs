//! The account: its grants, history and settings.

use anyhow::{Context as _, Result, ensure};
use indicatif::HumanBytes;
use keystead_sdk::{
    Capabilities, ErrorKind, ServerUrl,
    protocol::{
        GrantId,
        api::{AccountUpdate, GrantInfo},
    },
    signer::SignerError,
};
use serde::Serialize;

use crate::{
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

pub(crate) async fn revoke(context: &Context, id: &GrantId) -> Result<()> {
    let is_missing =
        |error: &SignerError| matches!(error, SignerError::Call(call) if call.kind() == ErrorKind::NotFound);
    let found = context.manage(async |manager| match manager.revoke(id).await {
        Err(error) if is_missing(&error) => Ok(false),
        revoked => revoked.map(|()| true),
    });
    ensure!(found.await?, "there is no live grant with the id {id}; `keystead sessions` lists them");
    say!("Revoked {id}.");
    Ok(())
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
    /// Remove the account and all its files from the homeserver, for good
    Delete {
        /// The account's key, in place of typing it when asked
        #[arg(long, value_name = "KEY")]
        confirm: Option<String>,
        /// Delete what is left at a former homeserver, not at the present one
        #[arg(long, value_name = "URL")]
        at: Option<ServerUrl>,
    },
}

impl Account {
    pub(crate) async fn run(self, context: &Context) -> Result<()> {
        match self {
            Self::Show(format) => show(context, format).await,
            Self::RefuseV0 => refuse_v0(context, true).await,
            Self::AllowV0 => refuse_v0(context, false).await,
            Self::Delete { confirm, at } => delete(context, confirm, at).await,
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
    print(format!("v0 tokens  {}", if account.refuse_v0_tokens { "refused" } else { "accepted" }))
}

async fn refuse_v0(context: &Context, refuse: bool) -> Result<()> {
    let mut update = AccountUpdate::new();
    update.refuse_v0_tokens = Some(refuse);
    let account = context.manage(async |manager| manager.update_account(&update).await).await?;
    say!("Pubky v0 tokens are now {}.", if account.refuse_v0_tokens { "refused" } else { "accepted" });
    Ok(())
}

async fn delete(context: &Context, confirm: Option<String>, at: Option<ServerUrl>) -> Result<()> {
    let user = context.unlock()?;
    ensure!(user.authenticator.device().is_none(), SignerError::RootOnly("delete the account"));
    let present = user.authenticator.home().cloned();
    let home = match at {
        Some(url) => {
            let former = context.client.homeserver(url).await?;
            // Were it to claim the present one's key, it could pass our token on and act there.
            ensure!(
                present.as_ref().is_none_or(|present| present.key != former.key),
                "{} has the key of your present homeserver; leave out --at to delete the account there",
                former.url
            );
            former
        }
        None => present.clone().ok_or(SignerError::NoHomeserver)?,
    };
    let (key, there) = (user.authenticator.user(), user.authenticator.at(home.clone()));
    if present.as_ref() != Some(&home) {
        there.check_home().await?;
    }
    ensure!(!there.is_at_pubky().await?, "at a Pubky homeserver, only its operator can delete an account");
    let question = format!(
        "This removes the account and ALL its files from {}, for good.\n\
         `keystead export` saves them first. To go on, type its key, {key}:\n",
        home.url
    );
    let typed = match (confirm, Terminal::open()) {
        (Some(typed), _) => typed,
        (None, Some(terminal)) => terminal.ask(&question).await?,
        (None, None) => {
            say_block(&question);
            input::read_stdin()?.to_string()
        }
    };
    (typed.parse().ok().filter(|typed: &keystead_sdk::PublicKey| *typed == key))
        .context("that is not the account's key, so nothing was deleted; a script passes --confirm KEY")?;

    context::manage(&there, Capabilities::default(), async |manager| manager.delete_account().await).await?;
    if present.as_ref() == Some(&home) {
        user.identity.forget_home()?;
    }
    say!("Deleted the account at {}. The key stays in the key store.", home.url);
    Ok(())
}
