//! Finding and removing rows that have expired. Nothing relies on it for refusing them.

use std::collections::HashMap;

use keystead_protocol::{GrantId, PublicKey, Timestamp};
use keystead_store::{Span, StoreError, Table};

use crate::{
    error::{Error, Result},
    grants, nonces,
    records::{Account, GrantRecord, Invite, Lock, Purge, Record, Revocation, Session},
    tx::{Tx, key, leading_key},
};

/// The tables whose rows expire.
pub const TABLES: [Table; 6] =
    [Table::Nonces, Table::Grants, Table::Sessions, Table::Revocations, Table::Locks, Table::Invites];

/// The most rows that one step looks at.
const STEP: usize = 2_000;

fn is_expired(table: Table, value: &[u8], now: Timestamp) -> Result<bool, StoreError> {
    Ok(match table {
        Table::Nonces => true,
        Table::Grants => GrantRecord::decode(value)?.expires_at <= now,
        Table::Sessions => Session::decode(value)?.expires_at <= now,
        Table::Revocations => Revocation::decode(value)?.keep_until <= now,
        Table::Locks => !Lock::decode(value)?.is_live(now),
        Table::Invites => Invite::decode(value)?.expires_at <= now,
        _ => false,
    })
}

/// Keys of rows, by the account that they belong to.
pub type Expired = HashMap<Option<PublicKey>, Vec<Vec<u8>>>;

/// Looks at the rows after the key `after`. Returns the expired ones' keys, and moves `after` on, to
/// `None` at the table's end.
pub fn find(tx: &Tx<'_>, table: Table, after: &mut Option<Vec<u8>>) -> Result<Expired> {
    let span = if table == Table::Nonces { nonces::stale(tx.now) } else { Span::prefix(&[]) };
    let (mut expired, mut seen) = (Expired::new(), 0);
    tx.scan(table, &span.after(after.take()), STEP, |key, value| {
        seen += 1;
        *after = (seen == STEP).then(|| key.to_vec());
        if is_expired(table, value, tx.now)? {
            let owner = match table {
                Table::Sessions => Some(Session::decode(value)?.owner),
                _ => table.is_by_account().then(|| leading_key(key)).transpose()?,
            };
            expired.entry(owner).or_default().push(key.to_vec());
        }
        Ok(true)
    })?;
    Ok(expired)
}

/// Removes those of the rows from [`find`] that are still expired.
pub fn remove(tx: &mut Tx<'_>, table: Table, keys: &[Vec<u8>]) -> Result<()> {
    for key in keys {
        let Some(value) = tx.store.get(table, key)? else { continue };
        if !is_expired(table, &value, tx.now)? {
            continue;
        }
        match table {
            Table::Grants => grants::end(tx, &GrantRecord::decode(&value)?)?,
            Table::Revocations => {
                match Account::change(tx, &leading_key(key)?, |account| {
                    account.revocations = account.revocations.saturating_sub(1)
                }) {
                    Ok(()) | Err(Error::UnknownAccount) => {}
                    Err(fault) => return Err(fault),
                }
            }
            _ => {}
        }
        tx.store.set(table, key.clone(), None)?;
    }
    Ok(())
}

/// Some of the deleted accounts whose rows are still being removed.
pub fn unfinished_purges(tx: &Tx<'_>) -> Result<Vec<PublicKey>> {
    tx.rows::<Purge>(&Span::prefix(&[]), 100)?.iter().map(|(user, _)| leading_key(user)).collect()
}

/// Saves the notes of when each of `owner`'s grants was last used.
pub fn save_last_active(tx: &mut Tx<'_>, owner: &PublicKey, notes: &[(GrantId, Timestamp)]) -> Result<()> {
    for (id, at) in notes {
        if let Some(mut grant) = tx.get::<GrantRecord>(&key(owner, id.as_str()))? {
            grant.last_active_at = grant.last_active_at.max(*at);
            tx.put(grant.key(), &grant)?;
        }
    }
    Ok(())
}
