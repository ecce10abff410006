//! Signing in with a `pubkyauth://` link. Its answer names no homeserver, and is never a denial.

use bytes::Bytes;
use keystead_protocol::{
    Action, Domain, Homeserver, PublicKey, SealingSecret, SecretKey, SecretText, SignupOffer, Timestamp,
    pubky::{self, Approval, AuthRequest, Channel, Link, SignupTarget},
};
use serde::{Deserialize, Serialize};

use crate::{
    Client, Error, ErrorKind, Result, Session,
    ask::{Ask, OUTCOME_TIMEOUT, persist, receive_by},
    discovery::key_host,
    guard::Reach,
    relay::Mailbox,
    session::Asked,
};

/// The kinds of link that a Pubky signer can approve.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum PubkyLink {
    /// Asks for a grant that is bound to this app's key.
    Grant,
    /// Asks for a v0 token, for older signers. Anyone who saw the QR can take it and use it.
    V0,
}

pub(super) struct PubkyAsk {
    pub(super) client: Client,
    request: AuthRequest,
    pub(super) key: SecretKey,
    pub(super) sealing: SealingSecret,
    pub(super) extras: PubkyExtras,
}

/// What we must remember because a Pubky link has no place for it.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct PubkyExtras {
    pub(super) expires_at: Timestamp,
    app: Domain,
    user: Option<PublicKey>,
    homeserver: Option<Homeserver>,
}

impl PubkyAsk {
    /// The Pubky form of `ask`.
    pub(super) fn new(ask: Ask, kind: PubkyLink, homeserver: Option<Homeserver>) -> Result<Self> {
        let Ask { client, request: asked, key, sealing } = ask;
        if asked.message.is_some() || asked.typed_code || asked.services.len() + asked.shared.len() > 0 {
            let lacks = "a Pubky link cannot carry a message, a typed code, services or shared folders";
            return Err(Error::new(ErrorKind::Unsupported, lacks));
        }
        if homeserver.is_none() && !client.has_discovery() {
            return Err(Error::invalid_input(
                "a Pubky link needs a named homeserver, or discovery turned on",
            ));
        }
        let with_keys = asked.capabilities.iter().any(|capability| capability.has(Action::Encrypt));
        let form = match kind {
            PubkyLink::V0 if with_keys => {
                return Err(Error::invalid_input("a v0 link cannot ask for the action e"));
            }
            PubkyLink::V0 => pubky::Form::Token { secret: asked.secret },
            PubkyLink::Grant => pubky::Form::Grant {
                client_id: asked.app.to_string(),
                client_key: key.public_key(),
                // Every signer that knows grants knows `secret`, and a grant alone is of no use to an onlooker.
                channel: if with_keys {
                    Channel::Sealed(sealing.sealing_key())
                } else {
                    Channel::Secret(asked.secret)
                },
                with_keys,
            },
        };
        let mut request = AuthRequest::new(asked.capabilities, asked.relay, form);
        request.signup =
            asked.signup_offer.map(|offer| signup_target(offer, homeserver.as_ref())).transpose()?;
        let extras =
            PubkyExtras { expires_at: asked.expires_at, app: asked.app, user: asked.user, homeserver };
        Ok(Self { client, request, key, sealing, extras })
    }

    pub(super) fn resume(
        client: Client,
        link: &str,
        key: SecretKey,
        sealing: SealingSecret,
        extras: PubkyExtras,
    ) -> Option<Self> {
        let Ok(Link::Auth(request)) = link.parse() else { return None };
        Some(Self { client, request, key, sealing, extras })
    }

    pub(super) fn link(&self) -> Result<SecretText> {
        Ok(SecretText::new(Link::Auth(self.request.clone()).to_link()?))
    }

    pub(super) async fn receive(&self) -> Result<Bytes> {
        receive_by(&self.client, &self.mailbox(), self.extras.expires_at).await
    }

    pub(super) async fn redeem(&self, message: &[u8]) -> Result<Session> {
        let approval = self.request.open(message, Some(&self.sealing), self.client.now())?;
        let user = match &approval {
            Approval::Token(token) => token.user(),
            Approval::Grant { grant, .. } => grant.unverified().user,
            _ => return Err(Error::invalid_reply("the approval is of an unknown kind")),
        };
        if self.extras.user.is_some_and(|pinned| pinned != user) {
            return Err(Error::invalid_reply("the approval was made for another account"));
        }
        persist(&self.client, self.extras.expires_at, || self.exchange(&approval, user)).await
    }

    async fn exchange(&self, approval: &Approval, user: PublicKey) -> Result<Session> {
        let (homeserver, reach) = match &self.extras.homeserver {
            Some(named) => (named.clone(), Reach::Chosen),
            None => (self.client.find_homeserver(user).await?, Reach::beside(&self.request.relay)),
        };
        let server = self.client.server(&homeserver.url, reach);
        let (relay, app) = (self.request.relay.clone(), self.extras.app.clone());
        let asked = Some(Asked { relay, app, services: Vec::new(), shared: Vec::new() });
        match approval {
            Approval::Grant { grant, keys } => {
                Session::exchange_pubky_grant(&server, homeserver.key, grant, &self.key, keys.clone(), asked)
                    .await
            }
            Approval::Token(token) => Session::exchange_pubky_token(&server, token, asked).await,
            _ => Err(Error::invalid_reply("the approval is of an unknown kind")),
        }
    }

    /// Acknowledges an approval that was used. At a `/link` relay, reading it already did that.
    pub(super) async fn finish(&self, result: &Result<Session>) {
        if result.is_ok() && !self.request.uses_link_relay() {
            let _ = tokio::time::timeout(OUTCOME_TIMEOUT, self.mailbox().ack()).await;
        }
    }

    fn mailbox(&self) -> Mailbox {
        Mailbox::at(&self.client, self.request.channel_url(), Reach::Chosen)
    }
}

/// A Pubky link names the homeserver on offer by its key.
fn signup_target(offer: SignupOffer, named: Option<&Homeserver>) -> Result<SignupTarget> {
    let key = named.filter(|named| named.url == offer.homeserver).map(|named| named.key);
    let homeserver = key.or(key_host(offer.homeserver.as_url())).ok_or_else(|| {
        Error::invalid_input("a Pubky link can offer only the named homeserver, or one given as https://KEY")
    })?;
    Ok(SignupTarget::new(homeserver, offer.invite))
}
