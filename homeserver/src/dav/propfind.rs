//! `PROPFIND`. A folder is read a page at a time, as its reader takes the reply, so memory does not grow with it.

use std::sync::Arc;

use axum::{BoxError, body::Body, http::StatusCode};
use futures_util::{StreamExt, stream};
use keystead_edge::Problem;
use keystead_protocol::{Action, StoragePath};
use keystead_rules::{
    Result, Tx,
    access::authenticate,
    locks,
    tree::{self, Found},
};

use super::{
    Call, Depth,
    properties::{Context, Property, Wanted},
    xml::{self, MULTISTATUS, PROLOG},
};
use crate::http::{Reply, meter::Direction};

/// Entries in one read. With names of usual length that is a short read, which need not wait for its turn.
const PAGE: usize = 256;

struct Propfind {
    call: Call,
    wanted: Wanted,
    found: Found,
    lists_children: bool,
    page_length: usize,
}

/// A piece of the reply and, unless it is the last, the entry that the next one follows.
type Page = (String, Option<StoragePath>);

pub(super) async fn answer(call: Call, body: Body) -> Reply {
    let (found, depth) = (call.existing(Action::Read)?, call.depth()?);
    let is_folder = found.address.path.is_folder();
    if is_folder && depth == Depth::Infinity {
        let detail = "a folder is listed one level at a time; send Depth: 0 or Depth: 1";
        return Err(Problem::new(StatusCode::FORBIDDEN, "propfind_finite_depth", detail).into());
    }
    let body = xml::text_of(body).await?;
    // Each entry repeats the names that were asked for, so a long request gets shorter pages.
    let (wanted, page_length) = (Wanted::parse(&body)?, PAGE * 1024 / body.len().max(1024));
    let propfind = Arc::new(Propfind {
        call,
        wanted,
        found,
        lists_children: is_folder && depth == Depth::One,
        page_length,
    });
    let (first, after) = propfind.page(None).await?;
    let size = first.len() as u64;
    let reply = async |body: Body| {
        let Call { app, meter, .. } = &propfind.call;
        let mut body = meter.pace(app, Direction::Read, size, body).await?;
        if meter.slows(Direction::Read) {
            body = propfind.clone().until_revoked(body);
        }
        Ok(xml::reply(StatusCode::MULTI_STATUS, body))
    };
    if after.is_none() {
        return reply(first.into()).await;
    }
    // A failure breaks the reply off, so that no client takes a part of a folder for all of it.
    let rest = stream::try_unfold((propfind.clone(), after), |(propfind, after)| async move {
        let Some(after) = after else { return Ok::<_, Problem>(None) };
        let (xml, after) = propfind.page(Some(&after)).await.map_err(|refusal| refusal.0)?;
        Ok(Some((xml, (propfind, after))))
    });
    reply(Body::from_stream(stream::iter([Ok(first)]).chain(rest))).await
}

impl Propfind {
    /// A page that is slowed leaves long after it was read.
    fn until_revoked(self: Arc<Self>, body: Body) -> Body {
        Body::from_stream(body.into_data_stream().map(move |piece| {
            self.call.app.store.read(|tx| authenticate(tx, &self.call.credential))?;
            Ok::<_, BoxError>(piece?)
        }))
    }

    async fn page(&self, after: Option<&StoragePath>) -> Reply<Page> {
        if self.found.address.path.is_folder() {
            self.call.charge().await?;
        }
        Ok(self.call.app.store.read_list(&self.call.meter.caller, |tx| self.read(tx, after)).await?)
    }

    fn read(&self, tx: &Tx<'_>, after: Option<&StoragePath>) -> Result<Page> {
        let (Self { call: Call { credential, mount, .. }, wanted, found, .. }, address) =
            (self, &self.found.address);
        authenticate(tx, credential)?;
        let (mut children, more) = match self.lists_children {
            true => tree::children(tx, credential, address, after, self.page_length)?,
            false => Default::default(),
        };
        let wants_usage = wanted.has(Property::QuotaUsed) || wanted.has(Property::QuotaAvailable);
        let usage = wants_usage.then(|| tree::usage(tx, credential, address)).transpose()?.flatten();
        let locks = wanted.has(Property::LockDiscovery).then(|| locks::discover(tx, credential, address));
        let context = Context { mount, usage, locks: &locks.transpose()?.unwrap_or_default() };

        let mut out = String::with_capacity(512 * (children.len() + 1));
        if after.is_none() {
            out.extend([PROLOG, MULTISTATUS[0]]);
            wanted.push_responses(&mut out, std::slice::from_ref(found), &context);
        }
        wanted.push_responses(&mut out, &children, &context);
        if !more {
            out.push_str(MULTISTATUS[1]);
        }
        Ok((out, children.pop().filter(|_| more).map(|last| last.address.path)))
    }
}
