//! `GET` and `HEAD` of a folder: JSON for those who ask for it, else Pubky's lines.

use axum::{
    body::Body,
    http::{HeaderValue, StatusCode, header, request::Parts},
    response::{IntoResponse, Response},
};
use keystead_protocol::{
    PublicKey,
    api::{Entry, Page},
};
use keystead_rules::{
    Error, Result, Tx,
    access::{Address, Credential},
    conditions::Tags,
    listing::{self, Listing, Node},
};

use super::{
    app::App,
    conditions,
    extract::{Json, Query, uncached},
    meter::Meter,
    problem::Reply,
};

/// Turns one page of a folder's files and subfolders into a reply.
pub(crate) type View<'a> = &'a (dyn Fn(Page<Entry>) -> Response + Sync);

pub(super) async fn get(
    app: &App,
    credential: &Credential,
    folder: &Address,
    parts: &Parts,
    meter: &Meter,
    view: Option<View<'_>>,
) -> Reply {
    let query = Query::of(&parts.uri);
    let as_json = conditions::text(&parts.headers, &header::ACCEPT).is_some_and(|accept| {
        accept.get(..16).is_some_and(|first| first.eq_ignore_ascii_case("application/json"))
    });
    let shallow = view.is_some() || query.flag("shallow")?;
    let folders = view.is_some() || query.flag("folders")?;
    let view = view.or(as_json.then_some(&|page| Json(page).into_response()));
    let listing = Listing {
        after: query.text("cursor").map(|cursor| parse_cursor(&cursor, &folder.owner)).transpose()?,
        limit: if view.is_some() { query.limit()? } else { query.lenient_limit() },
        reverse: query.flag("reverse")?,
        shallow,
        folders,
    };
    let show = |tx: &Tx<'_>| match view {
        Some(view) => entries(tx, credential, folder, &listing).map(view),
        None => lines(tx, credential, folder, &listing),
    };
    let mut response = app.store.read_list(&meter.caller, show).await?;
    // A listing has no entity tag and no date, so only `*` can match it.
    let asked = conditions::for_read(&parts.headers);
    if matches!(asked.if_match, Some(Tags::Listed(_))) {
        return Err(Error::PreconditionFailed.into());
    }
    if matches!(asked.if_none_match, Some(Tags::Any)) {
        (*response.status_mut(), *response.body_mut()) = (StatusCode::NOT_MODIFIED, Body::empty());
    }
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

fn entries(tx: &Tx<'_>, credential: &Credential, folder: &Address, listing: &Listing) -> Result<Page<Entry>> {
    let mut items: Vec<Entry> = Vec::new();
    let more = listing::list(tx, credential, folder, listing, |path, row| {
        let mut entry = Entry::new(path.parse()?);
        if let Node::File(file) = Node::decode(path, row)? {
            (entry.size, entry.etag) = (Some(file.size), Some(file.hash.etag()));
            (entry.modified_at, entry.mtime) = (Some(file.modified_at), file.mtime);
        }
        items.push(entry);
        Ok(())
    })?;
    let next = items.last().filter(|_| more).map(|last| format!("pubky://{}{}", folder.owner, last.path));
    Ok(Page::new(items, next))
}

fn lines(tx: &Tx<'_>, credential: &Credential, folder: &Address, listing: &Listing) -> Result<Response> {
    let origin = format!("pubky://{}", folder.owner);
    let mut text = String::with_capacity(100 * listing.limit);
    listing::list(tx, credential, folder, listing, |path, _| {
        text.extend([&origin, path, "\n"]);
        Ok(())
    })?;
    // An empty page of a folder that holds something is not a missing folder.
    let probe = Listing { folders: listing.folders, ..Listing::default() };
    if text.pop().is_none() && !listing::list(tx, credential, folder, &probe, |_, _| Ok(()))? {
        return Err(Error::NotFound("folder"));
    }
    Ok(uncached("text/plain; charset=utf-8", text))
}
