//! Pubky's admin stream: every account's events, private ones too, under one cursor.

use std::num::NonZeroU16;

use axum::http::Uri;
use keystead_protocol::{PublicKey, StoragePath};
use keystead_rules::{Error, Result, Tx, access::Credential, events::Window, operator};
use keystead_store::{Head, Topic};

use crate::http::{
    Reply, State,
    extract::Query,
    follow::{self, Next, Source, write_event},
    meter::Meter,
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
    /// The last cursor when it began, which a stream that is not live must reach.
    goal: Option<u64>,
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
        goal: None,
    };
    if source.live && source.reverse {
        return Err(Error::malformed("a stream cannot be both live and reversed").into());
    }
    Ok(follow::respond(
        &app,
        Meter::default(),
        &Credential::default(),
        vec![Topic::AllEvents],
        String::new(),
        source,
    )
    .await?)
}

impl Source for Everything {
    fn read(&mut self, tx: &Tx<'_>, head: Head, out: &mut String) -> Result<Next> {
        let window = Window { after: self.after, reverse: self.reverse, limit: STEP };
        let goal = *self.goal.get_or_insert(head.last);
        if window.must_wait(head.settled, goal) {
            return Ok(Next::Retry);
        }
        let (events, is_held_up) = operator::events(tx, head, window)?;
        for event in &events {
            self.after = Some(event.cursor);
            if (self.users.is_empty() || self.users.contains(&event.owner))
                && (self.paths.is_empty() || self.paths.iter().any(|path| path.covers(&event.path)))
            {
                write_event(out, event);
                self.left -= 1;
                if self.left == 0 {
                    return Ok(Next::End);
                }
            }
        }
        Ok(match events.len() {
            STEP => Next::Read,
            _ if is_held_up && (self.live || head.settled < goal) => Next::Retry,
            _ if self.live => Next::Wait,
            _ => Next::End,
        })
    }
}
