//! Listing a folder, in byte order of the whole path.

use keystead_protocol::Action;
use keystead_store::{Span, StoreError, Table};

use crate::{
    access::{Address, Credential, permit},
    error::Result,
    records::{FileRecord, FolderRecord, Record},
    tx::{Tx, key, unowned},
};

#[derive(Clone, Debug, Default)]
pub struct Listing {
    /// The path to go on after. It need not exist.
    pub after: Option<String>,
    pub limit: usize,
    pub reverse: bool,
    /// Whether each subfolder is one entry.
    pub shallow: bool,
    /// Whether the folders that were made are listed too. Unless it is shallow, that includes the listed one.
    pub folders: bool,
}

/// What is at a path.
#[derive(Clone, Debug)]
pub enum Node {
    File(FileRecord),
    /// With its row, if it was made.
    Folder(Option<FolderRecord>),
}

impl Node {
    /// Reads an entry that [`list`] shows.
    pub fn decode(path: &str, row: Option<&[u8]>) -> Result<Self> {
        Ok(match row {
            Some(row) if !path.ends_with('/') => Self::File(FileRecord::decode(row)?),
            row => Self::Folder(row.map(FolderRecord::decode).transpose()?),
        })
    }

    pub fn file(&self) -> Option<&FileRecord> {
        match self {
            Self::File(file) => Some(file),
            Self::Folder(_) => None,
        }
    }
}

pub(crate) fn path_of(key: &[u8]) -> Result<&str> {
    Ok(str::from_utf8(unowned(key)).map_err(|_| StoreError::new("a stored path is damaged"))?)
}

/// Shows each entry's path, and its encoded row if it has one. Returns whether more follow.
pub fn list(
    tx: &Tx<'_>,
    credential: &Credential,
    folder: &Address,
    listing: &Listing,
    mut show: impl FnMut(&str, Option<&[u8]>) -> Result<()>,
) -> Result<bool> {
    permit(tx, credential, folder, Action::Read)?;
    let mut made: Vec<(String, Option<Vec<u8>>)> = Vec::new();
    if listing.folders {
        // One more tells whether any follow, and another may be the listed folder's own.
        scan(tx, Table::Folders, folder, listing, listing.limit + 2, |path, row| {
            if !listing.shallow || path != folder.path.as_str() {
                made.push((path.to_owned(), row.map(<[u8]>::to_vec)));
            }
            Ok(())
        })?;
    }
    let (mut made, mut count) = (made.into_iter().peekable(), 0);
    let mut offer = |path: &str, row: Option<&[u8]>| {
        count += 1;
        if count <= listing.limit { show(path, row) } else { Ok(()) }
    };
    let more_files = scan(tx, Table::Files, folder, listing, listing.limit, |path, row| {
        let is_earlier = |other: &str| if listing.reverse { other > path } else { other < path };
        while let Some((earlier, row)) = made.next_if(|(other, _)| is_earlier(other)) {
            offer(&earlier, row.as_deref())?;
        }
        let own_row = made.next_if(|(other, _)| other == path).and_then(|(_, row)| row);
        offer(path, row.or(own_row.as_deref()))
    })?;
    made.try_for_each(|(path, row)| offer(&path, row.as_deref()))?;
    Ok(more_files || count > listing.limit)
}

/// Shows the first `limit` entries that one table gives. A subfolder costs at most one seek, however much it holds.
fn scan(
    tx: &Tx<'_>,
    table: Table,
    folder: &Address,
    listing: &Listing,
    limit: usize,
    mut show: impl FnMut(&str, Option<&[u8]>) -> Result<()>,
) -> Result<bool> {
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
    let (mut left, mut more) = (limit, false);
    loop {
        let (mut shown, mut skip): (Option<String>, Option<String>) = (None, None);
        tx.scan(table, &span, left + 1, |key, value| {
            let path = path_of(key)?;
            skip = shown.take().filter(|subfolder| path.starts_with(subfolder));
            more = skip.is_none() && left == 0;
            if skip.is_some() || more {
                return Ok(false);
            }
            (left, shown) = (left - 1, subfolder(path));
            let entry = shown.as_deref().unwrap_or(path);
            show(entry, (entry.len() == path.len()).then_some(value)).map(|()| true)
        })?;
        match skip {
            Some(subfolder) => span = span.after_prefix(&key(&folder.owner, subfolder)),
            None => return Ok(more),
        }
    }
}

/// Whether any file or made folder lies at or below the folder whose key is `folder`.
pub(crate) fn is_in_use(tx: &Tx<'_>, folder: &[u8]) -> Result<bool> {
    let span = Span::prefix(folder);
    Ok(first_key(tx, Table::Files, &span)?.is_some() || first_key(tx, Table::Folders, &span)?.is_some())
}

pub(crate) fn first_key(tx: &Tx<'_>, table: Table, span: &Span) -> Result<Option<Vec<u8>>> {
    let mut first = None;
    tx.scan(table, span, 1, |key, _| Ok(first.replace(key.to_vec()).is_none()))?;
    Ok(first)
}
