//! Reaching private files without a bearer: share links and tickets.

use std::str::FromStr;

use keystead_protocol::{
    Action, PublicKey, SecretText, ServerUrl, StoragePath,
    api::{Pass, TicketKind, TicketRequest},
    text,
};
use url::Url;

use super::{Access, Storage, file};
use crate::{
    Client, Error, ErrorKind, Result,
    guard::Reach,
    http::{Call, Method, Reply},
};

/// The URL that `keystead share create` prints: an invite to one shared folder, or a way to read one file.
#[derive(Clone, Debug)]
pub struct ShareLink {
    homeserver: ServerUrl,
    owner: PublicKey,
    folder: StoragePath,
    path: StoragePath,
    secret: SecretText,
}

impl ShareLink {
    /// The owner's homeserver.
    pub fn homeserver(&self) -> &ServerUrl {
        &self.homeserver
    }

    /// Who shares the folder.
    pub fn owner(&self) -> PublicKey {
        self.owner
    }

    /// The folder.
    pub fn folder(&self) -> &StoragePath {
        &self.folder
    }

    /// The path as the link has it: that of a file, if it does not end in `/`.
    pub fn path(&self) -> &StoragePath {
        &self.path
    }

    pub(crate) fn secret(&self) -> &SecretText {
        &self.secret
    }
}

/// A folder's link is the same with or without its final `/`.
impl PartialEq for ShareLink {
    fn eq(&self, other: &Self) -> bool {
        (&self.homeserver, self.owner, &self.folder, &self.secret)
            == (&other.homeserver, other.owner, &other.folder, &other.secret)
    }
}

impl Eq for ShareLink {}

impl FromStr for ShareLink {
    type Err = Error;

    /// Reads a link as people paste it: quotes around it and line breaks within it are dropped.
    fn from_str(pasted: &str) -> Result<Self> {
        let parse = || {
            let mut url: Url = text::trim(pasted).trim_matches(['"', '\'', '<', '>']).parse().ok()?;
            let (_, secret) =
                url.query_pairs().find(|(name, secret)| name == "share" && !secret.is_empty())?;
            let (secret, path) = (SecretText::new(secret), url.path().to_owned());
            // The homeserver's own path, if it has one, may hold a `/storage/` too.
            let (base, owner, folder) = path.match_indices("/storage/").find_map(|(at, marker)| {
                let (owner, folder) = path[at + marker.len()..].split_once('/')?;
                Some((&path[..at], owner.parse().ok()?, StoragePath::from_url_path(folder).ok()?))
            })?;
            url.set_path(base);
            url.set_query(None);
            url.set_fragment(None);
            Some(Self {
                homeserver: url.as_str().parse().ok()?,
                owner,
                folder: folder.join("").ok()?,
                path: folder,
                secret,
            })
        };
        parse().ok_or_else(|| {
            Error::invalid_input("expected a link like https://HOST/storage/KEY/priv/team/?share=…")
        })
    }
}

impl Client {
    /// The owner's files as a link of the kind *read* or *both* opens them: its folder, for reading.
    ///
    /// The link is someone else's, so it must be public unless private hosts are
    /// [allowed](crate::ClientBuilder::allow_private_hosts).
    pub fn shared_storage(&self, link: &ShareLink) -> Storage {
        let server = self.server(&link.homeserver, Reach::Public);
        Storage::new(server, link.owner, Access::Link(link.secret.clone()))
    }
}

/// Sends `call`, which does `action` to `path`, with a share link's `secret`.
pub(super) async fn send(
    call: Call,
    secret: &SecretText,
    path: &StoragePath,
    action: Action,
) -> Result<Reply> {
    if action != Action::Read {
        let refusal = Error::new(ErrorKind::MissingCapability, "a link only reads");
        return Err(refusal.lacking(&format!("{path}:w")));
    }
    call.query("share", secret.expose()).send().await.map_err(|error| match error.status() {
        Some(401) => error.reworded(
            ErrorKind::SignedOut,
            "the share link is revoked, expired, used up or only for joining",
        ),
        _ => error,
    })
}

impl Storage {
    /// A URL that reads one private file for the next minute, as an `<img>` needs.
    pub async fn file_ticket(&self, path: impl AsRef<str>) -> Result<SecretText> {
        let path = file(path.as_ref())?;
        self.ticket(TicketKind::File, &path, self.server.url().join(&self.route(&path))).await
    }

    /// A URL that opens the live events under `path` for the next minute, as an `EventSource` needs.
    pub async fn events_ticket(&self, path: impl AsRef<str>) -> Result<SecretText> {
        let path: StoragePath = path.as_ref().parse()?;
        let mut url = self.server.url().join(&format!("/v1/events/{}/stream", self.owner));
        url.query_pairs_mut().append_pair("path", path.as_str());
        self.ticket(TicketKind::Events, &path, url).await
    }

    async fn ticket(&self, kind: TicketKind, path: &StoragePath, mut url: Url) -> Result<SecretText> {
        if !matches!(self.access, Access::Session(_)) {
            return Err(Error::new(ErrorKind::Unsupported, "a ticket needs a session"));
        }
        self.require_native("tickets").await?;
        let call =
            self.server.call(Method::POST, "/v1/tickets").json(&TicketRequest::new(kind, path.clone()));
        let pass: Pass = self.send(call, path, Action::Read).await?.json().await?;
        url.query_pairs_mut().append_pair("ticket", pass.token.expose());
        Ok(SecretText::new(url))
    }
}
