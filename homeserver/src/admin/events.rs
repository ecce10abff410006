//! Pubky's admin stream: every account's events, private ones too, under one cursor.

use std::num::NonZeroU16;

use axum::http::Uri;
use keystead_protocol::{PublicKey, StoragePath};

use crate::{
    error::{Error, Result},
    pubky::events::write_event,
    routes::{
        Reply, State,
        extract::Query,
        follow::{self, Next, Source},
        throttle::Meter,
    },
    rules::{events, trailing_number},
    store::{
        Span, Topic, Tx,
        records::{EventRecord, FeedRecord},
    },
};

/// The most events that one read looks at.
const STEP: usize = 500;

struct Everything {
    /// Either filter lets all through when it is empty.
    users: Vec<PublicKey>,
    paths: Vec<StoragePath>,
    after: Option<u64>,
    left: usize,
    live: bool,
    reverse: bool,
}

pub(super) async fn stream(app: State, uri: Uri) -> Reply {
    let query = Query::of(&uri);
    let source = Everything {
        users: query.all("user").map(|user| Ok(user.parse()?)).collect::<Result<_>>()?,
        paths: query.all("path").map(|path| Ok(path.parse()?)).collect::<Result<_>>()?,
        after: query.parsed("cursor")?,
        left: query.parsed::<NonZeroU16>("limit")?.map_or(usize::MAX, |limit| limit.get().into()),
        live: query.flag("live")?,
        reverse: query.flag("reverse")?,
    };
    if source.live && source.reverse {
        return Err(Error::malformed("a stream cannot be both live and reversed").into());
    }
    Ok(follow::respond(&app, &Meter::default(), vec![Topic::AllEvents], String::new(), source)?)
}

impl Source for Everything {
    fn read(&mut self, tx: &Tx<'_>, out: &mut String) -> Result<Next> {
        let mut due: Vec<(u64, PublicKey)> = Vec::new();
        for public in [false, true] {
            let start = self.after.map(|after| events::feed_key(public, after));
            let span = Span::prefix(&[public.into()]).reversed(self.reverse).after(start);
            for (key, FeedRecord(owner)) in tx.rows(&span, STEP)? {
                due.push((trailing_number(&key)?, owner));
            }
        }
        due.sort_unstable_by_key(|(cursor, _)| if self.reverse { !cursor } else { *cursor });
        // Beyond that many, the other half of the feed may hold earlier ones.
        due.truncate(STEP);
        for &(cursor, owner) in &due {
            self.after = Some(cursor);
            if (self.users.is_empty() || self.users.contains(&owner))
                && let Some(event) = tx.get::<EventRecord>(&events::log_key(&owner, cursor))?
                && (self.paths.is_empty() || self.paths.iter().any(|path| path.covers(&event.path)))
            {
                write_event(out, &event.describe(owner, cursor));
                self.left -= 1;
                if self.left == 0 {
                    return Ok(Next::End);
                }
            }
        }
        Ok(match due.len() {
            STEP => Next::Read,
            _ if self.live => Next::Wait,
            _ => Next::End,
        })
    }

    fn farewell(&self, _: Error) -> String {
        String::new()
    }
}
