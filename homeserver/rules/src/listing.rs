//! Listing a folder, in byte order of the whole path.

use keystead_protocol::Action;
use keystead_store::{Span, StoreError, Table};

use crate::{
    access::{Address, Credential, permit},
    error::Result,
    tx::{Tx, key, unowned},
};

#[derive(Clone, Debug)]
pub struct Listing {
    /// The path to go on after. It need not exist.
    pub after: Option<String>,
    pub limit: usize,
    pub reverse: bool,
    /// Whether each subfolder is one entry.
    pub shallow: bool,
}

pub(crate) fn path_of(key: &[u8]) -> Result<&str> {
    Ok(str::from_utf8(unowned(key)).map_err(|_| StoreError::new("a stored path is damaged"))?)
}

/// Shows each entry's path, and for a file its encoded `FileRecord`. Returns whether more follow.
///
/// A subfolder costs one seek however much it holds.
pub fn list(
    tx: &Tx<'_>,
    credential: &Credential,
    folder: &Address,
    listing: &Listing,
    mut show: impl FnMut(&str, Option<&[u8]>) -> Result<()>,
) -> Result<bool> {
    permit(tx, credential, folder, Action::Read)?;
    let subfolder = |path: &str| -> Option<String> {
        let rest = path.strip_prefix(folder.path.as_str()).filter(|_| listing.shallow)?;
        Some(format!("{}{}", folder.path, &rest[..=rest.find('/')?]))
    };
    let mut span = Span::prefix(&folder.key()).reversed(listing.reverse);
    if let Some(after) = &listing.after {
        span = match subfolder(after) {
            // Going backwards from inside a subfolder, that subfolder's own entry is still to come.
            Some(inside) if listing.reverse && inside != *after => {
                span.up_to_prefix(&key(&folder.owner, inside))
            }
            Some(inside) => span.after_prefix(&key(&folder.owner, inside)),
            None => span.after(Some(key(&folder.owner, after))),
        };
    }
    let (mut left, mut more) = (listing.limit, false);
    loop {
        let mut skip: Option<String> = None;
        tx.scan(Table::Files, &span, left + 1, |key, value| {
            more = left == 0;
            if !more {
                left -= 1;
                let path = path_of(key)?;
                skip = subfolder(path);
                show(skip.as_deref().unwrap_or(path), skip.is_none().then_some(value))?;
            }
            Ok(!more && skip.is_none())
        })?;
        match skip {
            Some(subfolder) => span = span.after_prefix(&key(&folder.owner, subfolder)),
            None => return Ok(more),
        }
    }
}
