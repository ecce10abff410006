//! Moving the account to another homeserver, and closing the one that is left behind.

use std::{collections::HashSet, rc::Rc};

use anyhow::{Result, bail, ensure};
use futures_util::TryStreamExt;
use keystead_sdk::{
    Capabilities, ServerUrl, Session, StoragePath,
    protocol::{
        Digest,
        api::{AccountInfo, AccountUpdate},
    },
    signer::{Authenticator, SignerError},
};

use super::{
    copying::DryRun,
    homeserver::{Admission, url_or_key},
};
use crate::{
    context::{Context, manage, signed_in},
    terminal::{Terminal, print_plan},
    transfer::{End, Pair, Stored, Transfer, What, side_by_side},
};

/// Apps may go on writing during a move, so it is repeated until it finds nothing to copy.
const MAX_PASSES: usize = 5;

pub(super) const TOO_OLD: &str = "the former homeserver is of a release that cannot close an account";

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
    /// Close the old account to writes, so that its apps and devices are told of the move. A terminal asks
    #[arg(long)]
    close: bool,
    /// Leave the old account open, without asking
    #[arg(long, conflicts_with = "close")]
    keep_open: bool,
    #[command(flatten)]
    dry_run: DryRun,
}

/// The files of both accounts, and the hashes of the paths that the old one has had during the move.
struct Copying {
    from: End,
    to: Stored,
    transfer: Transfer,
    prune: bool,
    seen: HashSet<Digest>,
}

impl Move {
    pub(crate) async fn run(self, context: &Context) -> Result<()> {
        let user = context.unlock()?;
        let present = &user.authenticator;
        ensure!(present.device().is_none(), SignerError::RootOnly("move the account"));
        let old = present.home().ok_or(SignerError::NoHomeserver)?;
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
        let left = account_of(present).await?;
        // Its files are stale, and would replace those that have been stored since.
        if let Some(moved_to) = left.as_ref().and_then(|account| account.moved_to.as_ref()) {
            bail!(
                "the account at {} has already moved to {moved_to}. If that move finished, run `keystead signup \
                 --replace URL`; if it was cut short, run `keystead account reopen` and move again",
                old.url
            );
        }
        if self.dry_run.dry_run {
            return self.rehearse(present, &present.clone().at(new)).await;
        }
        let was_at_pubky = left.is_none();
        ensure!(
            !was_at_pubky || !self.close,
            "a Pubky homeserver cannot close an account; leave out --close"
        );
        let mut closes = self.close || (!was_at_pubky && !self.keep_open && offer_to_close(&old.url).await?);
        let mut moved = present.clone();
        moved.sign_up(new.clone(), self.admission.invite()).await?;
        let found = account_of(&moved).await?;

        let source = present.sign_in("/:r".parse()?).await?;
        let mut may_be_closed = false;
        let copy = async {
            carry_settings(left.as_ref(), found.is_some().then_some(&moved)).await?;
            let destination = moved.sign_in(Capabilities::root()).await?;
            let mut copying = self.copying(&source, Some(&destination));
            signed_in(&destination, async {
                if closes {
                    // Most of the work is done while apps can still write, and the rest when nothing can change.
                    copying.pass(true).await?;
                    may_be_closed = true;
                    closes = set_moved(present, Some(new.url.clone())).await?;
                }
                copying.finish(!may_be_closed).await
            })
            .await
        };
        if let Err(error) = signed_in(&source, copy).await {
            if may_be_closed && set_moved(present, None).await.is_err() {
                say!("If it stays closed to writes: keystead account reopen");
            }
            if let Some(closed) = found.and_then(|account| account.moved_to)
                && set_moved(&moved, Some(closed)).await.is_err()
            {
                say!("The account at {0} may be open again: keystead account close --at {0}", new.url);
            }
            return Err(error.context(format!("the account is still at {}", old.url)));
        }
        context.settle(user, &moved).await?;
        if !context.client.has_discovery() {
            say!("If you had published your homeserver, run `keystead signup URL --discovery …` again.");
        }
        say!(
            "Moved to {}. Apps and devices must be approved again; tokens and shares did not move.",
            new.url
        );
        if was_at_pubky {
            say!("The old account and its apps live on until the operator of {} deletes it.", old.url);
            return Ok(());
        }
        match closes {
            true => say!("The old account is closed to writes. Its files can still be read."),
            false if may_be_closed => say!("WARNING: {TOO_OLD}, so apps and devices can still write there."),
            false => {
                say!(
                    "Apps and devices can still store files in the old account, where you will not see them."
                );
                say!("To stop that: keystead account close --at {}", old.url);
            }
        }
        say!("To remove it: keystead account delete --at {}", old.url);
        Ok(())
    }

    /// Opens no account: where there is none yet, every file would be copied.
    async fn rehearse(&self, present: &Authenticator, moved: &Authenticator) -> Result<()> {
        moved.check_home().await?;
        let source = present.sign_in("/:r".parse()?).await?;
        signed_in(&source, async {
            match moved.sign_in("/:r".parse()?).await {
                Ok(there) => signed_in(&there, self.copying(&source, Some(&there)).pass(true)).await,
                Err(SignerError::Call(refusal)) if !refusal.is_retryable() => {
                    self.copying(&source, None).pass(true).await
                }
                Err(error) => Err(error.into()),
            }
        })
        .await
        .map(drop)
    }

    fn copying(&self, source: &Session, destination: Option<&Session>) -> Copying {
        let all = |session: &Session| Stored {
            storage: Rc::new(session.storage().patient()),
            path: StoragePath::root(),
        };
        let (dry_run, to_nothing) = (self.dry_run.dry_run, destination.is_none());
        Copying {
            from: End::Stored(all(source)),
            to: all(destination.unwrap_or(source)),
            transfer: Transfer { overwrite: true, removes: false, dry_run, to_nothing },
            prune: self.prune,
            seen: HashSet::new(),
        }
    }
}

impl Copying {
    /// Copies until a pass finds nothing to do.
    async fn finish(&mut self, is_first: bool) -> Result<()> {
        for pass in 0..MAX_PASSES {
            if self.pass(is_first && pass == 0).await? == 0 {
                return Ok(());
            }
        }
        bail!("files keep changing; pass --close, or stop the app that writes them, and run this again")
    }

    /// Gives the number of files that it copied.
    async fn pass(&mut self, is_first: bool) -> Result<u64> {
        if !is_first {
            say!("Comparing the two again…");
        }
        if !self.transfer.to_nothing {
            self.sweep(is_first).await?;
        }
        let pair = Pair { from: self.from.clone(), to: End::Stored(self.to.clone()), is_folder: true };
        let note = |file: &End| self.seen.extend([Digest::of(file.to_string().as_bytes())]);
        let tally = self.transfer.tally(vec![pair], note).await?;
        tally.conclude().map(|()| tally.copied)
    }

    /// Deals with the files that only the new account has. It comes first, as one may be in a folder's way.
    async fn sweep(&self, is_first: bool) -> Result<()> {
        let mut both = Box::pin(side_by_side(self.from.list(), End::Stored(self.to.clone()).list()));
        while let Some(pair) = both.try_next().await? {
            let (None, Some(theirs)) = pair else { continue };
            let path = self.to.path.join(&theirs.name)?;
            let is_notable = !matches!(theirs.what, What::Folder { is_empty: false });
            // One that an earlier pass saw was deleted meanwhile, and must not come back to life.
            match self.prune || self.seen.contains(&Digest::of(path.as_str().as_bytes())) {
                true if self.transfer.dry_run && is_notable => print_plan("delete", &path)?,
                true if self.transfer.dry_run => {}
                true => {
                    match path.is_folder() {
                        true => self.to.storage.unmake_folder(&path).await?,
                        false => self.to.storage.delete(&path).await?,
                    }
                    if is_notable {
                        say!("Deleted {path} at the new homeserver.");
                    }
                }
                false if is_first && is_notable => {
                    say!("Keeping {path}, which only the new homeserver has; --prune deletes such files.")
                }
                false => {}
            }
        }
        Ok(())
    }
}

async fn offer_to_close(old: &ServerUrl) -> Result<bool> {
    let Some(terminal) = Terminal::open() else { return Ok(false) };
    let facts = format!(
        "After the move, your apps and devices still use {old}.\n\
         If you close the account there, they are told that it has moved.\n\
         If not, they go on storing files where you will not see them.\n"
    );
    terminal.confirm(&facts, "Close the old account to writes?").await
}

/// The account's settings, unless it is at a Pubky homeserver, which has none.
async fn account_of(authenticator: &Authenticator) -> Result<Option<AccountInfo>> {
    if authenticator.is_at_pubky().await? {
        return Ok(None);
    }
    Ok(Some(manage(authenticator, Capabilities::default(), async |it| it.account().await).await?))
}

/// Closes the account of `authenticator` in favour of the homeserver `to`, or reopens it. Tells whether the
/// homeserver did so.
pub(super) async fn set_moved(authenticator: &Authenticator, to: Option<ServerUrl>) -> Result<bool> {
    let mut update = AccountUpdate::new();
    (update.reopen, update.moved_to) = (to.is_none(), to);
    let account =
        manage(authenticator, Capabilities::default(), async |it| it.update_account(&update).await).await?;
    Ok(account.moved_to == update.moved_to)
}

/// An account that refused v0 tokens must not take them again just because it moved. And one that moves back
/// finds its old self closed. Either side is none at a Pubky homeserver.
async fn carry_settings(old: Option<&AccountInfo>, new: Option<&Authenticator>) -> Result<()> {
    let mut update = AccountUpdate::new();
    (update.reopen, update.refuse_v0_tokens) =
        (true, old.is_some_and(|old| old.refuse_v0_tokens).then_some(true));
    if let Some(new) = new {
        manage(new, Capabilities::default(), async |it| it.update_account(&update).await).await?;
    } else if update.refuse_v0_tokens.is_some() {
        say!("WARNING: your account refuses v0 tokens, but a Pubky homeserver always accepts them.");
    }
    Ok(())
}
