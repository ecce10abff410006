//! A folder's entries, fetched a page at a time.

use std::{
    fmt,
    pin::Pin,
    task::{Context, Poll},
};

use futures_util::{Stream, StreamExt, TryStreamExt, stream, stream::BoxStream};
use keystead_protocol::{
    Action, StoragePath,
    api::{Entry, Page},
};

use super::{Storage, folder};
use crate::{
    Error, ErrorKind, Result,
    http::{MAX_REPLY_BYTES, Method},
};

/// The most that a homeserver gives at once.
const PAGE_SIZE: u16 = 1000;

/// The files below a folder, in byte order of their paths: a [`Stream`] that ends after an error.
///
/// Choose its options before reading from it.
#[must_use = "nothing is listed until this is read"]
pub struct Listing {
    query: Result<Query>,
    entries: Option<BoxStream<'static, Result<Entry>>>,
}

#[derive(Clone, Debug)]
struct Query {
    storage: Storage,
    folder: StoragePath,
    shallow: bool,
    folders: bool,
    reverse: bool,
    page_size: u16,
    after: Option<StoragePath>,
}

impl Storage {
    /// Lists the files below `path`, at any depth. A folder with nothing in it lists nothing.
    pub fn list(&self, path: impl AsRef<str>) -> Listing {
        let query = folder(path.as_ref()).map(|folder| Query {
            storage: self.clone(),
            folder,
            shallow: false,
            folders: false,
            reverse: false,
            page_size: PAGE_SIZE,
            after: None,
        });
        Listing { query, entries: None }
    }
}

impl Listing {
    /// Folds each subfolder into one entry, whose path ends in `/`.
    pub fn shallow(self) -> Self {
        self.with(|query| Ok(Query { shallow: true, ..query }))
    }

    /// Also lists the folders that [were made](Storage::make_folder), whose paths end in `/`. Unless the listing
    /// is shallow, that includes the listed folder itself.
    pub fn folders(self) -> Self {
        self.with(|query| Ok(Query { folders: true, ..query }))
    }

    /// Lists from last to first.
    pub fn reverse(self) -> Self {
        self.with(|query| Ok(Query { reverse: true, ..query }))
    }

    /// Starts after `path`, which need not exist.
    pub fn after(self, path: impl AsRef<str>) -> Self {
        self.with(|query| Ok(Query { after: Some(path.as_ref().parse()?), ..query }))
    }

    /// Fetches `entries` at a time, from 1 to the default of 1,000.
    pub fn page_size(self, entries: u16) -> Self {
        self.with(|query| Ok(Query { page_size: entries.clamp(1, PAGE_SIZE), ..query }))
    }

    /// The next entry, or none at the end.
    pub async fn next(&mut self) -> Option<Result<Entry>> {
        StreamExt::next(self).await
    }

    /// All the remaining entries, however many there are.
    pub async fn all(self) -> Result<Vec<Entry>> {
        self.try_collect().await
    }

    fn with(self, change: impl FnOnce(Query) -> Result<Query>) -> Self {
        Self { query: self.query.and_then(change), entries: None }
    }
}

impl Query {
    /// One page, and the query for the next if there may be one.
    async fn fetch(self) -> Result<(Vec<Entry>, Option<Self>)> {
        let (entries, more) = self.storage.patience.run(|| self.page()).await?;
        let mut last = self.after.as_ref();
        for entry in &entries {
            // Were a server to repeat itself, the listing would never end.
            let advances =
                last.is_none_or(|last| if self.reverse { entry.path < *last } else { entry.path > *last });
            if !advances || !self.folder.covers(&entry.path) {
                return Err(Error::invalid_reply("the listing is out of order, or strays from its folder"));
            }
            last = Some(&entry.path);
        }
        let after = entries.last().filter(|_| more).map(|entry| entry.path.clone());
        Ok((entries, after.map(|after| Self { after: Some(after), ..self })))
    }

    async fn page(&self) -> Result<(Vec<Entry>, bool)> {
        let prefix = format!("pubky://{}", self.storage.owner);
        let call = (self.storage.call(Method::GET, &self.folder))
            .header("accept", "application/json")
            .query("limit", self.page_size)
            .query_some("shallow", self.shallow.then_some(true))
            .query_some("folders", self.folders.then_some(true))
            .query_some("reverse", self.reverse.then_some(true))
            .query_some("cursor", self.after.as_ref().map(|after| format!("{prefix}{after}")));
        let reply = match self.storage.send(call, &self.folder, Action::Read).await {
            // Pubky's way of saying that nothing is below the folder. From ours, it is a proxy's fault.
            Err(error) if error.kind() == ErrorKind::NotFound && error.code().is_none() => {
                if self.storage.is_native().await? {
                    return Err(error);
                }
                // A proxy that has lost the homeserver says the same, but then also of the session.
                if let super::Access::Session(session) = &self.storage.access {
                    session.check().await?;
                }
                return Ok((Vec::new(), false));
            }
            reply => reply?,
        };
        if reply.header("content-type").is_some_and(|media| media.starts_with("application/json")) {
            let page: Page<Entry> = reply.json().await?;
            // We go on from the last entry, so this would pass for the end of a listing that has none.
            if page.items.is_empty() && page.next.is_some() {
                return Err(Error::invalid_reply("the listing does not advance"));
            }
            return Ok((page.items, page.next.is_some()));
        }
        let lines = reply.bytes(MAX_REPLY_BYTES).await?;
        let entry = |line: &str| Some(Entry::new(line.strip_prefix(&prefix)?.parse().ok()?));
        let entries: Vec<Entry> = (std::str::from_utf8(&lines).ok())
            .and_then(|lines| lines.lines().map(entry).collect())
            .ok_or_else(|| Error::invalid_reply("the listing holds a line that is not a file's address"))?;
        // Text does not say whether more follows; only an empty page does.
        Ok((entries, true))
    }
}

impl Stream for Listing {
    type Item = Result<Entry>;

    fn poll_next(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        let Self { query, entries } = self.get_mut();
        let entries = entries.get_or_insert_with(|| {
            let pages = stream::try_unfold(Some(query.clone()), |query| async move {
                let Some(query) = query else { return Ok::<_, Error>(None) };
                let (entries, next) = query?.fetch().await?;
                Ok(Some((stream::iter(entries).map(Ok), next.map(Ok))))
            });
            pages.try_flatten().fuse().boxed()
        });
        entries.poll_next_unpin(context)
    }
}

impl fmt::Debug for Listing {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Listing").field(&self.query).finish()
    }
}
