//! The native event feed and stream.

use std::{fmt::Write, sync::Arc};

use axum::http::{HeaderName, request::Parts};
use keystead_protocol::{
    MAX_CAPABILITIES, PublicKey, StoragePath,
    api::{EventPage, TicketKind},
};
use keystead_rules::{Error, Result, Tx, access::Credential, events::Filter};
use keystead_store::{Head, StoreError, Topic};
use serde_json::json;

use crate::http::{
    App, Reply, State, conditions, credential,
    extract::{Json, Query, Segment},
    follow::{self, Next, Source},
    meter::Meter,
    problem::problem,
};

/// The most events in one write to a stream.
const CHUNK_EVENTS: usize = 200;

/// One reader's place in one account's log.
struct Reader {
    credential: Credential,
    owner: PublicKey,
    paths: Vec<StoragePath>,
    cursor: u64,
}

impl Reader {
    async fn of(app: &Arc<App>, owner: PublicKey, parts: &Parts) -> Reply<(Self, Meter)> {
        let query = Query::of(&parts.uri);
        let paths: Vec<StoragePath> = query.all("path").map(|path| path.parse()).collect::<Result<_, _>>()?;
        if paths.len() > MAX_CAPABILITIES {
            return Err(
                Error::malformed(format!("path may be given {MAX_CAPABILITIES} times at most")).into()
            );
        }
        let only_path = paths.first().filter(|_| paths.len() == 1);
        let credential = credential::with_cookie(credential::bearer(&parts.headers), &parts.headers, &owner);
        let (credential, link_use) =
            credential::with_url_secrets(credential, app, query, TicketKind::Events, only_path)?;
        // One use would keep a stream open for the link's whole life.
        if link_use.is_some() {
            return Err(Error::malformed("a link with a number of uses cannot follow events").into());
        }
        let meter = Meter::admit(app, parts, &credential, None).await?;
        Ok((Self { credential, owner, paths, cursor: query.parsed("cursor")?.unwrap_or(0) }, meter))
    }

    fn page(&self, tx: &Tx<'_>, head: Head, limit: usize) -> Result<EventPage> {
        Filter::new(tx, &self.credential, &self.owner, &self.paths)?.read(tx, head, self.cursor, limit)
    }
}

pub(super) async fn feed(
    app: State,
    Segment(owner): Segment<PublicKey>,
    parts: Parts,
) -> Reply<Json<EventPage>> {
    let limit = Query::of(&parts.uri).limit()?;
    let (reader, meter) = Reader::of(&app, owner, &parts).await?;
    Ok(Json(app.store.read_feed(&meter.caller, |tx, head| reader.page(tx, head, limit)).await?))
}

pub(super) async fn stream(app: State, Segment(owner): Segment<PublicKey>, parts: Parts) -> Reply {
    let (mut reader, meter) = Reader::of(&app, owner, &parts).await?;
    match conditions::text(&parts.headers, &HeaderName::from_static("last-event-id"))
        .filter(|id| !id.is_empty())
    {
        Some(id) => {
            reader.cursor = id.parse().map_err(|_| Error::malformed("Last-Event-ID: expected a cursor"))?
        }
        None if Query::of(&parts.uri).text("cursor").is_none() => {
            let present = |tx: &Tx<'_>, head: Head| {
                Filter::new(tx, &reader.credential, &owner, &reader.paths)?.present(tx, head)
            };
            reader.cursor = app.store.read_feed(&meter.caller, present).await?
        }
        None => {}
    }
    let greeting = format!("event: ready\nid: {0}\ndata: {{\"cursor\":{0}}}\n\n", reader.cursor);
    let (credential, topics) =
        (reader.credential.clone(), vec![Topic::Events(owner), Topic::Authority(owner)]);
    Ok(follow::respond(&app, meter, &credential, topics, greeting, reader).await?)
}

impl Source for Reader {
    fn read(&mut self, tx: &Tx<'_>, head: Head, out: &mut String) -> Result<Next> {
        let page = self.page(tx, head, CHUNK_EVENTS)?;
        for event in &page.items {
            let json = serde_json::to_string(event).map_err(StoreError::new)?;
            write!(out, "id: {}\ndata: {json}\n\n", event.cursor).map_err(StoreError::new)?;
        }
        self.cursor = page.cursor;
        Ok(if page.more { Next::Read } else { Next::Wait })
    }

    fn farewell(&self, fault: Error) -> String {
        let problem = problem(fault);
        let data = json!({ "status": problem.status().as_u16(), "code": problem.code(), "detail": problem.to_string() });
        format!("event: problem\ndata: {data}\n\n")
    }
}
