//! From the URLs that a client uses to paths in one account, and back.

use axum::http::{header, request::Parts, uri::Authority};
use keystead_protocol::{PublicKey, ServerUrl, StoragePath};
use keystead_rules::{Error, Result, access::Address};

use crate::http::{App, storage::parse_address};

/// One account's tree, as one request names it.
pub(super) struct Mount {
    owner: PublicKey,
    /// The path below which a proxy serves the homeserver, and `/dav/`.
    base: String,
    /// The owner as the client spelt it, as it compares the URLs that it gets with its own.
    user: String,
    /// What the server goes by: the request's `Host`, and the host of its URL.
    hosts: Vec<Authority>,
}

impl Mount {
    pub(super) fn of(app: &App, parts: &Parts) -> Result<(Self, Address)> {
        let host = parts.headers.get(header::HOST).and_then(|host| host.to_str().ok());
        Self::at(&app.url, host, parts.uri.path().strip_prefix("/dav/").unwrap_or_default())
    }

    /// `target` is `USER/path`.
    pub(super) fn at(server: &ServerUrl, host: Option<&str>, target: &str) -> Result<(Self, Address)> {
        let (address, url) = (parse_address(target)?, server.as_url());
        let hosts = host.into_iter().chain([url.authority()]);
        let mount = Self {
            owner: address.owner,
            base: format!("{}/dav/", url.path().trim_end_matches('/')),
            user: target.split('/').next().unwrap_or_default().to_owned(),
            hosts: hosts.filter_map(|host| host.parse().ok()).collect(),
        };
        Ok((mount, address))
    }

    /// Appends the URL of `path`, which holds nothing that XML would have to escape.
    pub(super) fn push_href(&self, out: &mut String, path: &StoragePath) {
        out.extend([&*self.base, &self.user, &path.to_url_path()]);
    }

    /// The path that the URL in the header `name` stands for. It cannot be in another account.
    pub(super) fn path_of(&self, name: &str, url: &str) -> Result<StoragePath> {
        let fault = |why: &str| Error::malformed(format!("{name}: {why}"));
        if url.contains(['?', '#']) {
            return Err(fault("a ? or # in a name must be percent-encoded"));
        }
        let path = match url.split_once("://").filter(|_| !url.starts_with('/')) {
            Some((_, rest)) => {
                let (host, path) = rest.split_at(rest.find('/').unwrap_or(rest.len()));
                self.is_own(host).then_some(path).ok_or_else(|| fault("it is on another server"))?
            }
            None => url,
        };
        let target = path.strip_prefix(&self.base).ok_or_else(|| fault("expected a URL below /dav/USER/"))?;
        let address = parse_address(target)?;
        if address.owner == self.owner { Ok(address.path) } else { Err(Error::WrongAccount) }
    }

    /// A proxy may drop the port from `Host`, and a client may leave out or write the default one.
    fn is_own(&self, host: &str) -> bool {
        host.parse::<Authority>().is_ok_and(|named| {
            self.hosts.iter().any(|own| {
                own.host().eq_ignore_ascii_case(named.host())
                    && own.port_u16().zip(named.port_u16()).is_none_or(|(own, named)| own == named)
            })
        })
    }
}
