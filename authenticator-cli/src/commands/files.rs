//! Listing and deleting files.

use std::{convert::identity, rc::Rc};

use anyhow::{Context as _, Result, ensure};
use futures_util::TryStreamExt;
use indicatif::HumanBytes;
use keystead_sdk::{
    Entry, Storage, StoragePath,
    protocol::{Action, text},
};

use super::copying::{DryRun, is_file};
use crate::{
    access::{Need, READ, READ_WRITE, WRITE, with_storage},
    context::Context,
    listing::{Format, cell, count},
    place::Place,
    terminal::{Terminal, print_plan},
    transfer::Stored,
};

#[derive(clap::Args)]
pub(crate) struct Ls {
    /// A folder such as /pub/notes/, or the address of someone else's
    #[arg(default_value = "/")]
    path: Place,
    /// List the files at any depth
    #[arg(long, short)]
    recursive: bool,
    #[command(flatten)]
    format: Format,
}

impl Ls {
    pub(crate) async fn run(self, context: &Context) -> Result<()> {
        let entries = if self.path.path == StoragePath::root() && !self.recursive {
            vec![Entry::new("/priv/".parse()?), Entry::new("/pub/".parse()?)]
        } else {
            let need = Need { place: &self.path, actions: READ, and_below: true };
            with_storage(context, &[need], async |storages| self.list(&storages[0]).await).await?
        };
        self.format.print(&entries, ["SIZE", "MODIFIED", "PATH"], |entry| {
            [cell(entry.size), cell(entry.mtime.or(entry.modified_at)), entry.path.to_string()]
        })
    }

    async fn list(&self, storage: &Rc<Storage>) -> Result<Vec<Entry>> {
        let path = &self.path.path;
        let listed = match self.recursive {
            true => {
                Stored { storage: storage.clone(), path: path.clone() }.entries(identity).try_collect().await
            }
            false => storage.list(path).shallow().folders().all().await,
        };
        // A link to one file may not list.
        if !path.is_folder()
            && listed.as_ref().map_or_else(|error| error.status() == Some(403), Vec::is_empty)
            && let Ok(Some(file)) = storage.stat(path).await
        {
            return Ok(vec![file]);
        }
        Ok(listed?)
    }
}

#[derive(clap::Args)]
pub(crate) struct Rm {
    /// The files, or with --recursive the folders
    #[arg(required = true, value_name = "PATH")]
    paths: Vec<Place>,
    /// Delete a folder with all that is in it. At a terminal, this says how much that is, and asks
    #[arg(long, short)]
    recursive: bool,
    /// Do not ask
    #[arg(long, short, short_alias = 'f')]
    yes: bool,
    #[command(flatten)]
    dry_run: DryRun,
}

impl Rm {
    pub(crate) async fn run(self, context: &Context) -> Result<()> {
        for Place { path, .. } in &self.paths {
            ensure!(
                self.recursive || !path.is_folder(),
                "{path} is a folder; --recursive deletes all that is in it"
            );
        }
        let terminal = Terminal::open().filter(|_| self.recursive && !self.yes);
        let certificate =
            context.identity()?.certificate().map(|signed| signed.unverified().capabilities.clone());
        let may_read = certificate
            .is_none_or(|held| self.paths.iter().all(|place| held.allows(&place.path, Action::Read)));
        let looks_first = (terminal.is_some() && may_read) || self.dry_run.dry_run;
        let actions = if looks_first { READ_WRITE } else { WRITE };
        let needs: Vec<Need> =
            self.paths.iter().map(|place| Need { place, actions, and_below: self.recursive }).collect();
        with_storage(context, &needs, async |storages| {
            let targets = || self.paths.iter().map(|place| &place.path).zip(storages);
            let (mut facts, mut files) = (String::new(), 0);
            for (path, storage) in targets().filter(|_| looks_first) {
                let (found, bytes) = self.survey(storage, path).await?;
                let line = format!("{path}: {}, {}", count(found, "file"), HumanBytes(bytes));
                (facts, files) = (facts + &text::printable(&line) + "\n", files + found);
            }
            if self.dry_run.dry_run {
                say!("Would delete {}.", count(files, "file"));
                return Ok(());
            }
            if !looks_first {
                facts.push_str("This device may not read there, so it cannot tell how much that is.\n");
            }
            if let Some(terminal) = terminal.filter(|_| files > 0 || !looks_first) {
                ensure!(terminal.confirm(&facts, "Delete for good?").await?, "nothing was deleted");
            }
            let mut deleted = 0;
            for (path, storage) in targets() {
                deleted += self.delete(storage, path).await.with_context(|| path.to_string())?;
            }
            say!("Deleted {}.", count(deleted, "file"));
            Ok(())
        })
        .await
    }

    /// Counts the files and bytes that would go. A dry run also prints each.
    async fn survey(&self, storage: &Rc<Storage>, path: &StoragePath) -> Result<(u64, u64)> {
        let add = |(files, bytes): (u64, u64), entry: Entry| {
            if self.dry_run.dry_run {
                print_plan("delete", &entry.path)?;
            }
            anyhow::Ok((files + 1, bytes.saturating_add(entry.size.unwrap_or(0))))
        };
        if !self.recursive || (!path.is_folder() && is_file(storage, path).await?) {
            return add(
                (0, 0),
                storage.stat(path).await?.with_context(|| format!("there is no file at {path}"))?,
            );
        }
        let entries = Stored { storage: storage.clone(), path: path.clone() }.entries(identity);
        entries.err_into().try_fold((0, 0), |sums, entry| std::future::ready(add(sums, entry))).await
    }

    async fn delete(&self, storage: &Storage, path: &StoragePath) -> Result<u64> {
        if self.recursive {
            let below = storage.delete_tree(path).await?;
            if below.files > 0 || below.folders > 0 || path.is_folder() {
                return Ok(below.files);
            }
        }
        Ok(storage.delete(path).await.map(|()| 1)?)
    }
}
