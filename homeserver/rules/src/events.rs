//! The event log. Within an account, the order of cursors is the order of commits. Across accounts a lower
//! cursor can commit later, so a feed over several stops at [`Head::settled`].

use keystead_protocol::{
    Action, PublicKey, StoragePath,
    api::{Event, EventKind, EventPage},
};
use keystead_store::{Head, Span, Table};

use crate::{
    access::{Access, Address, Credential},
    error::{Error, Result},
    records::{Account, EventRecord, FeedRecord, Record},
    tx::{Tx, key, trailing_number},
};

/// The most events that one read looks at, however few of them pass its filter.
pub const SCAN_BUDGET: usize = 2_000;

/// Events are not charged to the quota, but a small quota keeps a short log: one for each KiB.
const QUOTA_PER_EVENT: u64 = 1024;
const MIN_EVENTS: u64 = 1_000;

fn log_key(owner: &PublicKey, cursor: u64) -> Vec<u8> {
    key(owner, cursor.to_be_bytes())
}

pub(crate) fn feed_key(public: bool, cursor: u64) -> Vec<u8> {
    [&[u8::from(public)][..], &cursor.to_be_bytes()].concat()
}

pub(crate) fn append(tx: &mut Tx<'_>, owner: &PublicKey, cursor: u64, event: &EventRecord) -> Result<()> {
    tx.put(log_key(owner, cursor), event)?;
    tx.put(feed_key(event.path.is_public(), cursor), &FeedRecord(*owner))
}

/// Counts `added` events, and drops the account's oldest beyond its limit. The caller saves `account`.
pub(crate) fn trim(tx: &mut Tx<'_>, owner: &PublicKey, account: &mut Account, added: u64) -> Result<()> {
    account.events += added;
    let affordable = (account.quota_bytes(tx.limits) / QUOTA_PER_EVENT).max(MIN_EVENTS);
    let kept = affordable.min(tx.limits.max_events);
    // Two for each new one, so that a log above a lowered limit shrinks.
    let excess = account.events.saturating_sub(kept).min(2 * added);
    for (key, event) in tx.rows::<EventRecord>(&Span::prefix(owner.as_bytes()), excess as usize)? {
        (account.event_floor, account.events) = (trailing_number(&key)?, account.events - 1);
        erase(tx, &key, &event)?;
    }
    Ok(())
}

pub(crate) fn erase(tx: &mut Tx<'_>, key: &[u8], event: &EventRecord) -> Result<()> {
    tx.delete::<FeedRecord>(feed_key(event.path.is_public(), trailing_number(key)?))?;
    tx.delete::<EventRecord>(key)
}

impl EventRecord {
    fn describe(self, owner: PublicKey, cursor: u64) -> Event {
        let kind = if self.hash.is_some() { EventKind::Put } else { EventKind::Delete };
        let mut event = Event::new(cursor, kind, owner, self.path);
        (event.at, event.author) = (Some(self.at), Some(self.member.unwrap_or(owner)));
        event.etag = self.hash.map(|hash| hash.etag());
        event
    }
}

/// Which stretch of a log or feed to read.
#[derive(Clone, Copy)]
pub struct Window {
    /// The cursor to go on after, in its direction.
    pub after: Option<u64>,
    pub reverse: bool,
    /// The most events to give.
    pub limit: usize,
}

impl Window {
    /// Whether it runs backwards from a cursor below which, as far as `goal`, others may still commit.
    pub fn must_wait(&self, settled: u64, goal: u64) -> bool {
        self.reverse && self.after.is_some_and(|after| after.saturating_sub(1).min(goal) > settled)
    }
}

/// The settled events of all accounts, and whether others wait behind a cursor that may still commit.
/// Private ones are for the operator alone.
pub(crate) fn of_all_accounts(
    tx: &Tx<'_>,
    head: Head,
    window: Window,
    with_private: bool,
) -> Result<(Vec<Event>, bool)> {
    let Window { mut after, reverse, limit } = window;
    if reverse {
        after = Some(after.unwrap_or(u64::MAX).min(head.settled + 1));
    }
    let mut due: Vec<(u64, PublicKey)> = Vec::new();
    for public in [true].into_iter().chain(with_private.then_some(false)) {
        let span = Span::prefix(&[public.into()])
            .reversed(reverse)
            .after(after.map(|after| feed_key(public, after)));
        for (key, FeedRecord(owner)) in tx.rows(&span, limit)? {
            due.push((trailing_number(&key)?, owner));
        }
    }
    due.sort_unstable_by_key(|(cursor, _)| if reverse { !cursor } else { *cursor });
    // Beyond that many, the other half of the feed may hold earlier ones.
    due.truncate(limit);
    let is_held_up = due.last().is_some_and(|(cursor, _)| *cursor > head.settled);
    due.retain(|(cursor, _)| *cursor <= head.settled);
    tx.store.prefetch(due.iter().map(|(cursor, owner)| (Table::Events, log_key(owner, *cursor))))?;
    let mut events: Vec<Event> = Vec::new();
    for (cursor, owner) in due {
        events.extend(
            tx.get::<EventRecord>(&log_key(&owner, cursor))?.map(|event| event.describe(owner, cursor)),
        );
    }
    Ok((events, is_held_up))
}

/// The paths in one account whose events a caller may see. Only [`Filter::new`] makes one.
pub struct Filter {
    owner: PublicKey,
    paths: Vec<StoragePath>,
}

impl Filter {
    /// Requires the right to read each of `paths`. With none, takes all that the caller may read.
    pub fn new(
        tx: &Tx<'_>,
        credential: &Credential,
        owner: &PublicKey,
        paths: &[StoragePath],
    ) -> Result<Self> {
        let access = Access::of(credential);
        let may_read = |path: &StoragePath| {
            access.permit(tx, &Address { owner: *owner, path: path.clone() }, Action::Read).map(drop)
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
            candidates.extend(access.caller(tx)?.grant.capabilities.iter().map(|held| held.scope().clone()));
        }
        let mut readable: Vec<StoragePath> = Vec::new();
        for path in candidates {
            let address = Address { owner: *owner, path };
            if access.allows(tx, &address, Action::Read)? {
                readable.push(address.path);
            }
        }
        Ok(Self { owner: *owner, paths: readable })
    }

    /// Where a stream starts that wants no event from the past.
    pub fn present(&self, tx: &Tx<'_>, head: Head) -> Result<u64> {
        let after = Some(head.settled.max(Account::load(tx, &self.owner)?.event_floor));
        let unsettled = Window { after, reverse: false, limit: usize::MAX };
        Ok(self.scan(tx, head, unsettled, usize::MAX - 1)?.cursor)
    }

    /// Up to `limit` events after the cursor `after`, where 0 means the oldest that is kept.
    pub fn read(&self, tx: &Tx<'_>, head: Head, after: u64, limit: usize) -> Result<EventPage> {
        let floor = Account::load(tx, &self.owner)?.event_floor;
        if after > head.last || (1..floor).contains(&after) {
            return Err(Error::CursorExpired);
        }
        let mut page =
            self.scan(tx, head, Window { after: Some(after), reverse: false, limit }, SCAN_BUDGET)?;
        page.cursor = page.cursor.max(floor);
        Ok(page)
    }

    /// Like [`Self::read`], without the check for a gap. It looks at `budget` events at most.
    pub fn scan(&self, tx: &Tx<'_>, head: Head, window: Window, budget: usize) -> Result<EventPage> {
        let Window { after, reverse, limit } = window;
        let span = Span::prefix(self.owner.as_bytes())
            .reversed(reverse)
            .after(after.map(|after| log_key(&self.owner, after)));
        let (mut page, mut seen) = (EventPage::new(Vec::new(), after.unwrap_or_default(), false), 0);
        tx.scan(Table::Events, &span, budget + 1, |key, value| {
            page.more = page.items.len() >= limit || seen == budget;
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
            page.cursor =
                head.settled.max(page.items.last().map(|shown| shown.cursor).or(after).unwrap_or(0));
        }
        Ok(page)
    }
}
