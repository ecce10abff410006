//! `PUT` of a file. The body arrives in full before the one transaction that names it.

use std::sync::Arc;

use axum::{
    body::{Body, HttpBody},
    http::{HeaderMap, HeaderName, StatusCode, header},
    response::IntoResponse,
};
use bytes::Bytes;
use futures_util::StreamExt;
use keystead_edge::{body_problem, read_body};
use keystead_protocol::{Digest, Timestamp};
use keystead_rules::{
    Error, Result,
    access::{Address, Writer},
    bodies::Content,
    conditions::Conditions,
    files::{self, NewFile, Space},
    locks,
};
use keystead_store::{BlobWriter, Blobs, Topic};

use super::{
    app::App,
    conditions,
    extract::header_value,
    media_type::{SNIFFED_BYTES, sniff},
    meter::{Direction, Meter},
    problem::Reply,
    slots::Slot,
};

/// Bodies up to this size live in the database, where they share one sync with their batch.
const INLINE_BYTES: usize = 32 * 1024;
const _: () = assert!(INLINE_BYTES >= SNIFFED_BYTES);

pub(crate) struct Upload {
    pub(crate) writer: Writer,
    pub(crate) address: Address,
    pub(crate) conditions: Conditions,
    pub(crate) mtime: Option<Timestamp>,
}

/// Holds the time that a file's author gives it, in seconds since 1970. Sync tools know it from ownCloud.
pub(super) const MTIME: HeaderName = HeaderName::from_static("x-oc-mtime");

/// Reads that header. A fraction of a second is dropped.
pub(crate) fn mtime(headers: &HeaderMap) -> Result<Option<Timestamp>> {
    let Some(value) = conditions::text(headers, &MTIME) else { return Ok(None) };
    let is_number = |digits: &str| !digits.is_empty() && digits.bytes().all(|byte| byte.is_ascii_digit());
    let (whole, fraction) = value.split_once('.').unwrap_or((value, "0"));
    let is_sound = is_number(whole) && is_number(fraction) && headers.get_all(MTIME).iter().count() == 1;
    let time = whole.parse::<u64>().ok().filter(|_| is_sound).and_then(|seconds| seconds.try_into().ok());
    time.map(Some).ok_or_else(|| Error::malformed("x-oc-mtime: expected one time, in seconds since 1970"))
}

/// An upload's part of its account's quota. Without it, many at once could fill the disk.
struct Reservation {
    space: Space,
    disk: Slot,
    growth: Slot,
}

impl Upload {
    /// The reply's status is 201 for a new file, and otherwise `if_replaced`.
    pub(crate) async fn put(
        self,
        app: &Arc<App>,
        body: Body,
        meter: &Meter,
        if_replaced: StatusCode,
    ) -> Reply {
        let declared = body.size_hint().exact();
        let size = declared.unwrap_or(0);
        check_size(app, size)?;
        let is_small = declared.is_some() && size <= INLINE_BYTES as u64 && !self.names_lock();
        let (file, reservation) = match is_small {
            true => {
                let body = meter.pace(app, Direction::Write, size, body).await?;
                (inline(read_body(body, INLINE_BYTES).await?), None)
            }
            false => Box::pin(self.receive(app, body, meter)).await.map(|(file, room)| (file, Some(room)))?,
        };
        let (etag, Self { writer, address, conditions, mtime }) = (header_value(file.hash.etag()), self);
        // The blob and its room go with the operation, so that a client that hangs up now can free neither.
        let is_new = app
            .store
            .write(writer.claim, move |tx| {
                let _held = &reservation;
                files::commit_file(tx, &writer.credential, &address, &conditions, &file, mtime)
            })
            .await?;
        let accepted = mtime.map(|_| [(MTIME, "accepted")]);
        let status = if is_new { StatusCode::CREATED } else { if_replaced };
        Ok((status, [(header::ETAG, etag)], accepted, ()).into_response())
    }

    /// Takes in a body that is large, of unknown length or under a lock, and gives up as soon as it cannot succeed.
    async fn receive(&self, app: &Arc<App>, body: Body, meter: &Meter) -> Reply<(NewFile, Reservation)> {
        let (owner, declared) = (self.address.owner, body.size_hint().exact().unwrap_or(0));
        let watch = app.store.raw().watch([Topic::Authority(owner)]);
        let (space, most) = (self.check(app)?, app.config.limits.max_uploads_per_user);
        // Members leave half of the slots to the owner.
        let most = if space.is_for_member { most.div_ceil(2) } else { most };
        let mut reservation = Reservation {
            space,
            disk: app.uploads.take(owner.as_bytes(), most)?,
            growth: app.growth.take(owner.as_bytes(), usize::MAX)?,
        };
        self.reserve(app, &mut reservation, declared)?;
        let mut chunks = meter.pace(app, Direction::Write, declared, body).await?.into_data_stream();
        let mut keep_lock = tokio::time::interval(locks::UPLOAD_GRACE / 3);
        let mut spool = Spool::default();
        loop {
            tokio::select! {
                biased;
                () = watch.changed() => reservation.space = self.check(app)?,
                _ = keep_lock.tick(), if self.names_lock() => self.keep_lock(app).await?,
                chunk = chunks.next() => {
                    let Some(chunk) = chunk else { return Ok((spool.finish().await?, reservation)) };
                    let chunk = chunk.map_err(|fault| body_problem(&fault))?;
                    self.reserve(app, &mut reservation, spool.size + chunk.len() as u64)?;
                    spool.write(app.store.raw().blobs(), &chunk).await?;
                }
            }
        }
    }

    fn check(&self, app: &App) -> Result<Space> {
        app.store.read(|tx| files::check_upload(tx, &self.writer.credential, &self.address, &self.conditions))
    }

    /// Grows the reservation to `size`. Before it refuses, it looks whether space has come free.
    fn reserve(&self, app: &App, reservation: &mut Reservation, size: u64) -> Result<()> {
        check_size(app, size)?;
        reservation.grow(size).or_else(|_| {
            reservation.space = self.check(app)?;
            reservation.grow(size)
        })
    }

    fn names_lock(&self) -> bool {
        self.conditions.lock_tokens().next().is_some()
    }

    async fn keep_lock(&self, app: &App) -> Result<()> {
        let conditions = self.conditions.clone();
        let (Writer { credential, claim }, address) = (self.writer.clone(), self.address.clone());
        app.store.write(claim, move |tx| files::keep_lock(tx, &credential, &address, &conditions)).await
    }
}

impl Reservation {
    fn grow(&mut self, size: u64) -> Result<()> {
        let Space { free, replaced, quota, .. } = self.space;
        if !self.growth.claim(size.saturating_sub(replaced), free) {
            return Err(Error::QuotaExceeded { quota });
        }
        // These would all fit in the end, but not beside the files that they replace.
        if !self.disk.claim(size, free.saturating_add(replaced)) {
            return Err(Error::TooManyOpen("uploads for the space that is left"));
        }
        Ok(())
    }
}

fn check_size(app: &App, size: u64) -> Result<()> {
    let limit = app.config.limits.max_file_size;
    if size > limit { Err(Error::TooLarge { limit }) } else { Ok(()) }
}

pub(crate) fn inline(bytes: Bytes) -> NewFile {
    let size = bytes.len() as u64;
    NewFile { size, hash: Digest::of(&bytes), sniffed: sniff(&bytes, size), content: Content::Inline(bytes) }
}

/// A body as it arrives: in memory while it is small, and then in a blob.
#[derive(Default)]
struct Spool {
    start: Vec<u8>,
    blob: Option<BlobWriter>,
    size: u64,
}

impl Spool {
    async fn write(&mut self, blobs: &Blobs, chunk: &[u8]) -> Result<()> {
        self.size += chunk.len() as u64;
        let (head, rest) = chunk.split_at(chunk.len().min(INLINE_BYTES - self.start.len()));
        self.start.extend_from_slice(head);
        if self.blob.is_none() && !rest.is_empty() {
            self.blob.insert(blobs.create()).write(&self.start).await?;
        }
        match &mut self.blob {
            Some(blob) => Ok(blob.write(rest).await?),
            None => Ok(()),
        }
    }

    async fn finish(self) -> Result<NewFile> {
        let Self { start, blob, size } = self;
        let Some(blob) = blob else { return Ok(inline(start.into())) };
        let (staged, hash) = blob.finish().await?;
        Ok(NewFile { size, hash, sniffed: sniff(&start, size), content: Content::Blob(staged.into()) })
    }
}
