//! Keeping a folder that has nothing in it. All others come and go with their files.

use anyhow::{Context as _, Result, bail};
use keystead_sdk::ErrorKind;

use super::{End, Run, Stored, tally::Done};
use crate::terminal::print_plan;

const NOT_KEPT: &str = "that homeserver stores a folder only by the files in it, so put one there to keep it";

impl Run {
    /// Makes `to` if it `is_wanted`. A move also lets `from` go, once the files in it have.
    pub(super) async fn folder(&self, from: &End, to: &End, is_wanted: bool) -> Result<Done> {
        let is_new = match to {
            End::Local(to) => is_wanted && !to.is_folder()?,
            End::Stored(to) => is_wanted && !["/priv/", "/pub/"].contains(&to.path.as_str()),
        };
        match (from, to) {
            _ if !is_new => {}
            _ if self.options.dry_run => self.progress.above(|| print_plan("create", shown(to)))?,
            (_, End::Stored(Stored { storage, path })) => match storage.make_folder(path).await {
                Err(error) if error.kind() == ErrorKind::Unsupported => return Ok(Done::LeftOut(NOT_KEPT)),
                made => made?,
            },
            (End::Stored(from), End::Local(to)) => {
                to.make_folder(from.readers(), &mut self.unsynced.borrow_mut())?
            }
            (End::Local(_), End::Local(_)) => bail!("one side must be a homeserver"),
        }
        if let End::Stored(Stored { storage, path }) = from
            && self.options.removes
            && !self.options.dry_run
        {
            storage.unmake_folder(path).await.context("it was copied, but could not be deleted")?;
        }
        Ok(Done::Folder { is_new })
    }
}

/// With its final slash, which a local path lacks.
pub(super) fn shown(end: &End) -> String {
    format!("{}/", end.to_string().trim_end_matches('/'))
}
