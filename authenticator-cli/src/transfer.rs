//! The one engine that copies files: for `put`, `get`, `cp`, `mv`, `import`, `export` and `move`.
//!
//! Both sides are read in the order of their names and compared as they come, so memory does not grow with
//! the number of files. What already matches is skipped, so running a command again resumes it.

mod bytes;
mod end;
mod folder;
mod local;
mod progress;
mod tally;

use std::{cell::RefCell, collections::HashSet, rc::Rc, time::Duration};

use anyhow::{Context as _, Result, anyhow, bail, ensure};
use futures_util::{StreamExt, TryStreamExt, stream, stream::LocalBoxStream};
use keystead_sdk::{ErrorKind, StoragePath};
use tokio::sync::Semaphore;

pub(crate) use self::{
    bytes::{receive, send_once},
    end::{End, Stored, What, side_by_side},
    local::{Local, plain_name},
    progress::Progress,
    tally::Tally,
};
use self::{
    end::{Facts, Found},
    local::Unsynced,
    tally::Done,
};
use crate::{names, terminal::print_plan};

/// Files under way at once. The homeserver commits those that arrive together with one sync.
const FILES_AT_ONCE: usize = 128;

/// Their bytes, of which a large file counts one part. More would only share the same line, until on a slow one
/// each file ran out of time.
const BYTES_AT_ONCE: usize = 4 * bytes::PART_BYTES;

/// In milliseconds, before each further try of an upload that must replace nothing. The SDK cannot repeat those.
const PAUSES: [u64; 6] = [0, 250, 1000, 2000, 4000, 8000];

const DIFFERS: &str = "another version is already there; --overwrite replaces it";

#[derive(Clone, Copy, Default)]
pub(crate) struct Transfer {
    /// Whether a file that differs is replaced.
    pub(crate) overwrite: bool,
    /// Whether each source is deleted once it has arrived.
    pub(crate) removes: bool,
    pub(crate) dry_run: bool,
    /// Whether the destination is known to hold nothing, and cannot be asked.
    pub(crate) to_nothing: bool,
}

/// A file and its new name, or a folder and the folder that its files go to.
pub(crate) struct Pair {
    pub(crate) from: End,
    pub(crate) to: End,
    pub(crate) is_folder: bool,
}

/// One file's part of a transfer.
struct Task {
    from: End,
    to: End,
    /// What the listings said of the source and, if that was listed, of the destination.
    listed: Option<(Facts, Option<Option<Facts>>)>,
    look_alikes: Vec<StoragePath>,
}

#[allow(clippy::large_enum_variant, reason = "nearly all are tasks")]
enum Step {
    Copy(Task),
    /// With whether it must be made: a folder that has something in it comes with that.
    Folder {
        from: End,
        to: End,
        is_wanted: bool,
    },
    Fail(String, anyhow::Error),
    Note(String, &'static str),
}

/// What the files of one run share.
struct Run {
    options: Transfer,
    is_of_many: bool,
    progress: Progress,
    room: Semaphore,
    unsynced: RefCell<Unsynced>,
}

impl Transfer {
    /// Copies all of `pairs`, and sums up. It fails unless every file arrived.
    pub(crate) async fn run(self, pairs: Vec<Pair>) -> Result<()> {
        match &pairs[..] {
            // Its own error says more than a count of one.
            [Pair { from, to, is_folder: false }] if !self.dry_run => {
                let run = Run::new(self, false);
                run.copy(&Task::new(from.clone(), to.clone(), None, ""))
                    .await
                    .with_context(|| from.to_string())?;
                run.unsynced.take().sync()
            }
            _ => self.tally(pairs, |_| {}).await?.conclude(),
        }
    }

    /// Copies all of `pairs`, and shows `visit` each source on the way.
    pub(crate) async fn tally(self, pairs: Vec<Pair>, mut visit: impl FnMut(&End)) -> Result<Tally> {
        let run = &Run::new(self, true);
        let mut taken = may_collide(&pairs).then(HashSet::new);
        let steps = stream::iter(pairs).flat_map(|pair| self.steps(pair));
        let mut outcomes = steps
            .map_ok(|step| {
                if let Step::Folder { from, .. } = &step {
                    visit(from);
                }
                let Step::Copy(Task { from, to, .. }) = &step else { return run.take(step) };
                visit(from);
                match taken.as_mut().is_none_or(|taken| taken.insert(to.to_string())) {
                    true => run.take(step),
                    false => run.take(Step::Fail(
                        from.to_string(),
                        anyhow!("another of the sources also becomes {to}"),
                    )),
                }
            })
            .try_buffer_unordered(FILES_AT_ONCE);
        let mut tally = Tally::of(self);
        while let Some((name, outcome)) = outcomes.try_next().await? {
            tally.record(&name, outcome, &run.progress)?;
        }
        run.unsynced.take().sync().map(|()| tally)
    }

    fn steps(self, Pair { from, to, is_folder }: Pair) -> LocalBoxStream<'static, Result<Step>> {
        if !is_folder {
            return stream::iter([Ok(Step::Copy(Task::new(from, to, None, "")))]).boxed_local();
        }
        // Asking a homeserver about each file would double the requests. Asking a disk costs nothing.
        let is_listed = matches!(to, End::Stored(_));
        let theirs = if is_listed && !self.to_nothing { to.list() } else { stream::empty().boxed_local() };
        let (ours, mut previous) = (from.list(), String::new());
        let mut step = move |(ours, theirs): (Option<Found>, Option<Found>)| {
            let Found { name, what } = ours?;
            let shown = from.show(&name);
            let ends = || anyhow::Ok((from.join(&name)?, to.join(&name)?));
            let step = match what {
                What::File(facts) => ends().map(|(from, to)| {
                    let theirs = is_listed.then(|| theirs.and_then(|found| found.what.into_file()));
                    let task = Task::new(from, to, Some((facts, theirs)), &previous);
                    previous = task.to.to_string();
                    Step::Copy(task)
                }),
                What::Folder { is_empty } => ends().map(|(from, to)| Step::Folder {
                    from,
                    to,
                    is_wanted: is_empty && theirs.is_none(),
                }),
                What::Harmless(why) => Ok(Step::Note(shown.clone(), why)),
                What::Failed(fault) => Err(fault),
            };
            Some(step.unwrap_or_else(|fault| Step::Fail(shown, fault)))
        };
        side_by_side(ours, theirs)
            .try_filter_map(move |both| std::future::ready(Ok(step(both))))
            .boxed_local()
    }
}

/// Whether one destination is, or holds, another.
fn may_collide(pairs: &[Pair]) -> bool {
    let mut destinations: Vec<String> = pairs.iter().map(|pair| pair.to.to_string()).collect();
    destinations.sort();
    destinations.windows(2).any(|two| two[1].starts_with(&two[0]))
}

impl Task {
    fn new(from: End, to: End, listed: Option<(Facts, Option<Option<Facts>>)>, previous: &str) -> Self {
        let look_alikes = match &to {
            End::Stored(Stored { path, .. }) => names::look_alikes(path, previous),
            End::Local(_) => Vec::new(),
        };
        Self { from, to, listed, look_alikes }
    }
}

impl Run {
    fn new(options: Transfer, is_of_many: bool) -> Self {
        let progress = if is_of_many { Progress::of_many_files() } else { Progress::of_one_file() };
        Self {
            options,
            is_of_many,
            progress,
            room: Semaphore::new(BYTES_AT_ONCE),
            unsynced: RefCell::default(),
        }
    }

    async fn take(&self, step: Step) -> Result<(String, Result<Done>)> {
        Ok(match step {
            Step::Copy(task) => (task.from.to_string(), self.copy(&task).await),
            Step::Folder { from, to, is_wanted } => {
                (folder::shown(&from), self.folder(&from, &to, is_wanted).await)
            }
            Step::Fail(name, fault) => (name, Err(fault)),
            Step::Note(name, why) => (name, Ok(Done::LeftOut(why))),
        })
    }

    async fn copy(&self, task: &Task) -> Result<Done> {
        let (Task { from, to, listed, .. }, Transfer { overwrite, removes, dry_run, .. }) =
            (task, self.options);
        // A file that was named by itself is always copied, which takes no right to read a stored destination.
        let (is_forced, is_stored) = (listed.is_none() && overwrite, matches!(to, End::Stored(_)));
        let theirs = match listed {
            // A listing may be old, so no source is deleted on its word.
            Some((_, Some(theirs))) if theirs.is_none() || !removes => theirs.clone(),
            _ if is_forced && is_stored && !dry_run => None,
            _ => to.stat().await?,
        };
        let ours = listed.as_ref().map(|(ours, _)| ours.clone()).unwrap_or_default();
        if let Some(theirs) = theirs.as_ref().filter(|_| !is_forced)
            && let Some(done) = self.meet((from, &ours), (to, theirs)).await?
        {
            return Ok(done);
        }
        if dry_run {
            if listed.is_none() {
                from.stat().await?.context("there is no such file")?;
            }
            self.progress.above(|| print_plan(if theirs.is_some() { "replace" } else { "create" }, to))?;
            self.remove(from, "").await?;
        } else {
            // A stored file that was named by itself may be large. A local one has no size here, and must
            // not: its upload takes a turn, and two could deadlock.
            let may_be_large = listed.is_none() && matches!(from, End::Stored(_));
            let _turn = self.turn(ours.size.unwrap_or(if may_be_large { u64::MAX } else { 0 })).await?;
            let (mut replaces, mut pauses) =
                (overwrite && (is_stored || is_forced || theirs.is_some()), PAUSES.iter());
            while let Err(error) = self.carry(from, to, replaces).await {
                let is_open = is_stored && !replaces && error.downcast_ref().is_some_and(is_inconclusive);
                let Some(pause) = pauses.next().filter(|_| is_open) else { return Err(error) };
                // The condition failed, or its outcome is not known. What is there now decides.
                tokio::time::sleep(Duration::from_millis(*pause)).await;
                if let Some(theirs) = to.stat().await? {
                    let may_have_moved =
                        removes && error.downcast_ref().is_some_and(keystead_sdk::Error::is_retryable);
                    if may_have_moved && from.stat().await?.is_none() {
                        break;
                    }
                    return self.meet((from, &ours), (to, &theirs)).await?.context(DIFFERS);
                }
                // Only a homeserver that knows no conditions is sent none.
                replaces = error.downcast_ref().is_some_and(is_unsupported);
            }
        }
        // Only now, so that of two such names in one run the later finds the earlier.
        if let End::Stored(to) = to
            && let Some(note) = to.look_alike_note(task.look_alikes.clone()).await
        {
            self.progress.above(|| say!("{note}"));
        }
        Ok(Done::Copied)
    }

    /// Deals with a file that is in the way, unless it is to be replaced.
    async fn meet(&self, ours: (&End, &Facts), theirs: (&End, &Facts)) -> Result<Option<Done>> {
        if let Some(tag) = end::common_tag(ours, theirs).await? {
            self.remove(ours.0, &tag).await?;
            return Ok(Some(if self.options.removes { Done::Copied } else { Done::AlreadyThere }));
        }
        if let End::Local(local) = theirs.0 {
            local.check_spelling()?;
        }
        ensure!(self.options.overwrite, DIFFERS);
        Ok(None)
    }

    /// Unless it `replaces`, a file that has appeared at `to` meanwhile makes this fail.
    async fn carry(&self, from: &End, to: &End, replaces: bool) -> Result<()> {
        match (from, to) {
            (End::Local(from), End::Stored(to)) => self.upload(from, to, replaces).await,
            (End::Stored(from), End::Local(to)) => self.download(from, to, replaces).await,
            (End::Stored(source), End::Stored(to)) => {
                match self.options.within_one_account(source, to, replaces).await? {
                    Some(_) => Ok(()),
                    None => self.remove(from, &self.pass_on(source, to, replaces).await?).await,
                }
            }
            (End::Local(_), End::Local(_)) => bail!("one side must be a homeserver"),
        }
    }

    /// For a move: deletes the source, if it is still the version with `tag` that arrived.
    async fn remove(&self, source: &End, tag: &str) -> Result<()> {
        let (End::Stored(Stored { storage, path }), true) = (source, self.options.removes) else {
            return Ok(());
        };
        if self.options.dry_run {
            return self.progress.above(|| print_plan("delete", path));
        }
        match storage.delete_if_match(path, tag).await {
            Err(error) if is_unsupported(&error) => storage.delete(path).await,
            deleted => deleted,
        }
        .context("it was copied, but could not be deleted")
    }
}

impl Transfer {
    /// Has the homeserver copy or move a file or folder by itself, in one step, if one session reaches both.
    /// Gives the number of files.
    pub(crate) async fn within_one_account(
        self,
        from: &Stored,
        to: &Stored,
        replaces: bool,
    ) -> Result<Option<u64>> {
        if !Rc::ptr_eq(&from.storage, &to.storage) {
            return Ok(None);
        }
        let done = match self.removes {
            true => from.storage.rename(&from.path, &to.path, replaces).await,
            false => from.storage.copy(&from.path, &to.path, replaces).await,
        };
        match done {
            Err(error) if is_unsupported(&error) => Ok(None),
            Err(error) if error.is_retryable() => Err(error).context("it may have been done all the same"),
            done => Ok(Some(done?)),
        }
    }
}

fn is_inconclusive(error: &keystead_sdk::Error) -> bool {
    error.is_retryable() || error.kind() == ErrorKind::PreconditionFailed || is_unsupported(error)
}

fn is_unsupported(error: &keystead_sdk::Error) -> bool {
    error.kind() == ErrorKind::Unsupported
}
