//! Saving an account's files to a local folder, and loading them from one.

use std::{fs, path::PathBuf};

use anyhow::{Context as _, Result, ensure};
use keystead_sdk::StoragePath;

use super::copying::DryRun;
use crate::{
    access::{Need, READ, READ_WRITE, with_storage},
    context::Context,
    disk,
    place::Place,
    transfer::{End, Local, Pair, Stored, Transfer},
};

#[derive(clap::Args)]
pub(crate) struct Archive {
    /// The local folder, which has pub/ and priv/ in it
    folder: PathBuf,
    /// Replace files that differ
    #[arg(long)]
    overwrite: bool,
    #[command(flatten)]
    dry_run: DryRun,
}

impl Archive {
    fn transfer(&self) -> Transfer {
        Transfer { overwrite: self.overwrite, dry_run: self.dry_run.dry_run, ..Transfer::default() }
    }

    pub(crate) async fn export(self, context: &Context) -> Result<()> {
        let everything = Place::own(StoragePath::root());
        with_storage(
            context,
            &[Need { place: &everything, actions: READ, and_below: false }],
            async |storages| {
                if !self.dry_run.dry_run {
                    disk::create_private_folder(&self.folder)?;
                }
                let from = End::Stored(Stored { storage: storages[0].clone(), path: StoragePath::root() });
                self.transfer()
                    .run(vec![Pair { from, to: End::Local(Local::at(&self.folder)), is_folder: true }])
                    .await
            },
        )
        .await
    }

    pub(crate) async fn import(self, context: &Context) -> Result<()> {
        let mut tops = Vec::new();
        for entry in
            fs::read_dir(&self.folder).with_context(|| format!("could not read {}", self.folder.display()))?
        {
            let entry = entry?;
            match ["priv", "pub"].into_iter().find(|top| entry.file_name() == *top) {
                Some(top) => tops.push(top),
                None => say!("Leaving out {}, which is not in pub/ or priv/", entry.path().display()),
            }
        }
        ensure!(
            !tops.is_empty(),
            "{} has neither pub/ nor priv/ in it; `keystead put --recursive` uploads any folder",
            self.folder.display()
        );
        let everything = Place::own(StoragePath::root());
        with_storage(
            context,
            &[Need { place: &everything, actions: READ_WRITE, and_below: false }],
            async |storages| {
                let pair = |top: &str| {
                    let to = End::Stored(Stored {
                        storage: storages[0].clone(),
                        path: format!("/{top}/").parse()?,
                    });
                    anyhow::Ok(Pair {
                        from: End::Local(Local::at(&self.folder).join(top)?),
                        to,
                        is_folder: true,
                    })
                };
                self.transfer().run(tops.into_iter().map(pair).collect::<Result<_>>()?).await
            },
        )
        .await
    }
}
