//! Loading and changing an account's row, with the counts that spare its operations a scan.

use keystead_protocol::{GrantKind, PublicKey};
use keystead_store::{Span, Table};

use crate::{
    error::{Error, Result},
    records::{Account, ActivityRecord, GrantRecord, Record, Ring, RingName, Tally},
    tx::{Limits, Tx},
};

impl Account {
    pub fn load(tx: &Tx<'_>, user: &PublicKey) -> Result<Self> {
        tx.get(user.as_bytes())?.ok_or(Error::UnknownAccount)
    }

    /// Loads an account that the operator has not disabled.
    pub fn load_enabled(tx: &Tx<'_>, user: &PublicKey) -> Result<Self> {
        Some(Self::load(tx, user)?).filter(|account| !account.disabled).ok_or(Error::AccountDisabled)
    }

    pub(crate) fn require_not_moved(&self) -> Result<()> {
        self.moved_to.clone().map_or(Ok(()), |url| Err(Error::AccountMoved(Box::new(url))))
    }

    pub(crate) fn change<T>(
        tx: &mut Tx<'_>,
        user: &PublicKey,
        edit: impl FnOnce(&mut Self) -> T,
    ) -> Result<T> {
        let mut account = Self::load(tx, user)?;
        let outcome = edit(&mut account);
        tx.put(user.as_bytes(), &account).map(|()| outcome)
    }

    pub fn quota_bytes(&self, limits: Limits) -> u64 {
        self.quota.storage_bytes.unwrap_or(limits.quota)
    }

    /// The tally, which an account of format 1 gets here. Call it before adding a row that it counts.
    pub(crate) fn tally(&mut self, tx: &Tx<'_>, user: &PublicKey) -> Result<&mut Tally> {
        let tally = self.tally.take().map_or_else(|| Tally::count(tx, user), Ok)?;
        Ok(self.tally.insert(tally))
    }
}

impl Tally {
    pub(crate) fn count(tx: &Tx<'_>, user: &PublicKey) -> Result<Self> {
        let rows = Span::prefix(user.as_bytes());
        let mut tally = Self { devices: tx.count(Table::Devices, user)?, ..Self::default() };
        let mut visits: Vec<Vec<u8>> = Vec::new();
        tx.scan(Table::Grants, &rows, usize::MAX, |key, value| {
            visits.extend((GrantRecord::decode(value)?.kind == GrantKind::Member).then(|| key.to_vec()));
            Ok(true)
        })?;
        // The scan still shows those that this operation has ended.
        for key in visits {
            tally.visits += u64::from(tx.has::<GrantRecord>(&key)?);
        }
        for (_, row) in tx.rows::<ActivityRecord>(&rows, usize::MAX)? {
            tally.ring(row.ring()).rows += 1;
        }
        Ok(tally)
    }

    pub(crate) fn ring(&mut self, name: RingName) -> &mut Ring {
        let order = |(kind, is_delegated): RingName| (kind as u8, is_delegated);
        let place = self.activity.binary_search_by_key(&order(name), |ring| order(ring.name));
        let place = place.unwrap_or_else(|place| {
            self.activity.insert(place, Ring { name, rows: 0, dropped: None });
            place
        });
        &mut self.activity[place]
    }
}
