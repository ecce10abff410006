//! Where a file is.

use std::str::FromStr;

use anyhow::{Context as _, Result};
use keystead_sdk::{
    PublicKey, ServerUrl, ShareLink, StoragePath,
    protocol::{pubky::Address, text},
};
use url::Url;

use crate::names;

/// A file or folder named on the command line: `/PATH`, `pubky://KEY/PATH`, or
/// `https://HOST/storage/KEY/PATH` with or without the `?share=` of a read link.
#[derive(Clone)]
pub(crate) struct Place {
    pub(crate) path: StoragePath,
    pub(crate) owner: Option<PublicKey>,
    pub(crate) homeserver: Option<ServerUrl>,
    pub(crate) link: Option<ShareLink>,
}

impl FromStr for Place {
    type Err = anyhow::Error;

    fn from_str(given: &str) -> Result<Self> {
        const HINT: &str = "expected /pub/…, /priv/…, pubky://KEY/… or https://HOST/storage/KEY/…";
        if given.starts_with('/') {
            return Ok(Self::own(names::parse_path(given)?));
        }
        if let Ok(Address { owner, path }) = names::unescape(given).parse() {
            return Ok(Self { path, owner: Some(owner), homeserver: None, link: None });
        }
        let url: Url = text::trim(given).trim_matches(['"', '\'', '<', '>']).parse().ok().context(HINT)?;
        let whole = &url[..url::Position::AfterPath];
        let place = whole.match_indices("/storage/").find_map(|(at, marker)| {
            let (owner, path) = whole[at + marker.len()..].split_once('/')?;
            Some(Self {
                path: StoragePath::from_url_path(path).ok()?,
                owner: Some(owner.parse().ok()?),
                homeserver: Some(whole[..at].parse().ok()?),
                link: url.as_str().parse().ok(),
            })
        });
        place.context(HINT)
    }
}

impl Place {
    pub(crate) fn own(path: StoragePath) -> Self {
        Self { path, owner: None, homeserver: None, link: None }
    }

    /// Another path in the same account.
    pub(crate) fn with_path(&self, path: StoragePath) -> Self {
        Self { path, ..self.clone() }
    }
}
