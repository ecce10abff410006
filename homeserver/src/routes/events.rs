//! The native event feed and stream.

use std::{fmt::Write, sync::Arc};

use axum::http::{HeaderName, request::Parts};
use keystead_edge::Problem;
use keystead_protocol::{
    MAX_CAPABILITIES, PublicKey, StoragePath,
    api::{EventPage, TicketKind},
};
use serde_json::json;

use super::{
    Reply, State, conditions, credential,
    extract::{Json, Query, Segment},
    follow::{self, Next, Source},
    throttle::Meter,
};
use crate::{
    app::App,
    error::{Error, Result},
    rules::{
        access::Credential,
        events::{self, Filter},
    },
    store::{StoreError, Topic, Tx},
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
        let paths: Vec<StoragePath> =
            query.all("path").map(|path| path.parse()).collect::<Result<_, _>>().map_err(Error::from)?;
        if paths.len() > MAX_CAPABILITIES {
            return Err(
                Error::malformed(format!("path may be given {MAX_CAPABILITIES} times at most")).into()
            );
        }
        let only_path = paths.first().filter(|_| paths.len() == 1);
        let credential = credential::with_cookie(credential::bearer(&parts.headers), &parts.headers, &owner);
        let credential =
            credential::with_url_secrets(credential, app, query, TicketKind::Events, only_path).await?;
        let meter = Meter::admit(app, parts, &credential).await?;
        Ok((Self { credential, owner, paths, cursor: query.parsed("cursor")?.unwrap_or(0) }, meter))
    }

    fn page(&self, tx: &Tx<'_>, limit: usize) -> Result<EventPage> {
        Filter::new(tx, &self.credential, &self.owner, &self.paths)?.read(tx, self.cursor, limit)
    }
}

pub(super) async fn feed(
    app: State,
    Segment(owner): Segment<PublicKey>,
    parts: Parts,
) -> Reply<Json<EventPage>> {
    let limit = Query::of(&parts.uri).limit()?;
    let (reader, _) = Reader::of(&app, owner, &parts).await?;
    Ok(Json(app.store.read(|tx| reader.page(tx, limit))?))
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
            reader.cursor = app.store.read(events::head)?
        }
        None => {}
    }
    let greeting = format!("event: ready\nid: {0}\ndata: {{\"cursor\":{0}}}\n\n", reader.cursor);
    Ok(follow::respond(&app, &meter, vec![Topic::Events(owner), Topic::Authority(owner)], greeting, reader)?)
}

impl Source for Reader {
    fn read(&mut self, tx: &Tx<'_>, out: &mut String) -> Result<Next> {
        let page = self.page(tx, CHUNK_EVENTS)?;
        for event in &page.items {
            let json = serde_json::to_string(event).map_err(StoreError::new)?;
            write!(out, "id: {}\ndata: {json}\n\n", event.cursor).map_err(StoreError::new)?;
        }
        self.cursor = page.cursor;
        Ok(if page.more { Next::Read } else { Next::Wait })
    }

    fn farewell(&self, fault: Error) -> String {
        let problem = Problem::from(fault);
        let data = json!({ "status": problem.status().as_u16(), "code": problem.code(), "detail": problem.to_string() });
        format!("event: problem\ndata: {data}\n\n")
    }
}
