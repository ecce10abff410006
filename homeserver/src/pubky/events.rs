//! Pubky's two views of the event log: everyone's public changes as pages, and chosen users' as a stream.

use std::{collections::BTreeMap, num::NonZeroU16, sync::Arc};

use axum::{
    http::{header, request::Parts},
    response::IntoResponse,
};
use keystead_protocol::{
    MAX_CAPABILITIES, PublicKey, StoragePath,
    api::{Event, EventPage},
};
use keystead_rules::{
    Error, Result, Tx,
    access::{Credential, authenticate},
    events::{Filter, SCAN_BUDGET, Window},
    pubky,
    records::Account,
};
use keystead_store::{Head, Table, Topic};

use crate::http::{
    App, Reply, State,
    credential::{bearer, with_cookie},
    extract::{Query, uncached},
    follow::{self, Next, Source, verb, write_event},
    meter::Meter,
};

const MAX_USERS: usize = 50;

/// About how many events one write to a stream holds, shared out among its users.
const CHUNK_EVENTS: usize = 400;

pub(super) async fn feed(app: State, parts: Parts) -> Reply {
    let query = Query::of(&parts.uri);
    let after = query.parsed("cursor")?.unwrap_or(0);
    let meter = Meter::admit(&app, &parts, &Credential::default(), None).await?;
    let read = |tx: &Tx<'_>, head: Head| pubky::public_events(tx, head, after, query.lenient_limit());
    let events = app.store.read_feed(&meter.caller, read).await?;
    let mut lines: Vec<String> =
        events.iter().map(|event| format!("{} pubky://{}{}", verb(event), event.owner, event.path)).collect();
    lines.extend(events.last().map(|last| format!("cursor: {}", last.cursor)));
    Ok(uncached("text/plain; charset=utf-8", lines.join("\n")))
}

pub(super) async fn stream(app: State, parts: Parts) -> impl IntoResponse {
    ([(header::VARY, "pubky-host, Authorization, Cookie")], follow(&app, &parts).await)
}

async fn follow(app: &Arc<App>, parts: &Parts) -> Reply {
    let mut merger = Merger::parse(Query::of(&parts.uri))?;
    let users: Vec<PublicKey> = merger.cursors.keys().copied().collect();
    let mut credential = bearer(&parts.headers);
    // Here a bad bearer does not fall back on the cookie.
    if let ([user], true) = (&users[..], credential.is_empty()) {
        credential = with_cookie(credential, &parts.headers, user);
    }
    let meter = Meter::admit(app, parts, &credential, None).await?;
    app.store.read(|tx| {
        credential.prefetch(tx, users.iter().map(|user| (Table::Accounts, user.as_bytes().to_vec())))?;
        users.iter().try_for_each(|user| Account::load(tx, user).map(drop))?;
        // Pubky's clients replace their bearer every hour and expect the stream to go on.
        if merger.paths.iter().any(StoragePath::is_private) {
            merger.credential = authenticate(tx, &credential)?.for_transfer();
        }
        Ok(())
    })?;
    let topics = users.iter().map(|user| Topic::Events(*user)).collect();
    Ok(follow::respond(app, meter, &credential, topics, String::new(), merger).await?)
}

/// Reads several users' logs as one, in cursor order.
pub(crate) struct Merger {
    credential: Credential,
    /// For each user, the cursor to go on after.
    cursors: BTreeMap<PublicKey, Option<u64>>,
    paths: Vec<StoragePath>,
    left: usize,
    live: bool,
    reverse: bool,
    /// The last cursor when it began, which a stream that is not live must reach.
    goal: Option<u64>,
}

impl Merger {
    pub(crate) fn parse(query: Query<'_>) -> Result<Self> {
        let parse_user = |text: &str| -> Result<(PublicKey, Option<u64>)> {
            let (user, cursor) =
                text.split_once(':').map_or((text, None), |(user, at)| (user, Some(at.parse())));
            let cursor =
                cursor.transpose().map_err(|_| Error::malformed("user: expected KEY or KEY:CURSOR"))?;
            Ok((user.parse()?, cursor))
        };
        let cursors: BTreeMap<_, _> =
            query.all("user").map(|user| parse_user(&user)).collect::<Result<_>>()?;
        let mut paths: Vec<StoragePath> = (query.all("path").filter(|path| !path.is_empty()))
            .map(|path| StoragePath::root().join(path.strip_prefix('/').unwrap_or(&path)))
            .collect::<Result<_, _>>()?;
        if paths.is_empty() {
            paths.push("/pub/".parse()?);
        }
        let (live, reverse) = (query.flag("live")?, query.flag("reverse")?);
        if !(1..=MAX_USERS).contains(&cursors.len()) || paths.len() > MAX_CAPABILITIES {
            return Err(Error::malformed("give user 1 to 50 times, and path 64 times at most"));
        }
        if live && reverse {
            return Err(Error::malformed("a stream cannot be both live and reversed"));
        }
        let left = query.parsed::<NonZeroU16>("limit")?.map_or(usize::MAX, |limit| limit.get().into());
        Ok(Self { credential: Credential::default(), cursors, paths, left, live, reverse, goal: None })
    }

    /// A cursor's place in the order of sending.
    fn rank(&self, cursor: u64) -> u64 {
        if self.reverse { u64::MAX - cursor } else { cursor }
    }
}

impl Source for Merger {
    fn read(&mut self, tx: &Tx<'_>, head: Head, out: &mut String) -> Result<Next> {
        let (users, reverse) = (self.cursors.len(), self.reverse);
        // One account's events commit in order. Among several, an earlier one may still be on its way.
        let settled = if users == 1 { head.last } else { head.settled };
        let read = |(user, after): (&PublicKey, &Option<u64>)| {
            let after = if reverse { Some(after.unwrap_or(u64::MAX).min(settled + 1)) } else { *after };
            let window = Window { after, reverse, limit: CHUNK_EVENTS / users };
            Filter::new(tx, &self.credential, user, &self.paths)?.scan(tx, head, window, SCAN_BUDGET / users)
        };
        let pages: Vec<EventPage> = self.cursors.iter().map(read).collect::<Result<_>>()?;
        let goal = *self.goal.get_or_insert(head.last);
        if self.cursors.values().any(|&after| Window { after, reverse, limit: 0 }.must_wait(settled, goal)) {
            return Ok(Next::Retry);
        }
        // Past the point where one user's page stopped short, that user may have an earlier event.
        let horizon = pages.iter().filter(|page| page.more).map(|page| self.rank(page.cursor)).min();
        let is_due = |event: &&Event| {
            event.cursor <= settled && horizon.is_none_or(|horizon| self.rank(event.cursor) <= horizon)
        };
        let mut due: Vec<&Event> = pages.iter().flat_map(|page| &page.items).filter(is_due).collect();
        due.sort_by_key(|event| self.rank(event.cursor));
        due.truncate(self.left);
        due.iter().for_each(|event| write_event(out, event));

        let resume = |page: &EventPage| match page.items.iter().find(|event| !is_due(event)) {
            Some(held) if self.reverse => held.cursor + 1,
            Some(held) => held.cursor - 1,
            None => page.cursor,
        };
        let resumed: Vec<u64> = pages.iter().map(resume).collect();
        self.cursors.values_mut().zip(resumed).for_each(|(cursor, resumed)| *cursor = Some(resumed));
        self.left -= due.len();
        let is_held_up = !reverse && pages.iter().any(|page| page.cursor > settled && !page.items.is_empty());
        Ok(match horizon {
            _ if self.left == 0 => Next::End,
            Some(horizon) if reverse || horizon <= settled || !is_held_up => Next::Read,
            _ if is_held_up && (self.live || settled < goal) => Next::Retry,
            _ if self.live => Next::Wait,
            _ => Next::End,
        })
    }
}
