//! What one app may learn of one sign-in.
//!
//! A grant is a chain of secrets that each work once: first the code, then each refresh token. All of them
//! start with the chain's name, so a spent one is known for what it is, and ends the grant.

use std::{
    sync::Arc,
    time::{Duration, SystemTime},
};

use keystead_edge::Problem;
use keystead_sdk::{protocol::Digest, service::Person};
use serde::{Deserialize, Serialize};

use super::refuse;
use crate::{
    chain::Link,
    lists::clients::Client,
    proof::Proof,
    sessions::{Session, Standing},
    state::{Gate, unsaved},
    store::Row,
};

/// The scope of a grant that outlasts the browser's session.
pub(super) const OFFLINE: &str = "offline_access";

const CODE_LIFE: Duration = Duration::from_secs(60);

#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Grant {
    pub(super) client: String,
    /// The person's id.
    subject: String,
    pub(super) scopes: Vec<String>,
    pub(super) proof: Proof,
    pub(super) session: Digest,
    /// The hash of the one link that is unspent.
    unspent: Digest,
    /// Present while that link is the code.
    pub(super) code: Option<Code>,
}

/// What the exchange of a code must match, and the nonce that it gives back.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Code {
    pub(super) redirect_uri: String,
    pub(super) challenge: Option<String>,
    pub(super) nonce: Option<String>,
}

pub(super) fn invalid_grant(detail: &str) -> Problem {
    refuse("invalid_grant", detail)
}

impl Gate {
    pub(super) async fn issue_code(
        &self,
        client: &Client,
        session: Session,
        scopes: Vec<String>,
        code: Code,
    ) -> Result<Link, Problem> {
        let (link, now) = (Link::first(), SystemTime::now());
        let grant = Grant {
            client: client.id.clone(),
            subject: session.person.id.clone(),
            scopes,
            proof: session.proof,
            session: session.id,
            unspent: link.0.digest(),
            code: Some(code),
        };
        // Counted apart, since any page can send a browser for codes, and they must not crowd out tokens.
        let owner = format!("{} code", grant.owner());
        self.issuer.rate.check(owner.as_bytes(), 1).await?;
        let row = Row { owner, expires: now.checked_add(CODE_LIFE), value: grant };
        self.issuer.grants.update(&link.row(), now, |_| Some(row)).await.map_err(unsaved)?;
        Ok(link)
    }

    /// The grant of which `link` is the unspent one.
    pub(super) async fn grant_of(&self, link: &Link, client: &Client) -> Result<Grant, Problem> {
        let row = self
            .issuer
            .grants
            .get(&link.row(), SystemTime::now())
            .filter(|row| row.value.client == client.id);
        let row = row
            .ok_or_else(|| invalid_grant("This code or token is unknown, has ended, or is another app's."))?;
        if row.value.unspent != link.0.digest() {
            self.end_grant(&link.row()).await?;
            return Err(reused(&row.value));
        }
        self.issuer.rate.check(row.value.owner().as_bytes(), 1).await?;
        Ok(row.value.clone())
    }

    /// The person, if all that the grant at `key` rests on still stands. Otherwise the grant ends.
    pub(super) async fn holder(
        &self,
        key: &Digest,
        grant: &Grant,
        client: &Client,
        max_age: Duration,
    ) -> Result<Arc<Person>, Problem> {
        let admits = |person: &Person| person.id == grant.subject && client.admits(person);
        let standing = self.standing(&grant.proof, max_age, admits).await;
        // After the wait for the homeserver, during which the person may have signed out.
        let needs_session = grant.code.is_some() || !grant.is_offline();
        let cause = if needs_session && self.sessions.get(&grant.session, SystemTime::now()).is_none() {
            "The person has signed out, or their session has ended."
        } else {
            match standing? {
                Standing::Good(person) => return Ok(person),
                Standing::Unlisted => "That key or login no longer opens this app.",
                Standing::Ended => "The device that signed in is revoked or has expired.",
            }
        };
        self.end_grant(key).await?;
        Err(invalid_grant(cause))
    }

    /// Spends `link` for the next one. Of two requests that race here, the second ends the grant.
    pub(super) async fn spend(&self, link: &Link, grant: &Grant) -> Result<Link, Problem> {
        let (next, now) = (link.next(), SystemTime::now());
        let (key, spent) = (link.row(), link.0.digest());
        let advanced = self.issuer.grants.update(&key, now, |row| {
            let expires = match row.filter(|row| row.value.unspent == spent)? {
                row if grant.code.is_none() => row.expires,
                _ if grant.is_offline() => now.checked_add(self.settings.offline_life),
                _ => self.sessions.get(&grant.session, now)?.expires,
            };
            Some(Row {
                owner: grant.owner(),
                expires,
                value: Grant { unspent: next.0.digest(), code: None, ..grant.clone() },
            })
        });
        advanced.await.map_err(unsaved)?.map(|_| next).ok_or_else(|| reused(grant))
    }

    pub(super) async fn end_grant(&self, key: &Digest) -> Result<(), Problem> {
        self.issuer.grants.remove(key, SystemTime::now()).await.map_err(unsaved)
    }
}

impl Grant {
    /// Neither id holds a blank.
    fn owner(&self) -> String {
        format!("{} {}", self.client, self.subject)
    }

    fn is_offline(&self) -> bool {
        self.scopes.iter().any(|scope| scope == OFFLINE)
    }
}

fn reused(grant: &Grant) -> Problem {
    tracing::warn!(client = grant.client, person = grant.subject, "a code or refresh token was used twice");
    invalid_grant("This code or token was used before, so all that came of it has been ended.")
}
