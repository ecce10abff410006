//! A bar on standard error, if that is a terminal and the transfer takes a while.

use std::{
    sync::{Arc, Once},
    time::Duration,
};

use futures_util::{Stream, TryStreamExt};
use indicatif::{ProgressBar, ProgressDrawTarget, ProgressFinish, ProgressStyle};
use keystead_sdk::Bytes;

use crate::listing::count;

/// A transfer that is over sooner shows no bar.
const QUIET_START: Duration = Duration::from_millis(500);

#[derive(Clone)]
pub(crate) struct Progress {
    bar: ProgressBar,
    appears: Arc<Once>,
    is_of_one_file: bool,
}

impl Progress {
    pub(crate) fn of_one_file() -> Self {
        Self { is_of_one_file: true, ..Self::of_many_files() }
    }

    pub(super) fn of_many_files() -> Self {
        let bar = ProgressBar::with_draw_target(None, ProgressDrawTarget::hidden());
        let bar = bar
            .with_style(style("{spinner} {msg}{bytes}, {bytes_per_sec}"))
            .with_finish(ProgressFinish::AndClear);
        Self { bar, appears: Arc::new(Once::new()), is_of_one_file: false }
    }

    /// Counts the `parts` of a file of `size` bytes as they pass.
    pub(super) fn watch<E, S>(
        &self,
        parts: S,
        size: Option<u64>,
    ) -> impl Stream<Item = Result<Bytes, E>> + use<E, S>
    where
        S: Stream<Item = Result<Bytes, E>>,
    {
        if let Some(size) = size.filter(|_| self.is_of_one_file) {
            self.bar.set_style(style("{wide_bar} {bytes} of {total_bytes}, {bytes_per_sec}, {eta} left"));
            self.bar.set_length(size);
            self.bar.set_position(0);
        }
        let progress = self.clone();
        parts.inspect_ok(move |part| progress.advance(part.len()))
    }

    pub(super) fn advance(&self, bytes: usize) {
        if self.bar.elapsed() > QUIET_START {
            self.appears.call_once(|| self.bar.set_draw_target(ProgressDrawTarget::stderr()));
        }
        self.bar.inc(bytes as u64);
    }

    pub(super) fn set_files(&self, files: u64) {
        self.advance(0);
        self.bar.set_message(format!("{}, ", count(files, "file")));
    }

    /// Prints something without the bar running into it.
    pub(super) fn above<T>(&self, print: impl FnOnce() -> T) -> T {
        self.bar.suspend(print)
    }
}

fn style(template: &str) -> ProgressStyle {
    ProgressStyle::with_template(template).expect("both templates are well formed")
}
