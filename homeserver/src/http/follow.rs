//! The loop behind every event stream: read the log, send, wait for a change.

use std::{convert::Infallible, sync::Arc, time::Duration};

use axum::{
    body::Body,
    http::{HeaderName, HeaderValue},
    response::Response,
};
use futures_util::{future::Either, stream};
use keystead_protocol::api::{Event, EventKind};
use keystead_rules::{
    Error, Result, Tx,
    access::{Caller, Credential, authenticate},
};
use keystead_store::{Head, Topic, Watch};
use tokio::time::{Instant, sleep_until, timeout, timeout_at};
use tokio_util::task::AbortOnDropHandle;

use super::{app::App, extract::uncached, meter::Meter, slots::Slot};

/// Short enough for proxies' idle limits. It is also when an expired session is noticed at the latest.
const HEARTBEAT: Duration = Duration::from_secs(15);

/// After sending, a stream rests this long for each stream that is open. Together they then wake at a
/// bounded rate however fast writes come, and each sends more at a time. A lone event is not delayed.
const REST_PER_STREAM: Duration = Duration::from_micros(250);
const MAX_REST: Duration = Duration::from_millis(500);

/// How long a stream waits for a commit that holds its events up. One that fails wakes nobody.
const RETRY: Duration = Duration::from_millis(25);

/// What a stream should do after one read.
pub(crate) enum Next {
    Read,
    /// There are events behind a cursor that may still commit.
    Retry,
    Wait,
    End,
}

/// A position in the log, and a way of writing events.
pub(crate) trait Source: Send + 'static {
    /// Checks the caller's authority, appends the next events to `out` and moves past them. If it fails,
    /// it has done neither.
    fn read(&mut self, tx: &Tx<'_>, head: Head, out: &mut String) -> Result<Next>;

    /// The last words of a stream whose read failed. Pubky's streams have no way to say why they end.
    fn farewell(&self, _: Error) -> String {
        String::new()
    }
}

struct Follower<S> {
    app: Arc<App>,
    source: S,
    caller: Vec<u8>,
    /// The grant that opened the stream. It ends with that, even if anyone may read what it follows.
    grant: Option<Credential>,
    watch: Watch,
    next: Next,
    unsent: String,
    sent_at: Instant,
    /// The slot, or the task that holds it for as long as the grant stands.
    _slot: Either<Slot, AbortOnDropHandle<()>>,
}

/// Streams `source`, after `greeting`. The first read happens here, so that a refusal gets its status.
pub(crate) async fn respond(
    app: &Arc<App>,
    meter: Meter,
    credential: &Credential,
    mut topics: Vec<Topic>,
    greeting: String,
    source: impl Source,
) -> Result<Response> {
    let most = if meter.is_limited { app.config.limits.max_streams_per_user } else { usize::MAX };
    let slot = app.streams.take(&meter.party, most)?;
    let opener = match app.store.read(|tx| authenticate(tx, credential)) {
        Err(fault @ Error::Store(_)) => return Err(fault),
        opener => opener.ok(),
    };
    topics.extend(opener.as_ref().map(|opener| Topic::Authority(opener.grant.owner)));
    let mut follower = Follower {
        app: app.clone(),
        source,
        caller: meter.caller,
        _slot: match &opener {
            Some(opener) => Either::Right(hold(app.clone(), opener, slot)),
            None => Either::Left(slot),
        },
        grant: opener.map(|opener| opener.for_transfer()),
        watch: app.store.raw().watch(topics),
        next: Next::Read,
        unsent: greeting,
        sent_at: Instant::now(),
    };
    follower.next = follower.read().await?;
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

/// Frees `slot` when the opener's grant ends. The stream cannot: a reader who takes nothing never polls it.
fn hold(app: Arc<App>, opener: &Caller, slot: Slot) -> AbortOnDropHandle<()> {
    let (grant, watch) =
        (opener.for_transfer(), app.store.raw().watch([Topic::Authority(opener.grant.owner)]));
    AbortOnDropHandle::new(tokio::spawn(async move {
        loop {
            timeout(4 * HEARTBEAT, watch.changed()).await.ok();
            if matches!(app.store.read(|tx| authenticate(tx, &grant)), Err(Error::InvalidSession)) {
                return drop(slot);
            }
        }
    }))
}

impl<S: Source> Follower<S> {
    async fn read(&mut self) -> Result<Next> {
        let Self { app, source, caller, grant, unsent, .. } = self;
        let read = |tx: &Tx<'_>, head: Head| {
            grant.iter().try_for_each(|grant| authenticate(tx, grant).map(drop))?;
            source.read(tx, head, unsent)
        };
        app.store.read_feed(caller, read).await
    }

    async fn next_chunk(&mut self) -> Option<String> {
        let mut read_at = self.sent_at;
        while self.unsent.is_empty() {
            let rest = REST_PER_STREAM
                .saturating_mul(self.app.streams.open().try_into().unwrap_or(u32::MAX))
                .min(MAX_REST);
            let (watch, heartbeat_at) = (&self.watch, self.sent_at + HEARTBEAT);
            let change = async move |deadline: Instant| {
                sleep_until(read_at + rest).await;
                timeout_at(deadline, watch.changed()).await.ok();
            };
            match self.next {
                Next::End => return None,
                Next::Read => self.app.shutdown.run_until_cancelled(tokio::task::yield_now()).await?,
                Next::Retry => self.app.shutdown.run_until_cancelled(change(read_at + RETRY)).await?,
                Next::Wait => self.app.shutdown.run_until_cancelled(change(heartbeat_at)).await?,
            }
            read_at = Instant::now();
            self.next = self.read().await.unwrap_or_else(|fault| {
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

/// `PUT` or `DEL`, as Pubky writes it.
pub(crate) fn verb(event: &Event) -> &'static str {
    if event.kind == EventKind::Delete { "DEL" } else { "PUT" }
}

/// Appends `event` as Pubky's server-sent event.
pub(crate) fn write_event(out: &mut String, event: &Event) {
    let Event { owner, path, cursor, .. } = event;
    *out += &format!("event: {}\ndata: pubky://{owner}{path}\ndata: cursor: {cursor}\n", verb(event));
    if let Some(etag) = &event.etag {
        out.extend(["data: content_hash: ", etag.trim_matches('"'), "\n"]);
    }
    out.push('\n');
}
