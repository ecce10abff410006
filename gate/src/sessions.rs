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
use keystead_sdk::{
    ErrorKind, SecretText,
    protocol::{Digest, Secret},
    service::Person,
};

use crate::{
    login::{Login, SOLANA},
    proof::Proof,
    site::{Cookie, SetCookie},
    state::{Gate, unavailable, unsaved},
    store::Row,
};

/// A signed-in browser.
pub(crate) struct Session {
    /// The hash of its cookie.
    pub(crate) id: Digest,
    pub(crate) proof: Proof,
    pub(crate) person: Arc<Person>,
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
    async fn person(&self, login: &Login) -> Result<Option<Arc<Person>>, Problem> {
        let is_offered = match login {
            Login::Key(_) => true,
            Login::Other { provider, .. } if provider == SOLANA => self.settings.solana,
            Login::Other { provider, .. } => self.lists.clients().await?.provider(provider).is_some(),
        };
        Ok(self.lists.people().await?.get(login).filter(|_| is_offered).cloned())
    }

    /// It is an error if the answer depends on a homeserver that has not been heard within `max_age`.
    pub(crate) async fn standing(&self, proof: &Proof, max_age: Duration) -> Result<Standing, Problem> {
        match proof.check_device(&self.client, max_age).await {
            Ok(()) => Ok(self.person(&proof.login).await?.map_or(Standing::Unlisted, Standing::Good)),
            Err(error) if error.kind() == ErrorKind::SignedOut => {
                tracing::info!(user = %proof.login, %error, "ended a sign-in");
                Ok(Standing::Ended)
            }
            Err(error) => Err(unavailable("Your homeserver is not answering.", error)),
        }
    }

    /// The session that the request carries, if it is good now.
    pub(crate) async fn session(&self, headers: &HeaderMap) -> Result<Option<Session>, Problem> {
        let Some(id) = self.settings.site.read(Cookie::Session, headers) else { return Ok(None) };
        let Some(row) = self.sessions.get(&id, SystemTime::now()) else { return Ok(None) };
        match self.standing(&row.value, self.settings.device_check_interval).await? {
            Standing::Good(person) => Ok(Some(Session { id, proof: row.value.clone(), person })),
            Standing::Unlisted => Ok(None),
            Standing::Ended => self.close_session(headers).await.map(|()| None),
        }
    }

    /// Opens a session in place of any that the browser has. None if the login is nobody's.
    pub(crate) async fn open_session(
        &self,
        proof: Proof,
        headers: &HeaderMap,
    ) -> Result<Option<SetCookie>, Problem> {
        let Some(person) = self.person(&proof.login).await? else {
            tracing::info!(user = %proof.login, "refused a key or login that is not listed");
            return Ok(None);
        };
        self.close_session(headers).await?;
        tracing::info!(user = %proof.login, person = person.id, "signed in");
        let (cookie, now, life) =
            (Secret::generate().to_text(), SystemTime::now(), self.settings.session_life);
        let row = Row { owner: proof.login.to_string(), expires: now.checked_add(life), value: proof };
        self.sessions.update(&cookie.digest(), now, |_| Some(row)).await.map_err(unsaved)?;
        Ok(Some(self.settings.site.set(Cookie::Session, &cookie, life)))
    }

    /// Ends the browser's session, and sends it to `next`.
    pub(crate) async fn sign_out(&self, headers: &HeaderMap, next: &str) -> Result<Response, Problem> {
        self.close_session(headers).await?;
        let cookie = self.settings.site.set(Cookie::Session, &SecretText::new(""), Duration::ZERO);
        // Or the browser would go on showing the app's pages from its cache.
        Ok((cookie, [("clear-site-data", r#""cache""#)], Redirect::to(next)).into_response())
    }

    async fn close_session(&self, headers: &HeaderMap) -> Result<(), Problem> {
        let Some(id) = self.settings.site.read(Cookie::Session, headers) else { return Ok(()) };
        self.sessions.remove(&id, SystemTime::now()).await.map_err(unsaved)
    }
}
