//! Sessions that do not come from a sign-in, and acting as the user away from their own homeserver.

use std::{fmt::Display, pin::Pin, time::Duration};

use keystead_protocol::{
    Homeserver, Operation, PublicKey, SecretText, ServerUrl,
    api::{Pass, ServiceTokenRequest, SessionInfo, VisitRequest, VoucherReply, VoucherRequest},
    text,
};

use super::{Credential, Lease, Record, Session, Terms, native};
use crate::{
    Client, Error, ErrorKind, Result, ShareLink,
    guard::Reach,
    http::{Method, Server},
    retry::Patience,
};

/// A request for a service JWT, which is made when it is awaited.
#[derive(Debug)]
#[must_use = "no token is made until this is awaited"]
pub struct ServiceToken {
    session: Session,
    request: Result<ServiceTokenRequest>,
}

impl Client {
    /// The session of a machine token from `keystead token create`, at the homeserver at `url`.
    pub async fn machine_session(&self, url: impl Display, token: &str) -> Result<Session> {
        let server = self.server(&url.to_string().parse()?, Reach::Chosen);
        let token = SecretText::new(text::trim(token));
        let lease = Lease::lasting(&token);
        let reply = lease.authorize(server.call(Method::GET, native::SESSION_ROUTE)).send().await;
        let reply = reply.map_err(|error| match error.status() {
            Some(401) => error.explained(ErrorKind::SignedOut, "the token is unknown, expired or revoked"),
            _ => error,
        });
        let SessionInfo { owner, grant, .. } = reply?.json().await?;
        let (capabilities, expires_at) = (grant.capabilities, Some(grant.expires_at));
        let terms = Terms { owner, grant: Some(grant.id), capabilities, expires_at };
        Ok(Session::opened(&server, Credential::Machine(token), (terms, lease), None))
    }
}

impl Session {
    /// Gets a short-lived JWT that shows the service at `domain` who the user is.
    ///
    /// The sign-in must have asked for that [service](crate::SignInBuilder::service).
    pub fn service_token(&self, domain: impl Display) -> ServiceToken {
        let request = domain.to_string().parse().map(ServiceTokenRequest::new).map_err(Error::from);
        ServiceToken { session: self.clone(), request }
    }

    /// Redeems an invite to a shared folder, and gives a session for its owner's storage.
    ///
    /// The sign-in must have asked for that [shared](crate::SignInBuilder::shared) folder. The new session
    /// allows what both that and the user's role allow, and renews itself through this one.
    pub async fn join(&self, link: &ShareLink) -> Result<Session> {
        let server = self.server_beside(link.homeserver());
        // Any host can claim another's key, but the proof names the URL too, so it cannot be passed on.
        self.enter(&server, server.key().await?, link.owner(), Some(link.secret().clone())).await
    }

    /// Like [`Self::join`], for a user who is already a member of folders of `owner`.
    pub async fn visit(&self, homeserver: &Homeserver, owner: PublicKey) -> Result<Session> {
        self.enter(&self.server_beside(&homeserver.url), homeserver.key, owner, None).await
    }

    fn server_beside(&self, url: &ServerUrl) -> Server {
        self.server().client().server(url, Reach::beside(self.homeserver()))
    }

    async fn enter(
        &self,
        server: &Server,
        audience: PublicKey,
        owner: PublicKey,
        invite: Option<SecretText>,
    ) -> Result<Session> {
        // Redeeming an invite again spends no second use.
        let (terms, lease) =
            Patience::BRIEF.run(|| self.vouch(server, audience, owner, invite.clone())).await?;
        // The homeserver's own expiry is that of one voucher, and we get more of those while our grant lasts.
        let terms = Terms { expires_at: self.expires_at(), ..terms };
        let credential = Credential::Visit { home: Box::new(self.0.record.clone()), audience };
        let record = Record::new(server, terms, credential, None);
        Ok(Session::new(server.clone(), record, Some(lease), Some(self.clone())))
    }

    /// Gets a voucher from our own homeserver, and trades it for a bearer at `server`.
    pub(super) async fn vouch(
        &self,
        server: &Server,
        audience: PublicKey,
        owner: PublicKey,
        invite: Option<SecretText>,
    ) -> Result<(Terms, Lease)> {
        let Credential::Grant { key, .. } = &self.0.record.credential else {
            return Err(Error::new(
                ErrorKind::Unsupported,
                "only a Keystead sign-in can enter shared folders",
            ));
        };
        let call = self.call(Method::POST, "/v1/vouchers").json(&VoucherRequest::new(owner));
        let VoucherReply { voucher, .. } = self.send(call).await?.json().await?;
        let (key, subject) = (&key.key(), voucher.subject(server.url()));
        let call = |proof| {
            let mut request = VisitRequest::new(voucher.clone(), proof, server.url().clone());
            request.invite = invite.clone();
            server.call(Method::POST, "/v1/sessions/visit").json(&request)
        };
        native::Claim { key, audience, operation: Operation::Visit, subject, owner }.open(server, call).await
    }
}

impl ServiceToken {
    /// Makes the token good for one method of the service only.
    pub fn method(mut self, method: impl Into<String>) -> Self {
        if let Ok(request) = &mut self.request {
            request.method = Some(method.into());
        }
        self
    }

    /// How long the token lasts: 60 seconds unless chosen, 300 at most.
    pub fn expires_in(mut self, life: Duration) -> Self {
        if let Ok(request) = &mut self.request {
            request.lifetime = Some(life.as_secs());
        }
        self
    }
}

impl IntoFuture for ServiceToken {
    type Output = Result<Pass>;
    type IntoFuture = Pin<Box<dyn Future<Output = Result<Pass>> + Send>>;

    fn into_future(self) -> Self::IntoFuture {
        let Self { session, request } = self;
        Box::pin(async move {
            let call = session.call(Method::POST, "/v1/service-tokens").json(&request?);
            session.storage().require_native("service tokens").await?;
            session.send(call).await?.json().await
        })
    }
}
