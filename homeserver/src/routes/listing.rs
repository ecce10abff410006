//! `GET` of a folder: JSON for those who ask for it, else Pubky's lines.

use axum::{
    http::{HeaderValue, header, request::Parts},
    response::{IntoResponse, Response},
};
use keystead_protocol::{
    PublicKey,
    api::{Entry, Page},
};

use super::{
    conditions,
    extract::{Json, Query, uncached},
};
use crate::{
    app::App,
    error::{Error, Result},
    rules::{
        access::{Address, Credential},
        listing::{self, Listing},
    },
    store::{Record, Tx, records::FileRecord},
};

pub(super) fn get(app: &App, credential: &Credential, folder: &Address, parts: &Parts) -> Result<Response> {
    let query = Query::of(&parts.uri);
    let as_json = conditions::text(&parts.headers, &header::ACCEPT)
        .is_some_and(|accept| accept.starts_with("application/json"));
    let listing = Listing {
        after: query.text("cursor").map(|cursor| parse_cursor(&cursor, &folder.owner)).transpose()?,
        limit: if as_json { query.limit()? } else { query.lenient_limit() },
        reverse: query.flag("reverse")?,
        shallow: query.flag("shallow")?,
    };
    let mut response = app.store.read(|tx| {
        if as_json { json(tx, credential, folder, &listing) } else { lines(tx, credential, folder, &listing) }
    })?;
    response.headers_mut().insert(header::VARY, HeaderValue::from_static("Accept, Authorization, Cookie"));
    Ok(response)
}

/// Reads `pubky://owner/path`, `owner/path` or `/path`.
pub(crate) fn parse_cursor(cursor: &str, owner: &PublicKey) -> Result<String> {
    let cursor = cursor.strip_prefix("pubky://").unwrap_or(cursor);
    match cursor.find('/').map(|slash| cursor.split_at(slash)) {
        Some((named, path)) if named.is_empty() || named.parse().as_ref() == Ok(owner) => Ok(path.to_owned()),
        _ => {
            Err(Error::malformed("cursor: expected an entry of this account, such as pubky://KEY/pub/a.txt"))
        }
    }
}

fn json(tx: &Tx<'_>, credential: &Credential, folder: &Address, listing: &Listing) -> Result<Response> {
    let mut items: Vec<Entry> = Vec::new();
    let more = listing::list(tx, credential, folder, listing, |path, file| {
        let mut entry = Entry::new(path.parse()?);
        if let Some(file) = file.map(FileRecord::decode).transpose()? {
            (entry.size, entry.etag, entry.modified_at) =
                (Some(file.size), Some(file.hash.etag()), Some(file.modified_at));
        }
        items.push(entry);
        Ok(())
    })?;
    let next = items.last().filter(|_| more).map(|last| format!("pubky://{}{}", folder.owner, last.path));
    Ok(Json(Page::new(items, next)).into_response())
}

fn lines(tx: &Tx<'_>, credential: &Credential, folder: &Address, listing: &Listing) -> Result<Response> {
    let origin = format!("pubky://{}", folder.owner);
    let mut text = String::with_capacity(100 * listing.limit);
    listing::list(tx, credential, folder, listing, |path, _| {
        text.extend([&origin, path, "\n"]);
        Ok(())
    })?;
    // An empty page of a folder that holds something is not a missing folder.
    let probe = Listing { after: None, limit: 0, reverse: false, shallow: false };
    if text.pop().is_none() && !listing::list(tx, credential, folder, &probe, |_, _| Ok(()))? {
        return Err(Error::NotFound("folder"));
    }
    Ok(uncached("text/plain; charset=utf-8", text))
}
