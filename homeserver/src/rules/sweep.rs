//! Finding and removing rows that have expired. Nothing relies on it for refusing them.

use keystead_protocol::Timestamp;

use super::{accounts, grants, leading_key, nonces};
use crate::{
    error::{Error, Result},
    store::{
        Record, Span, StoreError, Table, Tx, key,
        records::{GrantRecord, Invite, Lock, Revocation, Session},
    },
};

/// The tables whose rows expire.
pub(crate) const TABLES: [Table; 6] =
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

/// Looks at the rows after the key `after`. Returns the expired ones' keys, and moves `after` on, to
/// `None` at the table's end.
pub(crate) fn find(tx: &Tx<'_>, table: Table, after: &mut Option<Vec<u8>>) -> Result<Vec<Vec<u8>>> {
    let span = if table == Table::Nonces { nonces::stale(tx.now) } else { Span::prefix(&[]) };
    let (mut expired, mut seen) = (Vec::new(), 0);
    tx.scan(table, &span.after(after.take()), STEP, |key, value| {
        seen += 1;
        *after = (seen == STEP).then(|| key.to_vec());
        if is_expired(table, value, tx.now)? {
            expired.push(key.to_vec());
        }
        Ok(true)
    })?;
    Ok(expired)
}

/// Removes those of the rows from [`find`] that are still expired.
pub(crate) fn remove(tx: &mut Tx<'_>, table: Table, keys: Vec<Vec<u8>>) -> Result<()> {
    for key in keys {
        let Some(value) = tx.get_bytes(table, &key)? else { continue };
        if !is_expired(table, &value, tx.now)? {
            continue;
        }
        match table {
            Table::Grants => grants::end(tx, &GrantRecord::decode(&value)?)?,
            Table::Revocations => {
                match accounts::change(tx, &leading_key(&key)?, |account| {
                    account.revocations = account.revocations.saturating_sub(1)
                }) {
                    Ok(()) | Err(Error::UnknownAccount) => {}
                    Err(fault) => return Err(fault),
                }
            }
            _ => {}
        }
        tx.set_bytes(table, key, None);
    }
    Ok(())
}

/// Saves the notes of when each grant was last used.
pub(crate) fn save_last_active(tx: &mut Tx<'_>) -> Result<()> {
    for ((owner, id), at) in tx.last_active().take() {
        if let Some(mut grant) = tx.get::<GrantRecord>(&key(&owner, id.as_str()))? {
            grant.last_active_at = grant.last_active_at.max(at);
            tx.put(grant.key(), &grant)?;
        }
    }
    Ok(())
}
