//! What an inbox holds, and the rules for changing it. Every store applies these same rules.

use std::sync::Arc;
use std::time::Duration;

use axum::http::HeaderValue;
use bytes::Bytes;

/// An inbox's name. Whoever knows it can read and write the inbox, so it is never logged.
pub(crate) type Id = Arc<str>;

#[derive(Clone)]
pub(crate) struct Message {
    pub(crate) content_type: HeaderValue,
    pub(crate) body: Bytes,
}

#[derive(Clone)]
pub(crate) struct Inbox {
    /// Tells this post from any other to the same id.
    pub(crate) serial: u64,
    /// Since the Unix epoch.
    pub(crate) expires: Duration,
    /// For a write-once inbox, the body's hash: a retry must be known after the body is erased.
    pub(crate) seal: Option<blake3::Hash>,
    /// Gone once acknowledged.
    pub(crate) message: Option<Message>,
}

impl Inbox {
    /// What it counts against the relay's bytes.
    pub(crate) fn size(&self, id: &str) -> usize {
        id.len() + self.message.as_ref().map_or(0, |message| message.content_type.len() + message.body.len())
    }
}

#[derive(Clone)]
pub(crate) enum Change {
    Post {
        message: Message,
        write_once: bool,
    },
    Acknowledge,
    /// Acknowledges the post with this serial, unless someone else has.
    Take(u64),
}

pub(crate) enum Decision {
    Keep(Inbox),
    Write(Inbox),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Refusal {
    NotFound,
    Replaced,
    Taken,
    Full,
    TooManyWaiters,
    TimedOut,
    ShuttingDown,
    StoreFailed,
}

impl Change {
    /// Decides what becomes of `current`, the unexpired inbox. A new post gets `serial` and `expires`.
    pub(crate) fn decide(
        self,
        current: Option<&Inbox>,
        serial: u64,
        expires: Duration,
    ) -> Result<Decision, Refusal> {
        match (self, current) {
            (Self::Post { message, .. }, Some(inbox @ Inbox { seal: Some(seal), .. })) => {
                let retry = *seal == blake3::hash(&message.body);
                if retry { Ok(Decision::Keep(inbox.clone())) } else { Err(Refusal::Taken) }
            }
            (Self::Post { write_once: true, .. }, Some(_)) => Err(Refusal::Taken),
            (Self::Post { message, write_once }, _) => {
                let seal = write_once.then(|| blake3::hash(&message.body));
                Ok(Decision::Write(Inbox { serial, expires, seal, message: Some(message) }))
            }
            (_, None) => Err(Refusal::NotFound),
            (Self::Take(seen), Some(inbox)) if seen != inbox.serial || inbox.message.is_none() => {
                Err(Refusal::NotFound)
            }
            (_, Some(inbox @ Inbox { message: None, .. })) => Ok(Decision::Keep(inbox.clone())),
            (_, Some(inbox)) => Ok(Decision::Write(Inbox { message: None, ..*inbox })),
        }
    }
}
