//! A file whose edits count from the next request.

use std::{path::Path, sync::Arc, time::Instant};

use anyhow::{Context, Result, bail};
use keystead_edge::files::read;
use tokio::sync::Mutex;

use super::Fault;

/// Gives all that is sound in a file, and a fault for each part that it left out.
type Parser<T> = fn(&[u8]) -> (T, Vec<Fault>);

/// The file is read for every decision, since a modification time can miss an edit. It is parsed only
/// when its bytes have changed. Decisions that wait together share one reading, so a flood costs no more
/// than one thread.
pub(crate) struct Watched<T> {
    what: &'static str,
    path: Arc<Path>,
    parse: Parser<T>,
    latest: Mutex<Reading<T>>,
}

struct Reading<T> {
    began: Instant,
    bytes: Vec<u8>,
    content: Arc<T>,
}

impl<T> Watched<T> {
    /// Fails on a bad line, while someone is there to read the message.
    pub(crate) fn open(what: &'static str, path: &Path, parse: Parser<T>) -> Result<Self> {
        let bytes = read(path).with_context(|| format!("cannot read the {what} {}", path.display()))?;
        let (content, faults) = parse(&bytes);
        if let Some(Fault { line, text }) = faults.first() {
            bail!("line {line} of the {what} {} {text}", path.display());
        }
        let latest = Mutex::new(Reading { began: Instant::now(), bytes, content: Arc::new(content) });
        Ok(Self { what, path: path.into(), parse, latest })
    }

    /// A bad part is skipped here: keeping the old content instead would undo a removal in the same edit.
    pub(crate) async fn current(&self) -> Result<Arc<T>> {
        let (what, asked) = (self.what, Instant::now());
        let mut latest = self.latest.lock().await;
        if latest.began > asked {
            return Ok(latest.content.clone());
        }
        let (path, began) = (self.path.clone(), Instant::now());
        let bytes = tokio::task::spawn_blocking(move || read(&path)).await?;
        let bytes = bytes.with_context(|| format!("cannot read the {what}"))?;
        if latest.bytes != bytes {
            let (content, faults) = (self.parse)(&bytes);
            tracing::info!("the {what} has changed");
            if let Some(Fault { line, text }) = faults.first() {
                tracing::warn!(skipped = faults.len(), "line {line} of the {what} {text}");
            }
            (latest.bytes, latest.content) = (bytes, Arc::new(content));
        }
        latest.began = began;
        Ok(latest.content.clone())
    }
}
