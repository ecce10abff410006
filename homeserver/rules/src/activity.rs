//! An account's recent history. Each kind of row has a ring for the root key's deeds and one for those of
//! devices and links, so no flood in one pushes out another.

use keystead_protocol::{
    PublicKey,
    api::{Activity, ActivityKind, Page},
};
use keystead_store::{Span, Table};

use crate::{
    access::Manager,
    error::Result,
    paging::{Paging, page},
    records::{Account, ActivityRecord, Record, Ring},
    tx::{Tx, key, trailing_number},
};

/// The latest rows of each ring, which are always there.
const ROWS_KEPT: u64 = 500;

/// Older ones go this many at a time, so that most sign-ins write one page of the ring and not two.
const ROWS_DROPPED: u64 = 25;

/// Adds a row, with the details that `fill` gives it.
pub fn record(
    tx: &mut Tx<'_>,
    owner: &PublicKey,
    kind: ActivityKind,
    fill: impl FnOnce(&mut ActivityRecord),
) -> Result<()> {
    let mut row = ActivityRecord { at: tx.now, kind, app: None, grant: None, device: None, member: None };
    fill(&mut row);
    let key_of = |number: u64| key(owner, number.to_be_bytes());
    let mut account = Account::load(tx, owner)?;
    let number = account.next_activity;
    // Every authenticator command signs in; one row for a run of them keeps the list readable.
    if kind == ActivityKind::Managed
        && let Some(last) = number.checked_sub(1)
        && tx
            .get::<ActivityRecord>(&key_of(last))?
            .is_some_and(|last| (last.kind, last.device) == (kind, row.device))
    {
        return tx.put(key_of(last), &row);
    }
    account.next_activity += 1;
    let ring = account.tally(tx, owner)?.ring(row.ring());
    if ring.rows >= ROWS_KEPT + ROWS_DROPPED {
        drop_oldest(tx, owner, ring)?;
    }
    ring.rows += 1;
    tx.put(owner.as_bytes(), &account)?;
    tx.put(key_of(number), &row)
}

fn drop_oldest(tx: &mut Tx<'_>, owner: &PublicKey, ring: &mut Ring) -> Result<()> {
    let span =
        Span::prefix(owner.as_bytes()).after(ring.dropped.map(|number| key(owner, number.to_be_bytes())));
    let mut oldest: Vec<Vec<u8>> = Vec::new();
    tx.scan(Table::Activity, &span, usize::MAX, |key, value| {
        oldest.extend((ActivityRecord::decode(value)?.ring() == ring.name).then(|| key.to_vec()));
        Ok(oldest.len() < ROWS_DROPPED as usize)
    })?;
    for key in oldest {
        (ring.rows, ring.dropped) = (ring.rows - 1, Some(trailing_number(&key)?));
        tx.delete::<ActivityRecord>(key)?;
    }
    Ok(())
}

pub fn list(tx: &Tx<'_>, manager: &Manager, paging: &Paging) -> Result<Page<Activity>> {
    page(tx, manager.owner(), paging, true, |_, row: ActivityRecord| {
        let mut shown = Activity::new(row.at, row.kind);
        (shown.app, shown.grant, shown.device, shown.member) = (row.app, row.grant, row.device, row.member);
        Ok(Some(shown))
    })
}
