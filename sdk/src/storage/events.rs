//! The log of changes to a user's files, past and live.

use std::{
    collections::VecDeque,
    fmt,
    pin::Pin,
    task::{Context, Poll},
    time::Duration,
};

use futures_util::{
    Stream, StreamExt,
    stream::{self, BoxStream},
};
use keystead_protocol::{
    Action, StoragePath,
    api::{Event, EventKind, EventPage},
    pubky::Address,
};
use serde::Deserialize;
use tokio::time::Instant;

use super::{
    Access, Storage,
    sse::{Message, Reader},
};
use crate::{
    Error, ErrorKind, Result,
    http::{Call, Method},
    retry::Backoff,
};

/// A stream that has lasted this long was sound, so the next break starts the back-off afresh.
const SOUND_STREAM: Duration = Duration::from_secs(10);

/// Which events to read. By default, all that the caller may see.
#[derive(Debug)]
#[must_use = "choose `live` or `history`"]
pub struct EventQuery {
    storage: Storage,
    paths: Result<Vec<StoragePath>>,
    after: Option<u64>,
}

/// Changes in order, with no gap or repeat: a [`Stream`] that ends after an error.
pub struct Events {
    events: BoxStream<'static, Result<Event>>,
    cursor: u64,
}

impl Storage {
    /// Prepares to read the changes to these files.
    pub fn events(&self) -> EventQuery {
        EventQuery { storage: self.clone(), paths: Ok(Vec::new()), after: None }
    }
}

impl EventQuery {
    /// Keeps the events of one file, or of a folder if `path` ends in `/`. Call it again to add more.
    pub fn under(mut self, path: impl AsRef<str>) -> Self {
        self.paths = self.paths.and_then(|paths| Ok([paths, vec![path.as_ref().parse()?]].concat()));
        self
    }

    /// Starts after `cursor`, from [`Events::cursor`] or an [`Event`]. Zero is the start of the log.
    pub fn after(mut self, cursor: u64) -> Self {
        self.after = Some(cursor);
        self
    }

    /// Follows the log from now, or from the chosen cursor. No change after this returns is missed.
    ///
    /// The stream reconnects by itself, and ends only with a final error such as a revocation.
    pub async fn live(self) -> Result<Events> {
        let mut source = self.source(true).await?;
        if !source.is_native && source.cursor.is_none() {
            source.cursor = Some(source.latest_pubky_cursor().await?);
        }
        source.connect().await?;
        Ok(source.into_events())
    }

    /// Reads the log from its start, or from the chosen cursor, up to now.
    pub async fn history(self) -> Result<Events> {
        Ok(self.source(false).await?.into_events())
    }

    async fn source(self, is_live: bool) -> Result<Source> {
        let Self { storage, paths, after: cursor } = self;
        let (mut paths, is_native) = (paths?, storage.is_native().await?);
        if !is_native && paths.is_empty() {
            paths = readable_folders(&storage)?;
        }
        let (page, backoff) = (VecDeque::new(), Backoff::default());
        Ok(Source {
            storage,
            paths,
            cursor,
            is_live,
            is_native,
            reader: None,
            page,
            is_last_page: false,
            backoff,
        })
    }
}

/// Unasked, Pubky's homeserver shows only `/pub/`.
fn readable_folders(storage: &Storage) -> Result<Vec<StoragePath>> {
    let mut paths = vec!["/pub/".parse()?];
    if let Access::Session(session) = &storage.access {
        let private = session.capabilities().intersection(&"/priv/:r".parse()?)?;
        paths.extend(private.iter().map(|capability| capability.scope().clone()));
    }
    Ok(paths)
}

impl Events {
    /// The next event, or none at the end.
    pub async fn next(&mut self) -> Option<Result<Event>> {
        StreamExt::next(self).await
    }

    /// The place to resume from with [`EventQuery::after`].
    pub fn cursor(&self) -> u64 {
        self.cursor
    }
}

impl Stream for Events {
    type Item = Result<Event>;

    fn poll_next(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        let polled = self.events.poll_next_unpin(context);
        if let Poll::Ready(Some(Ok(event))) = &polled {
            self.cursor = event.cursor;
        }
        polled
    }
}

impl fmt::Debug for Events {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Events").field("cursor", &self.cursor).finish_non_exhaustive()
    }
}

struct Source {
    storage: Storage,
    paths: Vec<StoragePath>,
    /// How far the log has been fetched.
    cursor: Option<u64>,
    is_live: bool,
    is_native: bool,
    /// The open stream, and when it was opened.
    reader: Option<(Reader, Instant)>,
    page: VecDeque<Event>,
    is_last_page: bool,
    backoff: Backoff,
}

impl Source {
    fn into_events(self) -> Events {
        let cursor = self.cursor.unwrap_or_default();
        let events = stream::try_unfold(self, |mut source| async move {
            let event = match (source.is_live, source.is_native) {
                (true, _) => Some(source.next_live().await?),
                (false, true) => source.next_paged().await?,
                (false, false) => source.next_streamed().await?,
            };
            Ok(event.map(|event| (event, source)))
        });
        Events { events: events.fuse().boxed(), cursor }
    }

    async fn next_paged(&mut self) -> Result<Option<Event>> {
        while self.page.is_empty() && !self.is_last_page {
            let call = self.native_call("").query("limit", 1000);
            let page: EventPage =
                self.storage.send(call, &self.subject(), Action::Read).await?.json().await?;
            if page.more && Some(page.cursor) <= self.cursor {
                return Err(Error::invalid_reply("the event log does not advance"));
            }
            (self.page, self.cursor, self.is_last_page) = (page.items.into(), Some(page.cursor), !page.more);
        }
        Ok(self.page.pop_front())
    }

    async fn next_live(&mut self) -> Result<Event> {
        loop {
            let error = match self.next_streamed().await {
                Ok(Some(event)) => return Ok(event),
                Ok(None) => closed(),
                Err(error) => error,
            };
            if self.reader.take().is_some_and(|(_, opened)| opened.elapsed() >= SOUND_STREAM) {
                self.backoff = Backoff::default();
            }
            self.backoff.after(error).await?;
        }
    }

    /// The next event of one connection. If the session has ended, the next connection finds that out.
    async fn next_streamed(&mut self) -> Result<Option<Event>> {
        loop {
            let Some((reader, _)) = &mut self.reader else {
                self.connect().await?;
                continue;
            };
            let Some(message) = reader.next().await? else { return Ok(None) };
            let event = match (self.is_native, message.name.as_str()) {
                (true, "problem") => return Ok(None),
                (true, "" | "message") => serde_json::from_str(&message.data.concat()).ok(),
                (false, "PUT" | "DEL") => pubky_event(&message),
                _ => continue,
            };
            let event: Event = event.ok_or_else(ill_formed)?;
            if Some(event.cursor) > self.cursor {
                self.cursor = Some(event.cursor);
                return Ok(Some(event));
            }
        }
    }

    async fn connect(&mut self) -> Result<()> {
        #[derive(Deserialize)]
        struct Ready {
            cursor: u64,
        }
        let call = match self.is_native {
            true => self.native_call("/stream"),
            false => self.pubky_call().query_some("live", self.is_live.then_some(true)),
        };
        let mut reader = Reader::new(self.storage.open(call.staying_open(), &self.subject()).await?)?;
        if self.is_native {
            let first = reader.next().await?.filter(|first| first.name == "ready").ok_or_else(closed)?;
            let ready: Ready = serde_json::from_str(&first.data.concat()).map_err(|_| ill_formed())?;
            self.cursor.get_or_insert(ready.cursor);
        }
        self.reader = Some((reader, Instant::now()));
        Ok(())
    }

    /// Pubky's stream cannot start at the present, but it can tell its newest event.
    async fn latest_pubky_cursor(&mut self) -> Result<u64> {
        let call = self.pubky_call().query("reverse", true).query("limit", 1);
        match Reader::new(self.storage.open(call, &self.subject()).await?)?.next().await? {
            Some(message) => Ok(pubky_event(&message).ok_or_else(ill_formed)?.cursor),
            None => Ok(0),
        }
    }

    fn native_call(&self, suffix: &str) -> Call {
        self.filtered(&format!("/v1/events/{}{suffix}", self.storage.owner)).query_some("cursor", self.cursor)
    }

    fn pubky_call(&self) -> Call {
        let after = self.cursor.filter(|cursor| *cursor > 0).map(|cursor| format!(":{cursor}"));
        self.filtered("/events-stream")
            .query("user", format!("{}{}", self.storage.owner, after.unwrap_or_default()))
    }

    fn filtered(&self, route: &str) -> Call {
        self.paths
            .iter()
            .fold(self.storage.server.call(Method::GET, route), |call, path| call.query("path", path))
    }

    /// The path that a refusal would be about.
    fn subject(&self) -> StoragePath {
        let is_readable = |path: &StoragePath| match &self.storage.access {
            Access::Session(session) => path.is_public() || session.capabilities().allows(path, Action::Read),
            _ => path.is_public(),
        };
        self.paths.iter().find(|path| !is_readable(path)).cloned().unwrap_or_else(StoragePath::root)
    }
}

pub(crate) fn pubky_event(message: &Message) -> Option<Event> {
    let Address { owner, path } = message.data.first()?.parse().ok()?;
    let field = |name: &str| message.data.iter().find_map(|line| line.strip_prefix(name)).map(str::trim);
    let kind = if message.name == "DEL" { EventKind::Delete } else { EventKind::Put };
    let mut event = Event::new(field("cursor:")?.parse().ok()?, kind, owner, path);
    event.etag = field("content_hash:").map(super::quoted);
    Some(event)
}

fn closed() -> Error {
    Error::new(ErrorKind::Unavailable, "the homeserver closed the event stream")
}

fn ill_formed() -> Error {
    Error::invalid_reply("the event stream holds an ill-formed event")
}
