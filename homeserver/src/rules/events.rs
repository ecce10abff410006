//! The event log. Cursors are given out by the one writer, so their order is the order of commits.

use keystead_protocol::{
    Action, Digest, PublicKey, StoragePath,
    api::{Event, EventKind, EventPage},
};

use super::{
    access::{Address, Credential, authenticate, permit},
    accounts, trailing_number,
};
use crate::{
    error::{Error, Result},
    store::{
        Record, Span, Topic, Tx, key,
        records::{Account, Counter, EventRecord, FeedRecord},
    },
};

/// The most events that one read looks at, however few of them pass its filter.
const SCAN_BUDGET: usize = 5_000;

/// Events are not charged to the quota, but a small quota keeps a short log: one for each KiB.
const QUOTA_PER_EVENT: u64 = 1024;
const MIN_EVENTS: u64 = 1_000;

/// The cursor of the newest event on the server.
pub(crate) fn head(tx: &Tx<'_>) -> Result<u64> {
    Ok(tx.get::<Counter>(Counter::EVENTS)?.unwrap_or_default().0)
}

pub(crate) fn log_key(owner: &PublicKey, cursor: u64) -> Vec<u8> {
    key(owner, cursor.to_be_bytes())
}

pub(crate) fn feed_key(public: bool, cursor: u64) -> Vec<u8> {
    [&[u8::from(public)][..], &cursor.to_be_bytes()].concat()
}

/// Logs a change, and drops the account's oldest events beyond its limit. The caller saves `account`.
pub(super) fn append(
    tx: &mut Tx<'_>,
    account: &mut Account,
    address: &Address,
    hash: Option<Digest>,
    member: Option<PublicKey>,
) -> Result<()> {
    let (owner, cursor) = (&address.owner, head(tx)? + 1);
    tx.put(Counter::EVENTS, &Counter(cursor))?;
    tx.put(log_key(owner, cursor), &EventRecord { path: address.path.clone(), hash, at: tx.now, member })?;
    tx.put(feed_key(address.path.is_public(), cursor), &FeedRecord(*owner))?;
    tx.touch(Topic::Events(*owner));
    tx.touch(Topic::AllEvents);
    account.events += 1;
    let affordable = (account.quota_bytes(tx.limits()) / QUOTA_PER_EVENT).max(MIN_EVENTS);
    let kept = affordable.min(tx.limits().max_events);
    // Two at a time, so that a log above a lowered limit shrinks.
    let excess = account.events.saturating_sub(kept).min(2);
    if excess > 0 {
        let oldest = Span::prefix(owner.as_bytes()).after(Some(log_key(owner, account.event_floor)));
        for (key, event) in tx.rows::<EventRecord>(&oldest, excess as usize)? {
            (account.event_floor, account.events) = (trailing_number(&key)?, account.events - 1);
            erase(tx, &key, &event)?;
        }
    }
    Ok(())
}

pub(super) fn erase(tx: &mut Tx<'_>, key: &[u8], event: &EventRecord) -> Result<()> {
    tx.delete::<FeedRecord>(feed_key(event.path.is_public(), trailing_number(key)?));
    tx.delete::<EventRecord>(key);
    Ok(())
}

impl EventRecord {
    pub(crate) fn describe(self, owner: PublicKey, cursor: u64) -> Event {
        let kind = if self.hash.is_some() { EventKind::Put } else { EventKind::Delete };
        let mut event = Event::new(cursor, kind, owner, self.path);
        (event.at, event.author) = (Some(self.at), Some(self.member.unwrap_or(owner)));
        event.etag = self.hash.map(|hash| hash.etag());
        event
    }
}

/// The paths in one account whose events a caller may see. Only [`Filter::new`] makes one.
pub(crate) struct Filter {
    owner: PublicKey,
    paths: Vec<StoragePath>,
}

impl Filter {
    /// Requires the right to read each of `paths`. With none, takes all that the caller may read.
    pub(crate) fn new(
        tx: &Tx<'_>,
        credential: &Credential,
        owner: &PublicKey,
        paths: &[StoragePath],
    ) -> Result<Self> {
        let may_read = |path: &StoragePath| {
            permit(tx, credential, &Address { owner: *owner, path: path.clone() }, Action::Read).map(drop)
        };
        if !paths.is_empty() {
            return paths
                .iter()
                .try_for_each(may_read)
                .map(|()| Self { owner: *owner, paths: paths.to_vec() });
        }
        let mut candidates: Vec<StoragePath> = vec!["/pub/".parse()?, "/priv/".parse()?];
        // A dead credential is an error, not anonymity: its holder would silently miss private events.
        if !credential.is_empty() {
            candidates.extend(
                authenticate(tx, credential)?.grant.capabilities.iter().map(|held| held.scope().clone()),
            );
        }
        let mut readable: Vec<StoragePath> = Vec::new();
        for path in candidates {
            match may_read(&path) {
                Ok(()) => readable.push(path),
                Err(fault @ Error::Store(_)) => return Err(fault),
                Err(_) => {}
            }
        }
        Ok(Self { owner: *owner, paths: readable })
    }

    /// Up to `limit` events after the cursor `after`, where 0 means the oldest that is kept.
    pub(crate) fn read(&self, tx: &Tx<'_>, after: u64, limit: usize) -> Result<EventPage> {
        if after > head(tx)? || (1..accounts::load(tx, &self.owner)?.event_floor).contains(&after) {
            return Err(Error::CursorExpired);
        }
        self.scan(tx, Some(after), limit, false)
    }

    /// Like [`Self::read`], in either direction and without the check for a gap.
    pub(crate) fn scan(
        &self,
        tx: &Tx<'_>,
        after: Option<u64>,
        limit: usize,
        reverse: bool,
    ) -> Result<EventPage> {
        let span = Span::prefix(self.owner.as_bytes())
            .reversed(reverse)
            .after(after.map(|after| log_key(&self.owner, after)));
        let (mut page, mut seen) = (EventPage::new(Vec::new(), after.unwrap_or_default(), false), 0);
        tx.scan(EventRecord::TABLE, &span, SCAN_BUDGET + 1, |key, value| {
            page.more = page.items.len() >= limit || seen == SCAN_BUDGET;
            if !page.more {
                (page.cursor, seen) = (trailing_number(key)?, seen + 1);
                let event = EventRecord::decode(value)?;
                if self.paths.iter().any(|path| path.covers(&event.path)) {
                    page.items.push(event.describe(self.owner, page.cursor));
                }
            }
            Ok(!page.more)
        })?;
        // The server's head, not the account's last cursor, which would show that it wrote in private.
        if !page.more && !reverse {
            page.cursor = page.cursor.max(head(tx)?);
        }
        Ok(page)
    }
}
