//! One user's files, as a session, a share link or anyone at all may see them.

mod download;
pub(crate) mod events;
mod listing;
mod put;
mod sharing;
pub(crate) mod sse;

use std::fmt;

use bytes::Bytes;
use keystead_protocol::{
    Action, PublicKey, SecretText, StoragePath,
    api::{Affected, Entry, TransferRequest},
    pubky::Address,
};
use serde::de::DeserializeOwned;

pub use self::{
    download::Download,
    events::{EventQuery, Events},
    listing::Listing,
    put::Put,
    sharing::ShareLink,
};
use crate::{
    Client, Error, ErrorKind, Result, Session,
    guard::Reach,
    http::{CALL_TIMEOUT, Call, Method, Reply, Server, silence},
    retry::Patience,
};

/// One user's files. Paths are plain text such as `/pub/notes/50% done?.txt`; a folder's ends in `/`.
///
/// A call that meets passing trouble is tried up to three more times within ten seconds, and a download that
/// breaks off goes on where it stopped. A change that would not bear repeating (a conditional one, a copy, a
/// move, deleting a folder) is tried again only after a rate limit, which shows that nothing was done.
#[derive(Clone, Debug)]
pub struct Storage {
    server: Server,
    owner: PublicKey,
    access: Access,
    patience: Patience,
}

#[derive(Clone, Debug)]
enum Access {
    Anyone,
    Link(SecretText),
    Session(Session),
}

impl Client {
    /// The public files of `user` on the homeserver at `url`. No session is needed.
    pub fn public_storage(&self, url: impl fmt::Display, user: PublicKey) -> Result<Storage> {
        let server = self.server(&url.to_string().parse()?, Reach::Chosen);
        Ok(Storage::new(server, user, Access::Anyone))
    }

    /// Finds `pubky://USER/pub/a.txt`: gives the user's public files, and the path within them.
    pub async fn resolve(&self, address: &str) -> Result<(Storage, StoragePath)> {
        let Address { owner, path } = address.parse()?;
        Ok((self.public_storage(self.find_homeserver(owner).await?.url, owner)?, path))
    }
}

impl Session {
    /// The account's files.
    pub fn storage(&self) -> Storage {
        Storage::new(self.server().clone(), self.owner(), Access::Session(self.clone()))
    }
}

impl Storage {
    fn new(server: Server, owner: PublicKey, access: Access) -> Self {
        Self { server, owner, access, patience: Patience::BRIEF }
    }

    /// The same files, for long transfers: each call sits out some twelve seconds of outage, and up to a
    /// hundred rate limits.
    #[must_use]
    pub fn patient(self) -> Self {
        Self { patience: Patience::LONG, ..self }
    }

    /// Whose files these are.
    pub fn owner(&self) -> PublicKey {
        self.owner
    }

    /// The URL of a file or folder. It holds no credential, so on its own it opens only what is public.
    pub fn url(&self, path: impl AsRef<str>) -> Result<String> {
        Ok(self.server.url().join(&self.route(&path.as_ref().parse()?)).into())
    }

    /// Reads a file of up to 64 MiB. [`Self::download`] has no limit, and also gives the entity tag.
    pub async fn get(&self, path: impl AsRef<str>) -> Result<Bytes> {
        self.download(path).await?.bytes().await
    }

    /// Reads a file of JSON.
    pub async fn get_json<T: DeserializeOwned>(&self, path: impl AsRef<str>) -> Result<T> {
        self.download(path).await?.json().await
    }

    /// A file's size, entity tag and time, or none if there is no such file.
    pub async fn stat(&self, path: impl AsRef<str>) -> Result<Option<Entry>> {
        let path = file(path.as_ref())?;
        match self.patience.run(|| self.send(self.call(Method::HEAD, &path), &path, Action::Read)).await {
            Ok(reply) => Ok(Some(download::describe(path, &reply))),
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
            Err(error) => Err(error),
        }
    }

    /// Deletes a file.
    pub async fn delete(&self, path: impl AsRef<str>) -> Result<()> {
        let path = file(path.as_ref())?;
        let (mut tries, mut may_be_done) = (self.patience.begin(), false);
        while let Err(error) = self.send(self.call(Method::DELETE, &path), &path, Action::Write).await {
            // The reply to an earlier try was lost.
            if may_be_done && error.kind() == ErrorKind::NotFound {
                break;
            }
            may_be_done |= error.status() != Some(429);
            tries.after(error).await?;
        }
        Ok(())
    }

    /// Deletes a file only if its entity tag is still `etag`.
    pub async fn delete_if_match(&self, path: impl AsRef<str>, etag: &str) -> Result<()> {
        let path = file(path.as_ref())?;
        self.require_native("conditional writes").await?;
        let call = || self.call(Method::DELETE, &path).header("if-match", &quoted(etag));
        self.change_once(call, &path).await.map(drop)
    }

    /// Deletes all below a folder, and says how many files that was.
    pub async fn delete_folder(&self, path: impl AsRef<str>) -> Result<u64> {
        Ok(self.delete_tree(path).await?.files)
    }

    /// Like [`Self::delete_folder`], and also says how many folders that [were made](Self::make_folder) went.
    pub async fn delete_tree(&self, path: impl AsRef<str>) -> Result<Affected> {
        let path = folder(path.as_ref())?;
        self.require_native("deleting a folder").await?;
        let call = || self.call(Method::DELETE, &path).query("recursive", true);
        self.change_once(call, &path).await?.json().await
    }

    /// Makes a folder that exists even with nothing in it. Files need none: their folders come and go with them.
    pub async fn make_folder(&self, path: impl AsRef<str>) -> Result<()> {
        let method = Method::from_bytes(b"MKCOL").expect("it is a valid name");
        self.change_folder(path.as_ref(), |path| self.call(method.clone(), path)).await
    }

    /// Undoes [`Self::make_folder`]: the folder goes once nothing is in it. No file is deleted.
    pub async fn unmake_folder(&self, path: impl AsRef<str>) -> Result<()> {
        self.change_folder(path.as_ref(), |path| self.call(Method::DELETE, path).query("when_empty", true))
            .await
    }

    async fn change_folder(&self, path: &str, call: impl Fn(&StoragePath) -> Call) -> Result<()> {
        let path = folder(path)?;
        if !self.patience.run(|| self.server.has_feature("folders")).await? {
            let url = self.server.url();
            return Err(Error::new(ErrorKind::Unsupported, format!("{url} keeps no empty folders")));
        }
        self.patience.run(|| self.send(call(&path), &path, Action::Write)).await.map(drop)
    }

    /// Copies a file or folder atomically, and says how many files that was.
    /// Unless `overwrite` is set, it refuses to replace any.
    pub async fn copy(&self, from: impl AsRef<str>, to: impl AsRef<str>, overwrite: bool) -> Result<u64> {
        self.transfer("/v1/copy", from.as_ref(), to.as_ref(), overwrite).await
    }

    /// Moves a file or folder, as [`Self::copy`] copies it.
    pub async fn rename(&self, from: impl AsRef<str>, to: impl AsRef<str>, overwrite: bool) -> Result<u64> {
        self.transfer("/v1/move", from.as_ref(), to.as_ref(), overwrite).await
    }

    async fn transfer(&self, route: &str, from: &str, to: &str, overwrite: bool) -> Result<u64> {
        let mut request = TransferRequest::new(self.owner, from.parse()?, to.parse()?);
        request.overwrite = overwrite;
        self.require_native("copying and moving").await?;
        let call = || self.server.call(Method::POST, route).json(&request);
        Ok(self.change_once(call, &request.to).await?.json::<Affected>().await?.files)
    }

    fn route(&self, path: &StoragePath) -> String {
        format!("/storage/{}{}", self.owner, path.to_url_path())
    }

    fn call(&self, method: Method, path: &StoragePath) -> Call {
        self.server.call(method, &self.route(path))
    }

    /// Sends a change to `path` that must not take effect twice.
    async fn change_once(&self, call: impl Fn() -> Call, path: &StoragePath) -> Result<Reply> {
        self.patience.only_with_rate_limits().run(|| self.send(call(), path, Action::Write)).await
    }

    /// Sends `call`, which does `action` to `path`, with whatever credential there is.
    async fn send(&self, call: Call, path: &StoragePath, action: Action) -> Result<Reply> {
        let session = match &self.access {
            Access::Anyone => return call.send().await,
            Access::Link(secret) => return sharing::send(call, secret, path, action).await,
            Access::Session(session) => session,
        };
        session.send(call).await.map_err(|error| {
            // Neither Pubky's refusals nor a reply to HEAD say what is lacking, but we can tell.
            let is_unexplained = error.status() == Some(403) && error.code().is_none();
            let is_open = action == Action::Read && !path.is_private();
            if is_unexplained && !is_open && !session.capabilities().allows(path, action) {
                return error.lacking(&format!("{path}:{}", if action == Action::Read { 'r' } else { 'w' }));
            }
            error
        })
    }

    /// Sends a read whose body may take any time, as long as it keeps coming.
    async fn open(&self, call: Call, path: &StoragePath) -> Result<Reply> {
        let head = tokio::time::timeout(CALL_TIMEOUT, self.send(call.timeout(None), path, Action::Read));
        head.await.map_err(|_| silence(self.server.url()))?
    }

    async fn is_native(&self) -> Result<bool> {
        match &self.access {
            Access::Session(session) if session.is_native() => Ok(true),
            _ => self.server.is_native().await,
        }
    }

    /// Pubky's homeserver ignores what it does not know, which would turn a conditional write into a blind one.
    pub(crate) async fn require_native(&self, feature: &str) -> Result<()> {
        if self.is_native().await? {
            return Ok(());
        }
        let url = self.server.url();
        Err(Error::new(
            ErrorKind::Unsupported,
            format!("{url} is not a Keystead homeserver, and lacks {feature}"),
        ))
    }
}

fn file(path: &str) -> Result<StoragePath> {
    let path: StoragePath = path.parse()?;
    if path.is_folder() {
        return Err(Error::invalid_input(format!("{path} is a folder, where a file is needed")));
    }
    Ok(path)
}

/// Where only a folder makes sense, its final `/` is optional.
fn folder(path: &str) -> Result<StoragePath> {
    Ok(path.parse::<StoragePath>()?.join("")?)
}

/// An entity tag with its quotes, which are easily lost on the way through an app, and without the mark
/// of weakness that a compressing proxy adds.
fn quoted(etag: &str) -> String {
    format!("\"{}\"", etag.trim().trim_start_matches("W/\"").trim_matches('"'))
}
