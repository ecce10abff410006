//! Lists of an account's rows, a page at a time.

use keystead_protocol::{
    PublicKey,
    api::Page,
    text::{from_base64url, to_base64url},
};
use keystead_store::Span;

use crate::{
    error::{Error, Result},
    records::Record,
    tx::{Tx, key, unowned},
};

/// A page ends early once it has read this much, as a grant or member can be tens of KiB.
const PAGE_BYTES: usize = 512 * 1024;

/// Which part of a list a caller wants.
#[derive(Clone, Debug)]
pub struct Paging {
    /// The `next` of the previous page.
    pub cursor: Option<String>,
    pub limit: usize,
}

/// One page of `owner`'s rows in a table. `show` gets each row with its key less the owner.
pub(crate) fn page<R: Record, T, I: IntoIterator<Item = T>>(
    tx: &Tx<'_>,
    owner: &PublicKey,
    paging: &Paging,
    reverse: bool,
    mut show: impl FnMut(&[u8], R) -> Result<I>,
) -> Result<Page<T>> {
    let decode = |cursor: &str| from_base64url(cursor).ok_or_else(|| Error::malformed("invalid cursor"));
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
