//! What has become of a transfer's files. One that fails does not stop the others.

use std::io;

use anyhow::{Result, bail};
use keystead_sdk::{Error, ErrorKind};

use super::{Transfer, progress::Progress};
use crate::{listing::count, terminal::OutputClosed};

/// After this many files in a row meet the same kind of obstacle, the rest would too.
const MAX_OBSTACLES: u32 = 5;

#[derive(Default)]
pub(crate) struct Tally {
    options: Transfer,
    pub(crate) copied: u64,
    unchanged: u64,
    folders: u64,
    failed: u64,
    /// Those of the failures that another run may not have.
    passing: u64,
    obstacles_in_a_row: u32,
}

/// What was done about one file.
pub(super) enum Done {
    Copied,
    AlreadyThere,
    /// It is a folder, which was made or did not have to be.
    Folder {
        is_new: bool,
    },
    /// For this reason.
    LeftOut(&'static str),
}

impl Tally {
    pub(super) fn of(options: Transfer) -> Self {
        Self { options, ..Self::default() }
    }

    /// Counts one file, and names it if it failed. Gives up if no other file would do better.
    pub(super) fn record(&mut self, name: &str, outcome: Result<Done>, progress: &Progress) -> Result<()> {
        let obstacles = std::mem::take(&mut self.obstacles_in_a_row);
        match outcome {
            Ok(Done::Copied) => self.copied += 1,
            Ok(Done::AlreadyThere) => self.unchanged += 1,
            Ok(Done::Folder { is_new }) => self.folders += u64::from(is_new),
            Ok(Done::LeftOut(why)) => progress.above(|| say!("Leaving out {name}: {why}.")),
            Err(error) if error.is::<OutputClosed>() || error.downcast_ref().is_some_and(is_the_end) => {
                return Err(error);
            }
            Err(error) => {
                let is_passing = error.downcast_ref().is_some_and(Error::is_retryable);
                progress.above(|| say!("not copied: {name}: {error:#}"));
                (self.failed, self.passing) = (self.failed + 1, self.passing + u64::from(is_passing));
                self.obstacles_in_a_row =
                    if is_passing || is_out_of_space(&error) { obstacles + 1 } else { 0 };
                match (self.obstacles_in_a_row >= MAX_OBSTACLES, is_passing) {
                    (true, true) => bail!("a homeserver keeps failing; run the same command again to resume"),
                    (true, false) => {
                        bail!("there is no space left; make some, and run the same command again to resume")
                    }
                    (false, _) => {}
                }
            }
        }
        progress.set_files(self.copied + self.unchanged);
        Ok(())
    }

    /// Sums up, and fails unless every file arrived.
    pub(crate) fn conclude(&self) -> Result<()> {
        let verb = match (self.options.dry_run, self.options.removes) {
            (false, false) => "Copied",
            (false, true) => "Moved",
            (true, false) => "Would copy",
            (true, true) => "Would move",
        };
        let folders = (self.folders > 0).then(|| format!(" and {}", count(self.folders, "empty folder")));
        say!(
            "{verb} {}{}; {} already there.",
            count(self.copied, "file"),
            folders.unwrap_or_default(),
            self.unchanged
        );
        let failed = count(self.failed, "file");
        match self.failed {
            0 => Ok(()),
            all if all == self.passing => {
                bail!("{failed} did not arrive; run the same command again to resume")
            }
            _ => bail!("{failed} could not be copied, for the reasons above"),
        }
    }
}

fn is_the_end(error: &Error) -> bool {
    error.kind() == ErrorKind::SignedOut || matches!(error.code(), Some("account_moved" | "account_disabled"))
}

fn is_out_of_space(error: &anyhow::Error) -> bool {
    let is_full =
        |fault: &io::Error| matches!(fault.kind(), io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded);
    error.downcast_ref().is_some_and(is_full)
        || error.downcast_ref::<Error>().and_then(Error::status) == Some(507)
}
