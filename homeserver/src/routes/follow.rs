//! The loop behind every event stream: read the log, send, wait for a change.

use std::{convert::Infallible, sync::Arc, time::Duration};

use axum::{
    body::Body,
    http::{HeaderName, HeaderValue},
    response::Response,
};
use futures_util::stream;
use tokio::time::{Instant, sleep_until};

use super::{extract::uncached, slots::Slot, throttle::Meter};
use crate::{
    app::App,
    error::{Error, Result},
    store::{Topic, Tx, Watch},
};

/// Short enough for proxies' idle limits. It is also when an expired session is noticed at the latest.
const HEARTBEAT: Duration = Duration::from_secs(15);

/// After sending, a stream rests this long for each stream that is open. Together they then wake at a
/// bounded rate however fast writes come, and each sends more at a time. A lone event is not delayed.
const REST_PER_STREAM: Duration = Duration::from_micros(250);
const MAX_REST: Duration = Duration::from_millis(500);

/// What a stream should do after one read.
pub(crate) enum Next {
    Read,
    Wait,
    End,
}

/// A position in the log, and a way of writing events.
pub(crate) trait Source: Send + 'static {
    /// Checks the caller's authority, appends the next events to `out` and moves past them.
    fn read(&mut self, tx: &Tx<'_>, out: &mut String) -> Result<Next>;

    /// The last words of a stream whose read failed.
    fn farewell(&self, fault: Error) -> String;
}

struct Follower<S> {
    app: Arc<App>,
    source: S,
    watch: Watch,
    next: Next,
    unsent: String,
    sent_at: Instant,
    _slot: Slot,
}

/// Streams `source`, after `greeting`. The first read happens here, so that a refusal gets its status.
pub(crate) fn respond(
    app: &Arc<App>,
    meter: &Meter,
    topics: Vec<Topic>,
    greeting: String,
    mut source: impl Source,
) -> Result<Response> {
    let slot = match &meter.payer {
        Some(payer) => app.streams.take(payer, app.store.limits().max_streams_per_user)?,
        None => app.streams.take(&[], usize::MAX)?,
    };
    let (watch, mut unsent) = (app.store.watch(topics), greeting);
    let next = app.store.read(|tx| source.read(tx, &mut unsent))?;
    let follower =
        Follower { app: app.clone(), source, watch, next, unsent, sent_at: Instant::now(), _slot: slot };
    let chunks = stream::unfold(follower, |mut follower| async {
        Some((Ok::<String, Infallible>(follower.next_chunk().await?), follower))
    });
    let mut response = uncached("text/event-stream", Body::from_stream(chunks));
    // Or nginx would hold events back until its buffer fills.
    response
        .headers_mut()
        .insert(HeaderName::from_static("x-accel-buffering"), HeaderValue::from_static("no"));
    Ok(response)
}

impl<S: Source> Follower<S> {
    async fn next_chunk(&mut self) -> Option<String> {
        let mut read_at = self.sent_at;
        while self.unsent.is_empty() {
            let rest = REST_PER_STREAM
                .saturating_mul(self.app.streams.open().try_into().unwrap_or(u32::MAX))
                .min(MAX_REST);
            let (watch, heartbeat_at) = (&self.watch, self.sent_at + HEARTBEAT);
            let change = async move {
                sleep_until(read_at + rest).await;
                tokio::time::timeout_at(heartbeat_at, watch.changed()).await.ok();
            };
            match self.next {
                Next::End => return None,
                Next::Read => self.app.shutdown.run_until_cancelled(tokio::task::yield_now()).await?,
                Next::Wait => self.app.shutdown.run_until_cancelled(change).await?,
            }
            read_at = Instant::now();
            self.next =
                self.app.store.read(|tx| self.source.read(tx, &mut self.unsent)).unwrap_or_else(|fault| {
                    self.unsent += &self.source.farewell(fault);
                    Next::End
                });
            if self.unsent.is_empty() && read_at >= heartbeat_at {
                self.unsent += ":\n\n";
            }
        }
        self.sent_at = Instant::now();
        Some(std::mem::take(&mut self.unsent))
    }
}
