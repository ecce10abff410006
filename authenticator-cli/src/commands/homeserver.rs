//! Choosing a homeserver, and moving to another.

use std::collections::BTreeSet;

use anyhow::{Context as _, Result, bail, ensure};
use futures_util::TryStreamExt;
use keystead_sdk::{
    Capabilities, Entry, ErrorKind, Homeserver, PublicKey, SecretText, ServerUrl, Session, Storage,
    StoragePath,
    protocol::{api::AccountUpdate, text},
    signer::{Account, Authenticator, SignerError},
};

use super::archive::{all_files, confirm_listing};
use crate::{
    context::{Context, manage, signed_in},
    transfer::{self, Done, Tally, patiently, stored_tag},
};

/// Apps may go on writing during a move, so it is repeated until it finds nothing to copy.
const MAX_PASSES: usize = 5;

#[derive(clap::Args)]
pub(crate) struct Admission {
    /// An invite, if the homeserver wants one
    #[arg(long, value_name = "CODE", allow_hyphen_values = true)]
    invite: Option<String>,
    /// The key that the homeserver must have. A Pubky homeserver does not tell its own
    #[arg(long, value_name = "KEY")]
    homeserver_key: Option<PublicKey>,
}

fn url_or_key(given: &str) -> Result<ServerUrl> {
    Ok(given.parse::<PublicKey>().map_or_else(|_| given.parse(), |key| format!("https://{key}").parse())?)
}

impl Admission {
    async fn find(&self, context: &Context, url: &ServerUrl) -> Result<Homeserver> {
        match self.homeserver_key {
            Some(key) => Ok(Homeserver { key, url: url.clone() }),
            None => context.client.homeserver(url).await.map_err(|error| match error.kind() {
                ErrorKind::Unsupported => {
                    anyhow::anyhow!("{error}; if it is a Pubky one, pass --homeserver-key")
                }
                _ => error.into(),
            }),
        }
    }

    fn invite(&self) -> Option<SecretText> {
        self.invite.as_deref().map(text::trim).filter(|invite| !invite.is_empty()).map(SecretText::new)
    }
}

#[derive(clap::Args)]
pub(crate) struct Signup {
    /// The homeserver's URL. With --discovery: its key, or nothing for the one that you have published
    #[arg(value_parser = url_or_key)]
    url: Option<ServerUrl>,
    #[command(flatten)]
    admission: Admission,
    /// Forget the present homeserver, leaving its files there. `keystead move` takes them along
    #[arg(long)]
    replace: bool,
}

impl Signup {
    pub(crate) async fn run(self, context: &Context) -> Result<()> {
        let identity = context.identity()?;
        ensure!(identity.certificate().is_none(), SignerError::RootOnly("sign up"));
        let home = match &self.url {
            Some(url) => self.admission.find(context, url).await?,
            None if context.client.has_discovery() => {
                context.client.find_homeserver_afresh(identity.user()).await?
            }
            None => bail!(
                "name the homeserver: keystead signup URL; with --discovery, one that you published is found"
            ),
        };
        match identity.home()?.filter(|present| *present != home && !self.replace) {
            Some(present) if present.url == home.url => bail!(
                "{} had the key {} and now has {}. Unless its operator says that it was set up afresh, \
                 it may be an impostor; --replace accepts the new key",
                home.url,
                present.key,
                home.key
            ),
            Some(present) => bail!(
                "this identity's homeserver is already {}. `keystead move URL` takes your files to another, \
                 and `keystead signup --replace URL` switches without them",
                present.url
            ),
            None => {}
        }
        let mut user = context.unlock()?;
        // A restored key has no homeserver on record here, and must not undo a move by naming its old one.
        if self.url.is_some()
            && !self.replace
            && user.authenticator.home().is_none()
            && let Some(published) = user.authenticator.published_home().await?
            && published.key != home.key
        {
            bail!(
                "this key has published the homeserver {}. `keystead signup` without a URL takes that one, \
                 and `keystead signup --replace URL` switches without your files",
                published.key
            );
        }
        let account = user.authenticator.sign_up(home.clone(), self.admission.invite()).await?;
        context.settle(&user, &user.authenticator).await?;
        match account {
            Account::Opened => say!("Signed up at {}, whose key is {}", home.url, home.key),
            _ => {
                say!("You already have an account at {}, which is now this identity's homeserver.", home.url)
            }
        }
        Ok(())
    }
}

#[derive(clap::Args)]
pub(crate) struct Move {
    /// The new homeserver's URL, or with --discovery its key
    #[arg(value_parser = url_or_key)]
    url: ServerUrl,
    #[command(flatten)]
    admission: Admission,
    /// Delete files at the new homeserver that the present one does not have
    #[arg(long)]
    prune: bool,
}

impl Move {
    pub(crate) async fn run(self, context: &Context) -> Result<()> {
        let user = context.unlock()?;
        ensure!(user.authenticator.device().is_none(), SignerError::RootOnly("move the account"));
        let old = user.authenticator.home().ok_or(SignerError::NoHomeserver)?;
        let new = self.admission.find(context, &self.url).await?;
        if new == *old {
            say!("The account is already at {}", new.url);
            return Ok(());
        }
        ensure!(
            new.key != old.key,
            "{} has the key of your present homeserver; if only its address changed, use `keystead signup --replace`",
            new.url
        );
        let was_at_pubky = user.authenticator.is_at_pubky().await?;
        let mut moved = user.authenticator.clone();
        moved.sign_up(new.clone(), self.admission.invite()).await?;
        if !was_at_pubky {
            carry_settings(&user.authenticator, &moved).await?;
        }
        let source = user.authenticator.sign_in("/:r".parse()?).await?;
        let copy = async {
            let destination = moved.sign_in(Capabilities::root()).await?;
            signed_in(&destination, self.copy_all(&source, &destination.storage())).await
        };
        signed_in(&source, copy).await.with_context(|| format!("the account is still at {}", old.url))?;
        context.settle(&user, &moved).await?;
        if !context.client.has_discovery() {
            say!("If you had published your homeserver, run `keystead signup URL --discovery …` again.");
        }
        say!(
            "Moved to {}. Apps and devices must be approved again; tokens and shares did not move.",
            new.url
        );
        match was_at_pubky {
            true => {
                say!("The old account and its apps live on until the operator of {} deletes it.", old.url)
            }
            false => {
                say!("The old account and its apps live on until: keystead account delete --at {}", old.url)
            }
        }
        Ok(())
    }

    async fn copy_all(&self, session: &Session, destination: &Storage) -> Result<()> {
        let source = &session.storage();
        // Files that only an earlier pass saw were deleted meanwhile, and must not come back to life.
        let mut seen: BTreeSet<StoragePath> = BTreeSet::new();
        for pass in 0..MAX_PASSES {
            let files: Vec<Entry> = all_files(source).try_collect().await?;
            confirm_listing(session).await?;
            let present: BTreeSet<&StoragePath> = files.iter().map(|file| &file.path).collect();
            let mut theirs = all_files(destination);
            while let Some(Entry { path, .. }) = theirs.try_next().await? {
                if !present.contains(&path) && (self.prune || seen.contains(&path)) {
                    patiently(async || Ok(destination.delete(&path).await?)).await?;
                } else if !present.contains(&path) && pass == 0 {
                    say!("Keeping {path}, which only the new homeserver has; --prune deletes such files.");
                }
            }
            let mut tally = Tally::default();
            for file in &files {
                tally.record(&file.path, patiently(async || copy(source, destination, file).await).await)?;
            }
            tally.conclude()?;
            if tally.copied == 0 {
                return Ok(());
            }
            seen.extend(present.into_iter().cloned());
            say!("Comparing the two again…");
        }
        bail!("files keep changing; stop or revoke the app that writes them, and run this again")
    }
}

/// An account that refused v0 tokens must not take them again just because it moved.
async fn carry_settings(old: &Authenticator, new: &Authenticator) -> Result<()> {
    if !manage(old, Capabilities::default(), async |it| it.account().await).await?.refuse_v0_tokens {
        return Ok(());
    }
    if new.is_at_pubky().await? {
        say!("WARNING: your account refuses v0 tokens, but a Pubky homeserver always accepts them.");
        return Ok(());
    }
    let mut update = AccountUpdate::new();
    update.refuse_v0_tokens = Some(true);
    manage(new, Capabilities::default(), async |it| it.update_account(&update).await).await?;
    Ok(())
}

/// Copies `file` unless it is there, and checks the hash of what the destination stored.
async fn copy(source: &Storage, destination: &Storage, file: &Entry) -> Result<Done> {
    let path = &file.path;
    if let Some(theirs) = stored_tag(destination, path).await? {
        let ours = match &file.etag {
            Some(listed) => Some(listed.clone()),
            None => stored_tag(source, path).await?,
        };
        if ours.is_some_and(|ours| ours == theirs) {
            return Ok(Done::AlreadyThere);
        }
    }
    let download = source.download(path).await?;
    let (ours, size) = (download.etag().context("its hash is not known")?.to_owned(), download.size());
    transfer::send(destination, path, download.map_err(std::io::Error::other), size).await?;
    let stored = stored_tag(destination, path).await?;
    ensure!(stored.is_some_and(|theirs| ours == theirs), "what arrived has another hash");
    Ok(Done::Copied)
}
