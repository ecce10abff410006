//! What one operation sees and does, in records and not bytes.

use keystead_protocol::{PublicKey, Timestamp};
use keystead_store::{Span, StoreError, Table};

use crate::{error::Result, last_active::LastActive, records::Record};

/// The server's limits on each account.
#[derive(Clone, Copy, Debug)]
pub struct Limits {
    /// Storage, for an account that has no quota of its own.
    pub quota: u64,
    pub max_grants: u64,
    pub max_events: u64,
}

/// The key of something that belongs to `owner`. The fixed-length prefix keeps accounts apart.
pub(crate) fn key(owner: &PublicKey, rest: impl AsRef<[u8]>) -> Vec<u8> {
    [owner.as_bytes(), rest.as_ref()].concat()
}

/// A key less its leading owner.
pub(crate) fn unowned(key: &[u8]) -> &[u8] {
    key.get(32..).unwrap_or_default()
}

/// The public key that `bytes` start with.
pub fn leading_key(bytes: &[u8]) -> Result<PublicKey> {
    Ok(PublicKey::from_bytes(*bytes.first_chunk().ok_or_else(damaged_key)?))
}

/// The number that `key` ends with.
pub(crate) fn trailing_number(key: &[u8]) -> Result<u64> {
    Ok(u64::from_be_bytes(*key.last_chunk().ok_or_else(damaged_key)?))
}

fn damaged_key() -> StoreError {
    StoreError::new("a stored key is damaged")
}

/// One operation's state of the store, at one instant. A read gets it by shared reference.
///
/// Gets see the operation's own changes; scans see the state from before it.
pub struct Tx<'a> {
    pub now: Timestamp,
    pub limits: Limits,
    pub(crate) last_active: &'a LastActive,
    pub(crate) store: keystead_store::Tx<'a>,
}

impl Tx<'_> {
    pub fn get<R: Record>(&self, key: &[u8]) -> Result<Option<R>> {
        Ok(self.store.get(R::TABLE, key)?.map(|bytes| R::decode(&bytes)).transpose()?)
    }

    /// Whether there is such a row, without the cost of decoding it.
    pub(crate) fn has<R: Record>(&self, key: &[u8]) -> Result<bool> {
        Ok(self.store.get(R::TABLE, key)?.is_some())
    }

    /// The first `limit` rows of `span`, with their keys.
    pub(crate) fn rows<R: Record>(&self, span: &Span, limit: usize) -> Result<Vec<(Vec<u8>, R)>> {
        let mut rows = Vec::new();
        self.scan(R::TABLE, span, limit, |key, value| {
            rows.push((key.to_vec(), R::decode(value)?));
            Ok(true)
        })?;
        Ok(rows)
    }

    /// How many of `owner`'s rows a table has.
    pub(crate) fn count(&self, table: Table, owner: &PublicKey) -> Result<u64> {
        let mut count = 0;
        self.scan(table, &Span::prefix(owner.as_bytes()), usize::MAX, |_, _| {
            count += 1;
            Ok(true)
        })?;
        Ok(count)
    }

    /// Visits at most `limit` rows of `span`, for as long as `visit` returns true.
    pub fn scan(
        &self,
        table: Table,
        span: &Span,
        limit: usize,
        visit: impl FnMut(&[u8], &[u8]) -> Result<bool>,
    ) -> Result<()> {
        self.store.scan(table, span, limit, visit)
    }

    pub(crate) fn put<R: Record>(&mut self, key: impl Into<Vec<u8>>, record: &R) -> Result<()> {
        Ok(self.store.set(R::TABLE, key, Some(postcard::to_stdvec(record).map_err(StoreError::new)?))?)
    }

    pub(crate) fn delete<R: Record>(&mut self, key: impl Into<Vec<u8>>) -> Result<()> {
        Ok(self.store.set(R::TABLE, key, None)?)
    }
}
