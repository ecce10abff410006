//! Sessions from Pubky's credentials, which work at Pubky's homeserver and at ours.

use std::time::Duration;

use keystead_protocol::{
    PublicKey, SecretKey, SecretText,
    pubky::{EncryptionKey, GrantSessionReply, SessionRecord, SignedGrant, Token},
};

use super::{Asked, Credential, Lease, Session, Terms};
use crate::{
    Error, ErrorKind, Result,
    http::{MAX_REPLY_BYTES, Method, Server},
    saved::Seed,
};

pub(super) const GRANT_ROUTE: &str = "/auth/grant/session";
pub(super) const COOKIE_ROUTE: &str = "/session";

impl Session {
    /// Opens a session for `grant`, whose client key is `key`, at the homeserver with the key `audience`.
    pub(crate) async fn exchange_pubky_grant(
        server: &Server,
        audience: PublicKey,
        grant: &SignedGrant,
        key: &SecretKey,
        keys: Vec<EncryptionKey>,
        asked: Option<Asked>,
    ) -> Result<Self> {
        let lease = renew(server, audience, grant, key).await?;
        let claims = grant.unverified();
        let terms = Terms {
            owner: claims.user,
            grant: Some(claims.id.clone()),
            capabilities: claims.capabilities.clone(),
            expires_at: Some(claims.expires_at),
        };
        let credential =
            Credential::PubkyGrant { key: Seed(key.seed()), audience, grant: grant.clone(), keys };
        Ok(Self::opened(server, credential, (terms, lease), asked))
    }

    /// Spends a v0 token on a cookie.
    pub(crate) async fn exchange_pubky_token(
        server: &Server,
        token: &Token,
        asked: Option<Asked>,
    ) -> Result<Self> {
        let (owner, name) = (token.user(), token.user().to_string());
        let call = server.call(Method::POST, COOKIE_ROUTE).header("pubky-host", &name);
        let reply = call.body(token.to_bytes().to_vec()).send().await?;
        let cookie = reply.headers().get_all("set-cookie").iter().find_map(|header| {
            let (cookie_name, value) = header.to_str().ok()?.split(';').next()?.split_once('=')?;
            (cookie_name == name).then(|| SecretText::new(value))
        });
        let record =
            SessionRecord::from_bytes(&reply.bytes(MAX_REPLY_BYTES).await?).map_err(Error::invalid_reply)?;
        let cookie = (cookie.filter(|_| record.user == owner))
            .ok_or_else(|| Error::invalid_reply("the homeserver gave no cookie for this account"))?;
        let terms =
            Terms { owner, grant: None, capabilities: token.capabilities().clone(), expires_at: None };
        let lease = Lease::cookie(owner, &cookie);
        Ok(Self::opened(server, Credential::PubkyCookie(cookie), (terms, lease), asked))
    }

    /// The keys that a Pubky signer handed over for capabilities with the action `e`.
    pub fn encryption_keys(&self) -> &[EncryptionKey] {
        match &self.0.record.credential {
            Credential::PubkyGrant { keys, .. } => keys,
            _ => &[],
        }
    }
}

pub(super) async fn renew(
    server: &Server,
    audience: PublicKey,
    grant: &SignedGrant,
    key: &SecretKey,
) -> Result<Lease> {
    let now = server.client().now();
    let reply = server.call(Method::POST, GRANT_ROUTE).json(&grant.prove(key, audience, now)?).send().await;
    let reply = reply.map_err(|error| {
        // A wrong clock is a 401 too, and must not cost the session. Only the text tells them apart.
        let has_ended =
            now >= grant.unverified().expires_at || error.to_string().to_lowercase().contains("revoked");
        match error.status() {
            Some(401) if has_ended => error.explained(ErrorKind::SignedOut, "the grant has ended"),
            _ => error,
        }
    });
    let GrantSessionReply { token, session } = reply?.json().await?;
    if session.user != grant.unverified().user {
        return Err(Error::invalid_reply("the homeserver opened a session for another account"));
    }
    // If the server's times make this too long, a 401 renews the bearer anyway.
    let life = session.token_expires_at.saturating_sub(session.created_at);
    Ok(Lease::bearer(&token, now, Duration::from_secs(life)))
}
