//! Where a file is, and the least access that reaches it.

use std::str::FromStr;

use anyhow::{Context as _, Result};
use keystead_sdk::{
    Capabilities, Client, PublicKey, ServerUrl, ShareLink, Storage, StoragePath,
    protocol::{Action, Capability, SharedAccess, pubky::Address, text},
    signer::{Authenticator, SignerError, Terms},
};
use url::Url;

use crate::context::{Context, signed_in};

/// A file or folder named on the command line: `/PATH`, `pubky://KEY/PATH`, or
/// `https://HOST/storage/KEY/PATH` with or without the `?share=` of a read link.
#[derive(Clone)]
pub(crate) struct Place {
    pub(crate) path: StoragePath,
    owner: Option<PublicKey>,
    homeserver: Option<ServerUrl>,
    link: Option<ShareLink>,
}

impl FromStr for Place {
    type Err = anyhow::Error;

    fn from_str(given: &str) -> Result<Self> {
        const HINT: &str = "expected /pub/…, /priv/…, pubky://KEY/… or https://HOST/storage/KEY/…";
        if given.starts_with('/') {
            return Ok(Self { path: given.parse()?, owner: None, homeserver: None, link: None });
        }
        if let Ok(Address { owner, path }) = given.parse() {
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
    /// Does `work` with the right to `action` here and, if `and_below`, in a folder of this name.
    pub(crate) async fn open<T>(
        &self,
        context: &Context,
        action: Action,
        and_below: bool,
        work: impl AsyncFnOnce(&Storage) -> Result<T>,
    ) -> Result<T> {
        if let Some(storage) = self.without_a_key(context, action).await? {
            return work(&storage).await;
        }
        let (authenticator, needed) =
            (context.authenticator()?, least_access(&self.path, action, and_below)?);
        let is_at_home = self
            .homeserver
            .as_ref()
            .is_none_or(|url| authenticator.home().is_some_and(|home| home.url == *url));
        let Some(owner) = self.owner.filter(|owner| *owner != authenticator.user() || !is_at_home) else {
            let session = authenticator.sign_in(needed).await?;
            return signed_in(&session, work(&session.storage())).await;
        };
        let homeserver = context.client.homeserver(self.locate(context, owner).await?).await?;
        let session = authenticator.sign_in_on(&member_terms(owner, needed)).await?;
        signed_in(&session, async { work(&session.visit(&homeserver, owner).await?.storage()).await }).await
    }

    /// Reading what is public, or what a link opens, takes no passphrase.
    async fn without_a_key(&self, context: &Context, action: Action) -> Result<Option<Storage>> {
        let (Action::Read, Some(owner)) = (action, self.owner) else { return Ok(None) };
        if let Some(link) = &self.link {
            let host = link.homeserver().as_url().host();
            let client = match context.home()?.is_some_and(|home| home.url.as_url().host() == host) {
                true => &Client::builder().allow_private_hosts(true).build()?,
                false => &context.client,
            };
            return Ok(Some(client.shared_storage(link)));
        }
        if !self.path.join("")?.is_public() {
            return Ok(None);
        }
        Ok(Some(context.client.public_storage(self.locate(context, owner).await?, owner)?))
    }

    /// Without a URL or discovery, the only place to look is the user's own homeserver.
    async fn locate(&self, context: &Context, owner: PublicKey) -> Result<ServerUrl> {
        Ok(match &self.homeserver {
            Some(url) => url.clone(),
            None if context.client.has_discovery() => context.client.find_homeserver(owner).await?.url,
            None => context.home()?.ok_or(SignerError::NoHomeserver)?.url,
        })
    }
}

/// The terms for doing what `capabilities` allow in folders that `owner` shares.
pub(crate) fn member_terms(owner: PublicKey, capabilities: Capabilities) -> Terms {
    let mut terms = Terms::new(Capabilities::default(), Authenticator::LONGEST_SESSION);
    terms.shared.push(SharedAccess { owner, capabilities });
    terms
}

/// The right to `action` at `path` and, if `and_below`, in a folder of that name.
pub(crate) fn least_access(path: &StoragePath, action: Action, and_below: bool) -> Result<Capabilities> {
    let text = path.as_str();
    // A scope cannot hold `:` or `,`, so such a name takes the nearest folder that can be written down.
    let scopes = match text.find([':', ',']).and_then(|at| text[..at].rfind('/')) {
        Some(slash) => vec![text[..=slash].parse()?],
        None if and_below && !path.is_folder() => vec![path.clone(), path.join("")?],
        None => vec![path.clone()],
    };
    let capabilities = scopes.into_iter().map(|scope| Capability::new(scope, &[action]));
    Ok(Capabilities::new(capabilities.collect::<Result<Vec<Capability>, _>>()?)?)
}
