//! `PUT` of a file. The body arrives in full before the one transaction that names it.

use std::sync::Arc;

use axum::{
    body::{Body, HttpBody},
    http::{StatusCode, header},
    response::IntoResponse,
};
use bytes::Bytes;
use futures_util::StreamExt;
use keystead_edge::{body_problem, read_body};
use keystead_protocol::{Action, Digest, StoragePath};

use super::{Reply, download::type_by_extension, extract::header_value, throttle::Meter};
use crate::{
    app::App,
    error::{Error, Result},
    rules::{
        access::{Address, Credential, permit},
        files::{self, Conditions, Content, NewFile},
        locks,
    },
    store::{StagedBlob, Topic},
};

/// Bodies up to this size live in the database, where they share one sync with their batch.
const INLINE_BYTES: usize = 32 * 1024;

pub(super) async fn put(
    app: &Arc<App>,
    credential: Credential,
    address: Address,
    conditions: Conditions,
    body: Body,
    meter: &Meter,
) -> Reply {
    // Refusing here keeps strangers out of the writer's queue. The commit decides again.
    let credential = app.store.read(|tx| {
        permit(tx, &credential, &address, Action::Write)?;
        credential.for_transfer(tx)
    })?;
    let declared = body.size_hint().exact();
    check_size(app, declared.unwrap_or(0))?;
    let (file, mut staged) = match declared {
        Some(size) if size <= INLINE_BYTES as u64 && conditions.lock.is_none() => {
            meter.charge_write(app, size).await?;
            (inline(&address.path, read_body(body, INLINE_BYTES).await?), None)
        }
        _ => Box::pin(receive(app, &credential, &address, &conditions, body, meter)).await?,
    };
    let etag = header_value(file.hash.etag());
    // The blob goes with the operation, so that a client that hangs up now cannot take it away.
    app.store
        .write(move |tx| {
            files::commit_file(tx, &credential, &address, &conditions, file)?;
            staged.iter_mut().for_each(StagedBlob::keep);
            Ok(staged)
        })
        .await?;
    Ok((StatusCode::CREATED, [(header::ETAG, etag)]).into_response())
}

fn check_size(app: &App, size: u64) -> Result<()> {
    let limit = app.store.limits().max_file_size;
    if size > limit { Err(Error::TooLarge { limit }) } else { Ok(()) }
}

fn inline(path: &StoragePath, bytes: Bytes) -> NewFile {
    NewFile {
        size: bytes.len() as u64,
        hash: Digest::of(&bytes),
        sniffed_type: sniff(path, &bytes),
        content: Content::Inline(bytes),
    }
}

/// The type that the first bytes show. Text gives way to a known extension, so that SVG is not just XML.
fn sniff(path: &StoragePath, start: &[u8]) -> Option<String> {
    let found = infer::get(start)?;
    (found.matcher_type() != infer::MatcherType::Text || type_by_extension(path).is_none())
        .then(|| found.mime_type().to_owned())
}

/// Takes in a body that is large, of unknown length or under a lock, and gives up as soon as it is doomed.
async fn receive(
    app: &App,
    credential: &Credential,
    address: &Address,
    conditions: &Conditions,
    body: Body,
    meter: &Meter,
) -> Reply<(NewFile, Option<StagedBlob>)> {
    let watch = app.store.watch([Topic::Authority(address.owner)]);
    let check = || app.store.read(|tx| files::check_upload(tx, credential, address, conditions));
    let mut room = check()?;
    // Uploads under way count against the quota, or many at once could fill the disk.
    let mut slot = app.uploads.take(address.owner.as_bytes(), app.store.limits().max_uploads_per_user)?;
    let mut claim = |size: u64, room: &mut files::Room| -> Result<()> {
        check_size(app, size)?;
        if slot.claim(size, room.bytes) {
            return Ok(());
        }
        *room = check()?;
        match slot.claim(size, room.bytes) {
            true => Ok(()),
            false if size <= room.bytes => Err(Error::TooManyOpen("uploads for the space that is left")),
            false => Err(Error::QuotaExceeded { quota: room.quota }),
        }
    };
    let declared = body.size_hint().exact();
    claim(declared.unwrap_or(0), &mut room)?;
    meter.charge_write(app, declared.unwrap_or(0)).await?;

    let mut chunks = body.into_data_stream();
    let mut keep_lock = tokio::time::interval(locks::UPLOAD_GRACE / 3);
    let (mut start, mut blob, mut size) = (Vec::new(), None, 0_u64);
    loop {
        let chunk = tokio::select! {
            biased;
            () = watch.changed() => {
                room = check()?;
                continue;
            }
            _ = keep_lock.tick(), if conditions.lock.is_some() => {
                let (credential, address, token) = (credential.clone(), address.clone(), conditions.lock);
                app.store.write(move |tx| token.map_or(Ok(()), |token| locks::mark_busy(tx, &credential, &address, &token, true))).await?;
                continue;
            }
            chunk = chunks.next() => match chunk {
                Some(chunk) => chunk.map_err(|fault| body_problem(&fault))?,
                None => break,
            },
        };
        size += chunk.len() as u64;
        claim(size, &mut room)?;
        if declared.is_none() {
            meter.pace_write(app, chunk.len() as u64).await?;
        }
        let (head, rest) = chunk.split_at(chunk.len().min(INLINE_BYTES - start.len()));
        start.extend_from_slice(head);
        if !rest.is_empty() {
            let is_new = blob.is_none();
            let blob = blob.get_or_insert_with(|| app.store.blobs().create());
            if is_new {
                blob.write(&start).await.map_err(Error::from)?;
            }
            blob.write(rest).await.map_err(Error::from)?;
        }
    }
    let Some(blob) = blob else { return Ok((inline(&address.path, start.into()), None)) };
    let (staged, hash) = blob.finish().await.map_err(Error::from)?;
    Ok((
        NewFile { size, hash, sniffed_type: sniff(&address.path, &start), content: Content::Blob(staged.id) },
        Some(staged),
    ))
}
