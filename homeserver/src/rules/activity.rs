//! An account's recent history: a ring of bounded size.

use keystead_protocol::{
    PublicKey,
    api::{Activity, ActivityKind, Page},
};

use super::{Paging, access::Manager, accounts, page};
use crate::{
    error::Result,
    store::{Tx, key, records::ActivityRecord},
};

/// The latest rows, which are always there.
const ROWS_KEPT: u64 = 500;

/// Older ones go this many at a time, so that most sign-ins write one page of the ring and not two.
const ROWS_DROPPED: u64 = 25;

/// Adds a row, with the details that `fill` gives it.
pub(crate) fn record(
    tx: &mut Tx<'_>,
    owner: &PublicKey,
    kind: ActivityKind,
    fill: impl FnOnce(&mut ActivityRecord),
) -> Result<()> {
    let mut row = ActivityRecord { at: tx.now, kind, app: None, grant: None, device: None, member: None };
    fill(&mut row);
    let key_of = |number: u64| key(owner, number.to_be_bytes());
    // Every authenticator command signs in; one row for a run of them leaves room for what matters.
    if kind == ActivityKind::Managed
        && let Some(last) = accounts::load(tx, owner)?.next_activity.checked_sub(1)
        && tx
            .get::<ActivityRecord>(&key_of(last))?
            .is_some_and(|last| (last.kind, last.device) == (kind, row.device))
    {
        return tx.put(key_of(last), &row);
    }
    let number = accounts::change(tx, owner, |account| {
        account.next_activity += 1;
        account.next_activity - 1
    })?;
    if let Some(end) = number.checked_sub(ROWS_KEPT).filter(|end| end % ROWS_DROPPED == 0) {
        (end.saturating_sub(ROWS_DROPPED)..end).for_each(|old| tx.delete::<ActivityRecord>(key_of(old)));
    }
    tx.put(key_of(number), &row)
}

pub(crate) fn list(tx: &Tx<'_>, manager: &Manager, paging: &Paging) -> Result<Page<Activity>> {
    page(tx, manager.owner(), paging, true, |_, row: ActivityRecord| {
        let mut shown = Activity::new(row.at, row.kind);
        (shown.app, shown.grant, shown.device, shown.member) = (row.app, row.grant, row.device, row.member);
        Ok(Some(shown))
    })
}
