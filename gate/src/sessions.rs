//! Who a sign-in is, and the signed-in browsers. Every way in and every use of one passes through here.

use std::{
    sync::Arc,
    time::{Duration, SystemTime},
};

use axum::{
    http::HeaderMap,
    response::{IntoResponse, Redirect, Response},
};
use keystead_edge::Problem;
use keystead_sdk::{ErrorKind, SecretText, protocol::Digest, service::Person};
use serde::{Deserialize, Serialize};

use crate::{
    chain::Link,
    login::{Login, SOLANA},
    proof::Proof,
    site::{Cookie, SetCookie},
    state::{Gate, unavailable, unsaved},
    store::Row,
};

/// A signed-in browser.
pub(crate) struct Session {
    pub(crate) id: Digest,
    pub(crate) proof: Proof,
    pub(crate) person: Arc<Person>,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct StoredSession {
    /// The hash of the browser's cookie.
    cookie: Digest,
    proof: Proof,
}

/// What a sign-in is worth now.
pub(crate) enum Standing {
    Good(Arc<Person>),
    /// Until the operator lists it again.
    Unlisted,
    /// For good: its device is revoked or has expired.
    Ended,
}

impl Gate {
    /// The one place where a login becomes a person.
    async fn person(&self, proof: &Proof) -> Result<Option<Arc<Person>>, Problem> {
        let is_offered = match &proof.login {
            Login::Key(_) => true,
            Login::Other { provider, .. } if provider == SOLANA => self.settings.solana,
            Login::Other { provider, .. } => {
                let provider = self.lists.clients().await?.provider(provider);
                provider.is_some_and(|provider| proof.issuer.as_ref() == Some(&provider.issuer))
            }
        };
        Ok(self.lists.people().await?.get(&proof.login).filter(|_| is_offered).cloned())
    }

    /// `admits` says who will do. It is an error if the answer depends on a homeserver that has not been
    /// heard within `max_age`.
    pub(crate) async fn standing(
        &self,
        proof: &Proof,
        max_age: Duration,
        admits: impl Fn(&Person) -> bool,
    ) -> Result<Standing, Problem> {
        let device = proof.check_device(&self.client, max_age).await;
        // The list comes first, or someone who is removed could silence their homeserver and get "try later".
        match (self.person(proof).await?.filter(|person| admits(person)), device) {
            (_, Err(error)) if error.kind() == ErrorKind::SignedOut => {
                tracing::info!(user = %proof.login, %error, "ended a sign-in");
                Ok(Standing::Ended)
            }
            (None, _) => Ok(Standing::Unlisted),
            (Some(person), Ok(())) => Ok(Standing::Good(person)),
            (Some(_), Err(error)) => Err(unavailable("Your homeserver is not answering.", error)),
        }
    }

    /// The request's cookie and the sign-in behind it, whatever that is worth now.
    pub(crate) fn stored_session(&self, headers: &HeaderMap) -> Option<(Link, Proof)> {
        let cookie = Link(self.settings.site.read(Cookie::Session, headers)?);
        let row = self.sessions.get(&cookie.row(), SystemTime::now())?;
        (row.value.cookie == cookie.0.digest()).then(|| (cookie, row.value.proof.clone()))
    }

    /// The session that the request carries, if it is good now.
    pub(crate) async fn session(&self, headers: &HeaderMap) -> Result<Option<Session>, Problem> {
        let Some((cookie, proof)) = self.stored_session(headers) else { return Ok(None) };
        match self.standing(&proof, self.settings.device_check_interval, |_| true).await? {
            Standing::Good(person) => Ok(Some(Session { id: cookie.row(), proof, person })),
            Standing::Unlisted => Ok(None),
            Standing::Ended => self.close_session(&cookie.row()).await.map(|()| None),
        }
    }

    /// Opens a session in place of any that the browser has. None if the login is nobody's.
    pub(crate) async fn open_session(
        &self,
        proof: Proof,
        headers: &HeaderMap,
    ) -> Result<Option<SetCookie>, Problem> {
        let Some(person) = self.person(&proof).await? else {
            tracing::info!(user = %proof.login, "refused a key or login that is not listed");
            return Ok(None);
        };
        let cookie = match self.stored_session(headers) {
            // One app has asked for a new sign-in, which must not end the others' tokens.
            Some((cookie, old)) if self.person(&old).await?.is_some_and(|old| old.id == person.id) => {
                cookie.next()
            }
            Some((cookie, _)) => self.close_session(&cookie.row()).await.map(|()| Link::first())?,
            None => Link::first(),
        };
        tracing::info!(user = %proof.login, person = person.id, "signed in");
        let (owner, now, life) = (proof.login.to_string(), SystemTime::now(), self.settings.session_life);
        let row = Row {
            owner,
            expires: now.checked_add(life),
            value: StoredSession { cookie: cookie.0.digest(), proof },
        };
        self.sessions.update(&cookie.row(), now, |_| Some(row)).await.map_err(unsaved)?;
        Ok(Some(self.settings.site.set(Cookie::Session, &cookie.0, life)))
    }

    /// Ends the browser's session, and sends it to `next`.
    pub(crate) async fn sign_out(&self, headers: &HeaderMap, next: &str) -> Result<Response, Problem> {
        // Any link of the chain will do, so a stolen cookie cannot be kept alive by replacing it.
        if let Some(cookie) = self.settings.site.read(Cookie::Session, headers) {
            self.close_session(&Link(cookie).row()).await?;
        }
        let cookie = self.settings.site.set(Cookie::Session, &SecretText::new(""), Duration::ZERO);
        // Or the browser would go on showing the app's pages from its cache.
        Ok((cookie, [("clear-site-data", r#""cache""#)], Redirect::to(next)).into_response())
    }

    pub(crate) async fn close_session(&self, id: &Digest) -> Result<(), Problem> {
        self.sessions.remove(id, SystemTime::now()).await.map_err(unsaved)
    }
}
