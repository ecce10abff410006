//! Moving one file's bytes: streamed, checked against its hash, with a progress bar if it takes long.

use std::{
    fs::File,
    io::{self, Read},
    path::Path,
    time::{Duration, Instant},
};

use anyhow::{Context as _, Result, bail, ensure};
use futures_util::{Stream, TryStreamExt, stream};
use indicatif::{ProgressBar, ProgressDrawTarget, ProgressFinish, ProgressStyle};
use keystead_sdk::{Bytes, Download, Storage, StoragePath, protocol::Digest};

use crate::listing::count;

const PART_BYTES: usize = 256 * 1024;

/// A transfer that is over sooner shows no bar.
const QUIET_START: Duration = Duration::from_millis(500);

/// A bar on standard error, if that is a terminal.
struct Progress {
    bar: ProgressBar,
    appears_at: Option<Instant>,
}

impl Progress {
    fn new(size: Option<u64>) -> Self {
        let template = match size {
            Some(_) => "{wide_bar} {bytes} of {total_bytes}, {bytes_per_sec}, {eta} left",
            None => "{spinner} {bytes}, {bytes_per_sec}",
        };
        let style = ProgressStyle::with_template(template).expect("both templates are well formed");
        let bar = ProgressBar::with_draw_target(size, ProgressDrawTarget::hidden());
        let bar = bar.with_style(style).with_finish(ProgressFinish::AndClear);
        Self { bar, appears_at: Some(Instant::now() + QUIET_START) }
    }

    fn advance(&mut self, part: &[u8]) {
        if self.appears_at.take_if(|at| *at <= Instant::now()).is_some() {
            self.bar.set_draw_target(ProgressDrawTarget::stderr());
        }
        self.bar.inc(part.len() as u64);
    }
}

/// Hands each part of `download` to `write`, and fails at the end if they are not what its tag says.
pub(crate) async fn receive(
    mut download: Download,
    mut write: impl FnMut(&[u8]) -> Result<()>,
) -> Result<()> {
    let (mut progress, mut hasher) = (Progress::new(download.size()), blake3::Hasher::new());
    while let Some(part) = download.try_next().await? {
        write(&part)?;
        hasher.update(&part);
        progress.advance(&part);
    }
    let is_whole = download.etag().is_none_or(|told| told == tag_of(&hasher));
    ensure!(is_whole, "what arrived does not match the file's hash");
    Ok(())
}

/// Uploads the local file `source`.
pub(crate) async fn send_file(storage: &Storage, path: &StoragePath, source: File) -> Result<()> {
    let size =
        source.metadata().ok().filter(|facts| facts.is_file() && facts.len() > 0).map(|facts| facts.len());
    send(storage, path, parts_of(source), size).await
}

pub(crate) async fn send(
    storage: &Storage,
    path: &StoragePath,
    parts: impl Stream<Item = io::Result<Bytes>> + Send + 'static,
    size: Option<u64>,
) -> Result<()> {
    let mut progress = Progress::new(size);
    storage.put_stream(path, parts.inspect_ok(move |part| progress.advance(part)), size).await?;
    Ok(())
}

/// What `source` holds, read on a thread of its own because a pipe may stall.
pub(crate) fn parts_of(mut source: impl Read + Send + 'static) -> impl Stream<Item = io::Result<Bytes>> {
    let (sender, mut receiver) = tokio::sync::mpsc::channel(4);
    std::thread::spawn(move || {
        let mut buffer = vec![0; PART_BYTES];
        loop {
            let part = match source.read(&mut buffer) {
                Ok(0) => return,
                Err(fault) if fault.kind() == io::ErrorKind::Interrupted => continue,
                read => read.map(|length| Bytes::copy_from_slice(&buffer[..length])),
            };
            if sender.blocking_send(part).is_err() {
                return;
            }
        }
    });
    stream::poll_fn(move |context| receiver.poll_recv(context))
}

/// The entity tag that a homeserver would give the local file at `path`.
pub(crate) fn tag_of_file(path: &Path) -> Result<String> {
    Ok(tag_of(blake3::Hasher::new().update_reader(File::open(path)?)?))
}

/// The entity tag of a stored file, or none if there is no such file.
pub(crate) async fn stored_tag(storage: &Storage, path: &StoragePath) -> Result<Option<String>> {
    let Some(entry) = storage.stat(path).await? else { return Ok(None) };
    entry.etag.context("the homeserver does not tell the file's hash").map(Some)
}

fn tag_of(hasher: &blake3::Hasher) -> String {
    Digest::from_bytes(hasher.finalize().into()).etag()
}

/// What has become of a batch of files. One that fails does not stop the others.
#[derive(Default)]
pub(crate) struct Tally {
    pub(crate) copied: u64,
    unchanged: u64,
    failed: u64,
    outages_in_a_row: u32,
}

/// What was done about one file.
pub(crate) enum Done {
    Copied,
    AlreadyThere,
}

impl Tally {
    /// Counts one file, and names it if it failed. Gives up if the homeserver seems to be down.
    pub(crate) fn record(&mut self, name: impl std::fmt::Display, outcome: Result<Done>) -> Result<()> {
        let is_outage =
            |error: &anyhow::Error| error.downcast_ref().is_some_and(keystead_sdk::Error::is_retryable);
        self.outages_in_a_row =
            if outcome.as_ref().is_err_and(is_outage) { self.outages_in_a_row + 1 } else { 0 };
        match outcome {
            Ok(Done::Copied) => self.copied += 1,
            Ok(Done::AlreadyThere) => self.unchanged += 1,
            Err(error) => {
                self.failed += 1;
                say!("not copied: {name}: {error:#}");
            }
        }
        ensure!(
            self.outages_in_a_row < 5,
            "a homeserver keeps failing; run the same command again to resume"
        );
        Ok(())
    }

    /// Sums up, and fails unless every file arrived.
    pub(crate) fn conclude(&self) -> Result<()> {
        say!("Copied {}; {} already there.", count(self.copied, "file"), self.unchanged);
        if self.failed > 0 {
            bail!("{} did not arrive; run the same command again to resume", count(self.failed, "file"));
        }
        Ok(())
    }
}

/// Runs `attempt` again while a server asks for patience, as a rate limit does during a large batch.
pub(crate) async fn patiently<T>(attempt: impl AsyncFn() -> Result<T>) -> Result<T> {
    for _ in 0..10 {
        let result = attempt().await;
        match result
            .as_ref()
            .err()
            .and_then(|error| error.downcast_ref::<keystead_sdk::Error>()?.retry_after())
        {
            Some(pause) => tokio::time::sleep(pause.min(Duration::from_secs(60))).await,
            None => return result,
        }
    }
    attempt().await
}
