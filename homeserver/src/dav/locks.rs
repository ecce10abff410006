//! `LOCK` and `UNLOCK`.

use std::fmt::Write;

use axum::{body::Body, http::StatusCode};
use bytes::Bytes;
use keystead_edge::CONDITIONS;
use keystead_protocol::Action;
use keystead_rules::{
    Error, Result,
    access::{Address, Writer},
    locks::{self, ActiveLock, NewLock},
    records::LockDetails,
    tree,
};

use super::{
    Call,
    mount::Mount,
    xml::{self, PROLOG, push_text},
};
use crate::http::{
    self, Reply,
    conditions::lock_hash,
    extract::header_value,
    locks::{LOCK_TOKEN, life, new_token},
    upload,
};

/// An editor holds its lock while a file is open. Finder asks for the first, and Windows for the second.
const DEFAULT_SECS: u64 = 600;
const MAX_SECS: u64 = 3600;

/// Stored with the lock, outside the quota.
const MAX_OWNER_BYTES: usize = 512;

/// The address of what has the request's name, or else of the file that would.
fn target(call: &Call) -> Result<Address> {
    Ok(call.find(Action::Write)?.map_or_else(|| call.address.clone(), |found| found.address))
}

/// Takes a lock or, with no body, refreshes the one that `If` names.
pub(super) async fn lock(call: &Call, body: Body) -> Reply {
    let (store, address) = (&call.app.store, target(call)?);
    let Writer { credential, claim } = call.writer(&address)?;
    let (body, life) = (xml::text_of(body).await?, life(&call.parts.headers, DEFAULT_SECS, MAX_SECS));
    if body.is_empty() {
        let conditions = call.conditions(&["if"])?;
        if conditions.states.is_empty() {
            return Err(Error::malformed("LOCK needs a lockinfo body, or the lock to refresh in If").into());
        }
        let lock = store.write(claim, move |tx| locks::refresh(tx, &credential, &address, &conditions, life));
        return Ok(xml::reply(StatusCode::OK, describe(&lock.await?, &call.mount)));
    }
    call.depth()?;
    let (token, conditions) = (new_token(), call.conditions(&CONDITIONS)?);
    let details = Some(LockDetails { token: token.clone(), owner: owner_in(&body)? });
    let (new, empty) = (NewLock { token: lock_hash(&token), life, details }, upload::inline(Bytes::new()));
    let (lock, is_new) = store
        .write(claim, move |tx| tree::lock(tx, &credential, &address, &conditions, &new, &empty))
        .await?;
    let status = if is_new { StatusCode::CREATED } else { StatusCode::OK };
    let mut response = xml::reply(status, describe(&lock, &call.mount));
    response.headers_mut().insert(LOCK_TOKEN, header_value(format!("<{token}>")));
    Ok(response)
}

pub(super) async fn unlock(call: &Call) -> Reply {
    let address = target(call)?;
    let writer = call.writer(&address)?;
    // Some clients repeat the token in `If`, where it can add nothing to `Lock-Token`.
    call.conditions(&["if"])?;
    http::locks::unlock(&call.app, writer, address, &call.parts).await
}

/// Reads a request for an exclusive write lock, and gives its owner's text.
pub(super) fn owner_in(body: &str) -> Result<String> {
    xml::parse(body, "lockinfo", |root| {
        let asks =
            |group: &str, name: &str| xml::child(root, group).and_then(|it| xml::child(it, name)).is_some();
        if !asks("lockscope", "exclusive") || !asks("locktype", "write") {
            return Err(Error::malformed("only exclusive write locks exist"));
        }
        match xml::child(root, "owner").map(xml::content).unwrap_or_default() {
            owner if owner.len() <= MAX_OWNER_BYTES => Ok(owner),
            _ => Err(Error::malformed(format!("the lock's owner is longer than {MAX_OWNER_BYTES} bytes"))),
        }
    })
}

fn describe(lock: &ActiveLock, mount: &Mount) -> String {
    let mut out = [PROLOG, "<D:prop xmlns:D=\"DAV:\"><D:lockdiscovery>"].concat();
    push_active_lock(&mut out, lock, mount);
    out + "</D:lockdiscovery></D:prop>\n"
}

/// A folder's lock covers all below it, whatever depth was asked for, and says so.
pub(super) fn push_active_lock(out: &mut String, lock: &ActiveLock, mount: &Mount) {
    let depth = if lock.root.is_folder() { "infinity" } else { "0" };
    out.push_str(
        "<D:activelock><D:locktype><D:write/></D:locktype><D:lockscope><D:exclusive/></D:lockscope>",
    );
    write!(out, "<D:depth>{depth}</D:depth><D:timeout>Second-{}</D:timeout>", lock.time_left.as_secs()).ok();
    if let Some(LockDetails { token, owner }) = &lock.details {
        out.push_str("<D:owner>");
        push_text(out, owner);
        out.extend(["</D:owner><D:locktoken><D:href>", token, "</D:href></D:locktoken>"]);
    }
    out.push_str("<D:lockroot><D:href>");
    mount.push_href(out, &lock.root);
    out.push_str("</D:href></D:lockroot></D:activelock>");
}
