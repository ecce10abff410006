//! Writes. A transaction locks the accounts of its batch and nothing else, so others run beside it.
//!
//! There is no deadlock, because a transaction waits for locks only as it begins, and then in one order.
//! Any other lock it only tries, and an operation whose lock is taken goes back to the queue. A batch of
//! several accounts never waits, and that of one only briefly, so one account cannot delay another.

use std::{collections::BTreeSet, sync::atomic::Ordering};

use futures_util::future::OptionFuture;
use tokio_postgres::{Statement, error::SqlState};

use super::{
    cursors,
    database::{Database, Lease},
    news,
    pages::{self, Run, full_key},
    rehearsal::{Known, Missing, rehearse},
};
use crate::{
    batch::Batch,
    changes::{Change, Changes},
    claim::Lock,
    tables::{Result, StoreError, Table},
    watch::Topic,
};

/// Each statement sees all that was committed before it, and so before the locks that it follows were won.
const BEGIN: &str = "BEGIN ISOLATION LEVEL READ COMMITTED";

/// Around a wait for locks. After this long the writer turns to other accounts, and tries again later.
const WAIT_BRIEFLY: [&str; 2] = ["SET LOCAL lock_timeout = '100ms'", "SET LOCAL lock_timeout = 0"];

/// Both return the locks that they did not get.
const LOCK: &str = "SELECT name FROM unnest($1::int8[]) AS name WHERE pg_advisory_xact_lock(name) IS NULL";
const TRY_LOCK: &str =
    "SELECT name FROM unnest($1::int8[]) AS name WHERE NOT pg_try_advisory_xact_lock(name)";

const WRITE: &str = "
    WITH deleted AS (DELETE FROM keystead_rows WHERE key = ANY($1))
    INSERT INTO keystead_rows SELECT * FROM unnest($2::bytea[], $3::bytea[])
    ON CONFLICT (key) DO UPDATE SET value = excluded.value";

/// The most operations in one transaction.
const MAX_BATCH: usize = 128;

/// The most that one statement fetches and writes, so that each stays well within the time limit.
const MAX_RUNS: usize = 4096;
const MAX_WRITE_COST: usize = 4 << 20;

/// Far more than any operation needs. It ends one that asks for other rows in each run.
const MAX_ROUNDS: usize = 1_000;

pub(super) fn write(database: &Database, batch: &mut Batch<'_>) -> Result<()> {
    while batch.len() < MAX_BATCH && batch.admit() {}
    let lease = database.wait(database.writer())?;
    let mut transaction = Transaction { database, lease, held: None, known: Known::default() };
    for _ in 0..MAX_ROUNDS {
        let (changes, missing) = rehearse(batch, &transaction.known);
        let locks: BTreeSet<Lock> = match &transaction.held {
            Some(held) => &batch.locks() - held,
            None => batch.locks(),
        };
        if batch.len() == 0 || (missing.is_empty() && locks.is_empty()) {
            return transaction.end(&changes, &batch.topics());
        }
        drop(changes);
        transaction.learn(batch, locks, missing)?;
    }
    Err(StoreError::new("an operation never stopped asking for rows"))
}

struct Transaction<'a> {
    database: &'a Database,
    lease: Lease,
    /// `None` until it has begun.
    held: Option<BTreeSet<Lock>>,
    known: Known,
}

impl Transaction<'_> {
    /// Takes `locks`, then fetches what is `missing`, in one round trip.
    fn learn(&mut self, batch: &mut Batch<'_>, locks: BTreeSet<Lock>, mut missing: Missing) -> Result<()> {
        let (lease, is_first) = (&self.lease, self.held.is_none());
        if is_first {
            let accounts = batch.jobs().filter_map(|job| job.claim.account);
            accounts.for_each(|account| missing.rows.add(Run::row(Table::Accounts, account.as_bytes()), 1));
        }
        if !locks.is_empty() {
            // Their last holders may have changed what was read without them.
            self.known.rows.expire(&mut missing.rows);
        }
        let may_wait = is_first && batch.jobs().map(|job| job.lane).collect::<BTreeSet<Lock>>().len() == 1;
        let names: Vec<i64> = locks.iter().map(|lock| lock.0).collect();
        let statements = [if may_wait { LOCK } else { TRY_LOCK }, pages::FETCH, cursors::DRAW];
        let [lock, fetch, draw] = self.database.wait(lease.prepare(statements))?;
        let patience = if batch.is_large() { self.database.patience_for_large() } else { String::new() };
        let begin = format!("{BEGIN}; {}; {patience}", if may_wait { WAIT_BRIEFLY[0] } else { "" });
        let learnt = self.database.wait(async {
            let begin = OptionFuture::from(is_first.then(|| lease.batch_execute(&begin)));
            let lock = OptionFuture::from(
                (!names.is_empty()).then_some(async { lease.query(&lock, &[&names]).await }),
            );
            let waited = OptionFuture::from(may_wait.then(|| lease.batch_execute(WAIT_BRIEFLY[1])));
            let rows = missing.rows.take(MAX_RUNS).fetch(lease, &fetch);
            let draw = OptionFuture::from(missing.cursors.map(|count| cursors::draw(lease, &draw, count)));
            let (begun, taken, _, rows, drawn) = tokio::join!(biased; begin, lock, waited, rows, draw);
            begun.transpose()?;
            match taken.transpose() {
                Err(fault) if fault.code() == Some(&SqlState::LOCK_NOT_AVAILABLE) => Ok(None),
                taken => Ok(Some((taken?.unwrap_or_default(), rows?, drawn.transpose()?))),
            }
        })?;
        let Some((taken, rows, drawn)) = learnt else {
            batch.defer(&locks);
            return self.database.wait(async { Ok(lease.batch_execute("ROLLBACK").await?) });
        };
        self.known.rows.add_all(rows);
        while !missing.rows.is_empty() {
            self.known.rows.add_all(self.database.wait(missing.rows.take(MAX_RUNS).fetch(lease, &fetch))?);
        }
        if let Some((last, cursors)) = drawn {
            self.known.last_cursor = Some(last);
            self.known.cursors.extend(cursors);
        }
        let taken: BTreeSet<Lock> =
            taken.iter().map(|row| row.try_get(0).map(Lock)).collect::<Result<_, _>>()?;
        self.held.get_or_insert_default().extend(&locks - &taken);
        if !taken.is_empty() {
            batch.defer(&taken);
        }
        Ok(())
    }

    /// Sends the changes, the commit and the news of it in one round trip.
    fn end(self, changes: &Changes, topics: &[Topic]) -> Result<()> {
        let (database, lease) = (self.database, &self.lease);
        if self.held.is_some() {
            let [write, notify] = database.wait(lease.prepare([WRITE, news::NOTIFY]))?;
            let mut slices = changes.slices(MAX_WRITE_COST);
            let last = slices.pop().unwrap_or_default();
            slices.iter().try_for_each(|slice| database.wait(self.send(&write, slice)))?;
            // Readers may have seen the sequence move. Only a commit keeps a crash from moving it back.
            let end = if last.is_empty() && self.known.cursors.is_empty() { "ROLLBACK" } else { "COMMIT" };
            let is_told = database.wait(async {
                let announce = news::announce(database, lease, &notify, topics);
                let (sent, ended, is_told) =
                    tokio::join!(biased; self.send(&write, &last), lease.batch_execute(end), announce);
                sent.and(Ok(ended?)).map(|()| is_told)
            });
            // Even a commit that seems to have failed may have been kept.
            database.owes_news.fetch_or(!matches!(is_told, Ok(true)), Ordering::Relaxed);
            is_told?;
        }
        self.lease.release();
        Ok(())
    }

    async fn send(&self, write: &Statement, changes: &[Change<'_>]) -> Result<()> {
        let [mut deleted, mut keys]: [Vec<Vec<u8>>; 2] = Default::default();
        let mut values: Vec<&[u8]> = Vec::new();
        for (table, key, value) in changes {
            if value.is_some() { &mut keys } else { &mut deleted }.push(full_key(*table, key));
            values.extend(value);
        }
        if !changes.is_empty() {
            self.lease.execute(write, &[&deleted, &keys, &values]).await?;
        }
        Ok(())
    }
}
