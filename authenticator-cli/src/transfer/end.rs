//! Either end of a transfer: a file or folder, on this machine or at a homeserver.

use std::{cmp::Ordering, fmt, pin::Pin, rc::Rc};

use anyhow::{Context as _, Result};
use futures_util::{Stream, StreamExt, TryStreamExt, stream, stream::LocalBoxStream};
use keystead_sdk::{Download, Entry, ErrorKind, Listing, Storage, StoragePath};

use super::local::Local;
use crate::{disk::Readers, names};

#[derive(Clone)]
pub(crate) enum End {
    Local(Local),
    Stored(Stored),
}

#[derive(Clone)]
pub(crate) struct Stored {
    pub(crate) storage: Rc<Storage>,
    pub(crate) path: StoragePath,
}

/// What is known of a file without reading it.
#[derive(Clone, Default)]
pub(crate) struct Facts {
    pub(super) size: Option<u64>,
    pub(super) etag: Option<String>,
}

/// Something below a folder.
pub(crate) struct Found {
    /// Its path from there. A folder's ends in `/`, and that of the folder itself is empty.
    pub(crate) name: String,
    pub(crate) what: What,
}

pub(crate) enum What {
    File(Facts),
    /// A homeserver also lists a folder that was made and has something in it.
    Folder {
        is_empty: bool,
    },
    /// It is left out for this reason, and no data is lost by that.
    Harmless(&'static str),
    Failed(anyhow::Error),
}

impl What {
    pub(super) fn into_file(self) -> Option<Facts> {
        if let Self::File(facts) = self { Some(facts) } else { None }
    }
}

impl Stored {
    /// Every file below this folder, or what `options` make of that. All that an account holds lies below
    /// `/priv/` and `/pub/`.
    pub(crate) fn entries(
        &self,
        options: fn(Listing) -> Listing,
    ) -> impl Stream<Item = keystead_sdk::Result<Entry>> + Unpin + use<> {
        let is_root = self.path == StoragePath::root();
        let folders = if is_root { vec!["/priv/", "/pub/"] } else { vec![self.path.as_str()] };
        stream::iter(folders.into_iter().map(|folder| options(self.storage.list(folder))).collect::<Vec<_>>())
            .flatten()
    }

    /// Who may read a copy of it on this machine.
    pub(super) fn readers(&self) -> Readers {
        if self.path.is_public() { Readers::Usual } else { Readers::Owner }
    }

    pub(crate) async fn download(&self) -> Result<Download> {
        let error = match self.storage.download(&self.path).await {
            Err(error) if error.kind() == ErrorKind::NotFound => anyhow::Error::from(error),
            download => return Ok(download?),
        };
        Err(match names::first_existing(&self.storage, names::look_alikes(&self.path, "")).await {
            Some(other) => error.context(format!("{other} exists, and differs only in Unicode form")),
            None => error,
        })
    }

    /// What to tell the user who has stored this file, if one of its `look_alikes` exists.
    pub(crate) async fn look_alike_note(&self, look_alikes: Vec<StoragePath>) -> Option<String> {
        let other = names::first_existing(&self.storage, look_alikes).await?;
        Some(format!("Note: {} differs only in Unicode form from {other}, which exists too.", self.path))
    }
}

impl End {
    /// All that is below this folder, in byte order of the names.
    pub(crate) fn list(&self) -> LocalBoxStream<'static, Result<Found>> {
        match self {
            Self::Local(folder) => stream::iter(folder.walk().map(Ok)).boxed_local(),
            Self::Stored(folder) => {
                let (start, entries) =
                    (folder.path.as_str().len(), folder.entries(Listing::folders).peekable());
                let found = stream::try_unfold(entries, move |mut entries| async move {
                    let Some(entry) = entries.try_next().await? else { return Ok(None) };
                    let name = entry.path.as_str()[start..].to_owned();
                    let what = if entry.path.is_folder() {
                        let next = Pin::new(&mut entries).peek().await.and_then(|next| next.as_ref().ok());
                        What::Folder { is_empty: next.is_none_or(|next| !entry.path.covers(&next.path)) }
                    } else {
                        What::File(entry.into())
                    };
                    Ok(Some((Found { name, what }, entries)))
                });
                found.boxed_local()
            }
        }
    }

    /// The file or folder called `name` below this folder.
    pub(crate) fn join(&self, name: &str) -> Result<Self> {
        Ok(match self {
            Self::Local(folder) => Self::Local(folder.join(name)?),
            Self::Stored(Stored { storage, path }) => {
                let path = path.join(name).context("rename it, as a homeserver cannot store that name")?;
                Self::Stored(Stored { storage: storage.clone(), path })
            }
        })
    }

    /// What to call `name` below this folder, even if no file can be called that.
    pub(super) fn show(&self, name: &str) -> String {
        match self {
            Self::Local(folder) => folder.path().join(name).display().to_string(),
            Self::Stored(folder) => format!("{}{name}", folder.path),
        }
    }

    pub(super) async fn stat(&self) -> Result<Option<Facts>> {
        match self {
            Self::Local(file) => Ok(file.size()?.map(|size| Facts { size: Some(size), etag: None })),
            Self::Stored(Stored { storage, path }) => Ok(storage.stat(path).await?.map(Facts::from)),
        }
    }

    async fn tag(&self, known: &Facts) -> Result<String> {
        match (self, &known.etag) {
            (_, Some(tag)) => Ok(tag.clone()),
            (Self::Local(file), None) => file.tag().await,
            (Self::Stored(_), None) => (self.stat().await?.context("there is no such file")?.etag)
                .context("the homeserver does not tell the file's hash"),
        }
    }
}

/// The entity tag of two files, if they have the same content.
pub(super) async fn common_tag(one: (&End, &Facts), other: (&End, &Facts)) -> Result<Option<String>> {
    if one.1.size.zip(other.1.size).is_some_and(|(one, other)| one != other) {
        return Ok(None);
    }
    let tag = one.0.tag(one.1).await?;
    Ok((tag == other.0.tag(other.1).await?).then_some(tag))
}

/// Pairs the entries of two listings by name.
pub(crate) fn side_by_side<'a>(
    ours: LocalBoxStream<'a, Result<Found>>,
    theirs: LocalBoxStream<'a, Result<Found>>,
) -> impl Stream<Item = Result<(Option<Found>, Option<Found>)>> + 'a {
    stream::try_unfold((ours.peekable(), theirs.peekable()), |(mut ours, mut theirs)| async move {
        let order = match (Pin::new(&mut ours).peek().await, Pin::new(&mut theirs).peek().await) {
            (None, None) => return Ok(None),
            (Some(Ok(ours)), Some(Ok(theirs))) => ours.name.cmp(&theirs.name),
            // An error is taken first: nothing may be judged absent from a listing that failed.
            (Some(Err(_)), _) | (Some(Ok(_)), None) => Ordering::Less,
            (_, Some(_)) => Ordering::Greater,
        };
        let left = if order.is_le() { ours.try_next().await? } else { None };
        let right = if order.is_ge() { theirs.try_next().await? } else { None };
        Ok(Some(((left, right), (ours, theirs))))
    })
}

impl From<Entry> for Facts {
    fn from(entry: Entry) -> Self {
        Self { size: entry.size, etag: entry.etag }
    }
}

impl fmt::Display for End {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Local(local) => local.path().display().fmt(f),
            Self::Stored(stored) => stored.path.fmt(f),
        }
    }
}
