//! The homeserver's decisions. Each public function is a whole operation, which the store runs
//! atomically: it checks the caller's authority on the same state that it then reads or changes.

pub(crate) mod access;
pub(crate) mod accounts;
pub(crate) mod activity;
pub(crate) mod check;
pub(crate) mod devices;
pub(crate) mod events;
pub(crate) mod files;
pub(crate) mod folders;
pub(crate) mod grants;
pub(crate) mod invites;
pub(crate) mod listing;
pub(crate) mod locks;
pub(crate) mod members;
pub(crate) mod nonces;
pub(crate) mod operator;
pub(crate) mod pubky;
pub(crate) mod services;
pub(crate) mod sessions;
pub(crate) mod shares;
pub(crate) mod sweep;

use keystead_protocol::{PublicKey, api::Page};

use crate::{
    error::Result,
    store::{Record, Span, StoreError, Tx, key},
};

/// A page ends early once it has read this much, as a grant or member can be tens of KiB.
const PAGE_BYTES: usize = 512 * 1024;

/// Which part of a list a caller wants.
#[derive(Clone, Debug)]
pub(crate) struct Paging {
    /// The `next` of the previous page.
    pub(crate) cursor: Option<String>,
    pub(crate) limit: usize,
}

/// One page of `owner`'s rows in a table. `show` gets each row with its key less the owner.
fn page<R: Record, T, I: IntoIterator<Item = T>>(
    tx: &Tx<'_>,
    owner: &PublicKey,
    paging: &Paging,
    reverse: bool,
    mut show: impl FnMut(&[u8], R) -> Result<I>,
) -> Result<Page<T>> {
    use keystead_protocol::text::{from_base64url, to_base64url};

    let decode =
        |cursor: &str| from_base64url(cursor).ok_or_else(|| crate::error::Error::malformed("invalid cursor"));
    let after = paging.cursor.as_deref().map(decode).transpose()?.map(|rest| key(owner, rest));
    let span = Span::prefix(owner.as_bytes()).reversed(reverse).after(after);
    let (mut items, mut last, mut more, mut bytes) = (Vec::new(), None, false, 0);
    tx.scan(R::TABLE, &span, usize::MAX, |key, value| {
        more = items.len() >= paging.limit || bytes >= PAGE_BYTES;
        if !more {
            bytes += value.len();
            items.extend(show(unowned(key), R::decode(value)?)?);
            last = Some(to_base64url(unowned(key)));
        }
        Ok(!more)
    })?;
    Ok(Page::new(items, last.filter(|_| more)))
}

/// A key less its leading owner.
pub(crate) fn unowned(key: &[u8]) -> &[u8] {
    key.get(32..).unwrap_or_default()
}

/// The public key that `bytes` start with.
pub(crate) fn leading_key(bytes: &[u8]) -> Result<PublicKey> {
    Ok(PublicKey::from_bytes(*bytes.first_chunk().ok_or_else(damaged_key)?))
}

/// The number that `key` ends with.
pub(crate) fn trailing_number(key: &[u8]) -> Result<u64> {
    Ok(u64::from_be_bytes(*key.last_chunk().ok_or_else(damaged_key)?))
}

fn damaged_key() -> StoreError {
    StoreError::new("a stored key is damaged")
}
