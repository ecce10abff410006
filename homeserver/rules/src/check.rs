//! Cross-checks all rows of one snapshot. Memory grows with the number of accounts only.

use std::{collections::BTreeMap, num::Wrapping};

use keystead_protocol::{Digest, PublicKey, text};
use keystead_store::{Head, Table};
use serde::{Deserialize, Serialize};

use crate::{
    error::Result,
    events,
    files::ENTRY_OVERHEAD,
    operator::walk_all,
    pubky,
    records::{
        Account, ActivityRecord, BlobRecord, Body, Copies, Counter, Device, EventRecord, FeedRecord,
        FileRecord, FolderRecord, GrantRecord, Invite, Lock, Member, Purge, Record, Revocation, Session,
        Tally,
    },
    tx::{Tx, key, leading_key, trailing_number, unowned},
};

/// The most faults that a report spells out.
pub const MAX_LISTED: usize = 100;

#[derive(Default, Serialize, Deserialize)]
pub struct Report {
    pub rows: u64,
    pub files: u64,
    pub blobs: u64,
    pub fault_count: u64,
    pub faults: Vec<String>,
}

impl Report {
    pub fn fault(&mut self, fault: String) {
        self.fault_count += 1;
        if self.faults.len() < MAX_LISTED {
            self.faults.push(fault);
        }
    }

    fn require(&mut self, holds: bool, fault: impl FnOnce() -> String) {
        if !holds {
            self.fault(fault());
        }
    }
}

/// The address of the file with this key, in the form that `takedown` takes.
pub fn file_name(key: &[u8]) -> Result<String> {
    Ok(format!("pubky://{}{}", leading_key(key)?, String::from_utf8_lossy(unowned(key))))
}

/// Checks everything but the content of blobs.
pub fn rows(tx: &Tx<'_>, head: Head) -> Result<Report> {
    let mut checker = Checker {
        tx,
        head: head.last,
        report: Report::default(),
        found: BTreeMap::new(),
        body_balance: Wrapping(0),
        feed_balance: 0,
    };
    walk_all(tx, head, |table, rows| {
        tx.store.prefetch(rows.iter().filter_map(|(key, value)| named_row(table, key, value)))?;
        for (key, value) in rows {
            checker.report.rows += 1;
            if let Err(fault) = checker.row(table, key, value) {
                checker.report.fault(format!("{} {}: {fault}", table.name(), text::to_base64url(key)));
            }
        }
        Ok(())
    })?;
    checker.finish()
}

/// The other row that checking this one will read.
fn named_row(table: Table, row_key: &[u8], value: &[u8]) -> Option<(Table, Vec<u8>)> {
    Some(match table {
        Table::Grants => (Table::Revocations, row_key.to_vec()),
        Table::Sessions => {
            Session::decode(value).map(|it| (Table::Grants, key(&it.owner, it.grant.as_str()))).ok()?
        }
        Table::Files => match FileRecord::decode(value).ok()?.body {
            body @ Body::Inline(_) => (Table::Bodies, body.key()),
            body @ Body::Blob(_) => (Table::Blobs, body.key()),
        },
        Table::Events => {
            let is_public = EventRecord::decode(value).ok()?.path.is_public();
            (Table::Feed, events::feed_key(is_public, trailing_number(row_key).ok()?))
        }
        _ => return None,
    })
}

struct Checker<'a, 'b> {
    tx: &'a Tx<'b>,
    head: u64,
    report: Report,
    /// For each owner of a row, the counters as the rows add up.
    found: BTreeMap<PublicKey, Account>,
    /// Each entry adds its body's [`weight`], and each body takes it off once for each entry that it
    /// counts. So the sum is zero when the counts are right, and needs no table of all bodies.
    body_balance: Wrapping<u128>,
    feed_balance: i64,
}

fn weight(body_key: &[u8]) -> Wrapping<u128> {
    Wrapping(Digest::of(body_key).as_bytes()[..16].iter().fold(0, |sum, byte| sum << 8 | u128::from(*byte)))
}

impl Checker<'_, '_> {
    fn owner(&mut self, key: &[u8]) -> Result<&mut Account> {
        Ok(self.found.entry(leading_key(key)?).or_default())
    }

    fn row(&mut self, table: Table, key: &[u8], value: &[u8]) -> Result<()> {
        match table {
            Table::Counters => Counter::decode(value).map(drop)?,
            Table::Invites => Invite::decode(value).map(drop)?,
            Table::Devices => Device::decode(value).map(drop)?,
            Table::Purges | Table::Nonces => {}
            Table::Accounts => self.owner(key).map(drop)?,
            Table::Activity => self.owner(key).and(Ok(ActivityRecord::decode(value)?)).map(drop)?,
            Table::Locks => self.owner(key).and(Ok(Lock::decode(value)?)).map(drop)?,
            Table::Revocations => Revocation::decode(value).map(drop)?,
            Table::Members => {
                self.owner(key)?.members += 1;
                Member::decode(value)?;
            }
            Table::Grants => {
                self.owner(key)?.grants += 1;
                let grant = GrantRecord::decode(value)?;
                let is_sound = grant.key() == key && self.tx.get::<Revocation>(key)?.is_none();
                self.report.require(is_sound, || {
                    format!("grant {} of {} is misfiled, or both live and revoked", grant.id, grant.owner)
                });
            }
            Table::Sessions => self.session(key, Session::decode(value)?)?,
            Table::Files => self.file(key, FileRecord::decode(value)?)?,
            Table::Folders => {
                let found = self.owner(key)?;
                found.used_bytes = found.used_bytes.saturating_add(ENTRY_OVERHEAD);
                FolderRecord::decode(value)?;
            }
            Table::Bodies | Table::Blobs => self.body_balance -= weight(key),
            Table::Copies => self.body_balance -= weight(key) * Wrapping(Copies::decode(value)?.0.into()),
            Table::Events => self.event(key, EventRecord::decode(value)?)?,
            Table::Feed => self.feed_balance -= 1,
            Table::Pkarr => {
                self.owner(key)?;
                let user = leading_key(key)?;
                let is_signed = pubky::verified(key, value).is_some();
                self.report.require(is_signed, || format!("the pkarr record of {user} is damaged"));
            }
        }
        Ok(())
    }

    fn session(&mut self, secret: &[u8], session: Session) -> Result<()> {
        let grant = self.tx.get::<GrantRecord>(&key(&session.owner, session.grant.as_str()))?;
        let is_known = grant.is_some_and(|grant| grant.sessions.iter().any(|own| own.as_bytes() == secret));
        self.report.require(is_known, || format!("a session of {} has no grant", session.owner));
        Ok(())
    }

    fn file(&mut self, key: &[u8], file: FileRecord) -> Result<()> {
        let found = self.owner(key)?;
        found.files += 1;
        found.used_bytes = found.used_bytes.saturating_add(file.cost());
        self.report.files += 1;
        self.body_balance += weight(&file.body.key());
        let body = match file.body {
            Body::Inline(_) => (self.tx.store.get(Table::Bodies, &file.body.key())?)
                .map(|bytes| (bytes.len() as u64, Digest::of(&bytes))),
            Body::Blob(id) => self.tx.get::<BlobRecord>(&id.0)?.map(|blob| (blob.size, blob.hash)),
        };
        if body != Some((file.size, file.hash)) {
            self.report.fault(format!("{}: its content is missing or damaged", file_name(key)?));
        }
        Ok(())
    }

    fn event(&mut self, key: &[u8], event: EventRecord) -> Result<()> {
        self.owner(key)?.events += 1;
        self.feed_balance += 1;
        let (owner, cursor) = (leading_key(key)?, trailing_number(key)?);
        let listed = self.tx.get::<FeedRecord>(&events::feed_key(event.path.is_public(), cursor))?;
        let is_sound = cursor <= self.head && listed.is_some_and(|FeedRecord(listed)| listed == owner);
        self.report.require(is_sound, || format!("event {cursor} of {owner} is not in the server's feed"));
        Ok(())
    }

    fn finish(self) -> Result<Report> {
        let Self { tx, mut report, .. } = self;
        report.require(self.body_balance.0 == 0, || "bodies and the files that name them differ".to_owned());
        report.require(self.feed_balance == 0, || "the feed and the accounts' logs differ".to_owned());
        for (user, found) in self.found {
            let Ok(Some(account)) = tx.get::<Account>(user.as_bytes()) else {
                let is_being_deleted = tx.get::<Purge>(user.as_bytes())?.is_some();
                report.require(is_being_deleted, || format!("the account of {user} is missing or damaged"));
                continue;
            };
            let counts = |tally: &Tally| {
                let rings = tally.activity.iter().map(|ring| (ring.name, ring.rows));
                (tally.devices, tally.visits, rings.collect::<Vec<_>>())
            };
            let is_right =
                |tally: &Tally| Tally::count(tx, &user).is_ok_and(|found| counts(&found) == counts(tally));
            report.require(account.tally.as_ref().is_none_or(is_right), || {
                format!("{user} miscounts its devices, visits or activity")
            });
            for (what, counted, found) in [
                ("files", account.files, found.files),
                ("bytes", account.used_bytes, found.used_bytes),
                ("grants", account.grants, found.grants),
                ("members", account.members, found.members),
                ("events", account.events, found.events),
            ] {
                report
                    .require(counted == found, || format!("{user} counts {counted} {what} but has {found}"));
            }
        }
        Ok(report)
    }
}
