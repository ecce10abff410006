//! Reaching places with the least access that will do, and giving it up afterwards.

use std::rc::Rc;

use anyhow::{Result, ensure};
use keystead_sdk::{
    Capabilities, Client, PublicKey, ServerUrl, Session, ShareLink, Storage, StoragePath,
    protocol::{Action, Capability, MAX_CAPABILITIES, SharedAccess, text::excerpt},
    signer::{Authenticator, SignerError, Terms},
};

use crate::{
    context::{Context, sign_out},
    names,
    place::Place,
    signals::interruptible,
};

pub(crate) const READ: &[Action] = &[Action::Read];
pub(crate) const WRITE: &[Action] = &[Action::Write];
pub(crate) const READ_WRITE: &[Action] = &[Action::Read, Action::Write];

/// A token has room for this many paths, however long they are.
const MAX_EXACT_SCOPES: usize = 8;

/// What a command will do at a place and, if `and_below`, in a folder of that name.
pub(crate) struct Need<'a> {
    pub(crate) place: &'a Place,
    pub(crate) actions: &'static [Action],
    pub(crate) and_below: bool,
}

#[derive(PartialEq)]
enum Way {
    Own,
    Link(Box<ShareLink>),
    Other(PublicKey, ServerUrl),
}

/// Does `work` with a storage for each of `needs`. Places in one account share theirs.
pub(crate) async fn with_storage<T>(
    context: &Context,
    needs: &[Need<'_>],
    work: impl AsyncFnOnce(&[Rc<Storage>]) -> Result<T>,
) -> Result<T> {
    let mut sessions = Vec::new();
    let result = async {
        let (mut ways, mut storages) = (Vec::new(), Vec::<Rc<Storage>>::new());
        for need in needs {
            ways.push(need.way(context).await?);
        }
        for way in &ways {
            let first =
                ways.iter().position(|other| other == way).and_then(|first| storages.get(first).cloned());
            let group: Vec<&Need> =
                needs.iter().zip(&ways).filter(|pair| pair.1 == way).map(|pair| pair.0).collect();
            storages.push(match first {
                Some(shared) => shared,
                None => Rc::new(way.open(context, &group, &mut sessions).await?),
            });
        }
        interruptible(work(&storages)).await
    };
    let result = result.await;
    for session in &sessions {
        sign_out(session).await;
    }
    result
}

impl Need<'_> {
    async fn way(&self, context: &Context) -> Result<Way> {
        let Place { owner, homeserver, link, .. } = self.place;
        let Some(owner) = *owner else { return Ok(Way::Own) };
        if let Some(link) = link.clone().filter(|_| self.actions == READ) {
            return Ok(Way::Link(link.into()));
        }
        let home = context.home().ok().flatten().map(|home| home.url);
        let is_ours = context.identity().is_ok_and(|identity| identity.user() == owner);
        Ok(match (homeserver, home) {
            (named, Some(home)) if is_ours && named.as_ref().is_none_or(|url| *url == home) => Way::Own,
            (Some(url), _) => Way::Other(owner, url.clone()),
            _ if context.client.has_discovery() => {
                Way::Other(owner, context.client.find_homeserver(owner).await?.url)
            }
            // Without a URL or discovery, the only place to look is the user's own homeserver.
            _ => Way::Other(owner, context.home()?.ok_or(SignerError::NoHomeserver)?.url),
        })
    }

    fn is_open_to_all(&self) -> bool {
        self.actions == READ && self.place.path.join("").is_ok_and(|path| path.is_public())
    }
}

impl Way {
    /// Reading what is public, or what a link opens, takes no key. Patience is for a homeserver that has
    /// answered once, so that a wrong address fails quickly.
    async fn open(
        &self,
        context: &Context,
        needs: &[&Need<'_>],
        sessions: &mut Vec<Session>,
    ) -> Result<Storage> {
        let is_open = needs.iter().all(|need| need.is_open_to_all());
        match self {
            Self::Link(link) => {
                let host = link.homeserver().as_url().host();
                Ok(match context.home()?.is_some_and(|home| home.url.as_url().host() == host) {
                    true => Client::builder().allow_private_hosts(true).build()?.shared_storage(link),
                    false => context.client.shared_storage(link),
                })
            }
            Self::Other(owner, url) if is_open => Ok(context.client.public_storage(url, *owner)?),
            Self::Own if is_open => {
                Ok(context.client.public_storage(context.home_url()?, context.identity()?.user())?)
            }
            Self::Own => {
                let authenticator = context.authenticator().await?;
                let session = authenticator.sign_in(with_look_alikes(needs, &authenticator)?).await?;
                sessions.push(session.clone());
                Ok(session.storage().patient())
            }
            Self::Other(owner, url) => {
                let (authenticator, homeserver) =
                    (context.authenticator().await?, context.client.homeserver(url).await?);
                let session = authenticator.sign_in_on(&member_terms(*owner, capabilities(needs)?)).await?;
                sessions.push(session.clone());
                let visit = session.visit(&homeserver, *owner).await?;
                let mut changed =
                    needs.iter().filter(|need| need.actions != READ).map(|need| &need.place.path);
                let may_write = |path: &StoragePath| {
                    let allows = |path: &StoragePath| visit.capabilities().allows(path, Action::Write);
                    allows(path) || path.join("").is_ok_and(|folder| allows(&folder))
                };
                ensure!(
                    changed.all(may_write),
                    "you may only read that folder; its owner can give you the writer role"
                );
                Ok(visit.storage().patient())
            }
        }
    }
}

fn capabilities(needs: &[&Need<'_>]) -> Result<Capabilities> {
    let mut all: Vec<Capability> = Vec::new();
    for Need { place, actions, and_below } in needs.iter().filter(|need| !need.is_open_to_all()) {
        let path = place.path.as_str();
        let scopes = match path.rfind('/').filter(|_| needs.len() > MAX_EXACT_SCOPES) {
            Some(slash) => least_access(&path[..=slash].parse()?, actions, false)?,
            None => least_access(&place.path, actions, *and_below)?,
        };
        for scope in &scopes {
            if !all.contains(scope) {
                all.push(scope.clone());
            }
        }
    }
    if all.len() > MAX_CAPABILITIES / 2 {
        let actions: Vec<Action> = needs.iter().flat_map(|need| need.actions).copied().collect();
        all = vec![Capability::new(StoragePath::root(), &actions)?];
    }
    Ok(Capabilities::new(all)?)
}

/// Adds the right to see whether [`names::look_alikes`] exist, as far as this key can give it.
fn with_look_alikes(needs: &[&Need<'_>], authenticator: &Authenticator) -> Result<Capabilities> {
    let alike = needs.iter().flat_map(|need| names::look_alikes(&need.place.path, ""));
    let extra = alike.flat_map(|path| Capability::new(path, READ)).filter(|wanted| {
        authenticator.device().is_none_or(|device| device.capabilities.allows(wanted.scope(), Action::Read))
    });
    Ok(Capabilities::new(capabilities(needs)?.iter().cloned().chain(extra.take(MAX_EXACT_SCOPES / 2)))?)
}

/// The terms for doing what `capabilities` allow in folders that `owner` shares.
pub(crate) fn member_terms(owner: PublicKey, capabilities: Capabilities) -> Terms {
    let mut terms = Terms::new(Capabilities::default(), Authenticator::LONGEST_SESSION);
    terms.shared.push(SharedAccess { owner, capabilities });
    terms
}

/// The right to `actions` at `path` and, if `and_below`, in a folder of that name.
pub(crate) fn least_access(path: &StoragePath, actions: &[Action], and_below: bool) -> Result<Capabilities> {
    let text = path.as_str();
    // A scope cannot hold `:` or `,`, so such a name takes the nearest folder that can be written down.
    let scopes = match text.find([':', ',']).and_then(|at| text[..at].rfind('/')) {
        Some(slash) => vec![text[..=slash].parse()?],
        None if and_below && !path.is_folder() => vec![path.clone(), path.join("")?],
        None => vec![path.clone()],
    };
    let capabilities = scopes.into_iter().map(|scope| Capability::new(scope, actions));
    Ok(Capabilities::new(capabilities.collect::<Result<Vec<Capability>, _>>()?)?)
}

/// A warning for each of `capabilities` that no file can lie in.
pub(crate) fn outside_storage(capabilities: &Capabilities) -> impl Iterator<Item = String> {
    let is_outside =
        |scope: &StoragePath| !scope.is_public() && !scope.is_private() && *scope != StoragePath::root();
    (capabilities.iter().filter(move |capability| is_outside(capability.scope())))
        .map(|it| format!("{} opens nothing: all files lie below /pub/ or /priv/.", excerpt(&it.to_string())))
}
