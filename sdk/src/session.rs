//! A signed-in app's standing at a homeserver.

mod elsewhere;
mod lease;
mod native;
mod pubky;

use std::{fmt, sync::Arc};

use futures_util::future::BoxFuture;
use keystead_protocol::{
    Capabilities, Digest, Domain, GrantId, PublicKey, SecretText, ServerUrl, SharedAccess, Timestamp,
    pubky::{EncryptionKey, SignedGrant},
};
use serde::{Deserialize, Serialize};

pub use self::elsewhere::ServiceToken;
use self::lease::{Lease, Leases};
use crate::{
    Client, Error, ErrorKind, Result,
    guard::Reach,
    http::{Call, Method, Reply, Server},
    saved::{self, Seed},
};

/// Access to one account, within what the user approved. It renews itself, and clones share it.
#[derive(Clone)]
pub struct Session(Arc<Shared>);

struct Shared {
    server: Server,
    record: Record,
    leases: Leases,
    /// For a visit: the member's session at their own homeserver.
    home: Option<Session>,
}

/// All that is needed to go on in another process. It never changes, so it needs saving only once.
#[derive(Clone, Serialize, Deserialize)]
struct Record {
    homeserver: ServerUrl,
    reach: Reach,
    terms: Terms,
    credential: Credential,
    asked: Option<Asked>,
}

/// What the homeserver said that the session is.
#[derive(Clone, Debug, Serialize, Deserialize)]
struct Terms {
    owner: PublicKey,
    grant: Option<GrantId>,
    capabilities: Capabilities,
    expires_at: Option<Timestamp>,
}

/// What gets the next bearer.
#[derive(Clone, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[allow(clippy::large_enum_variant, reason = "there is one per session")]
enum Credential {
    /// The client key of the grant that an AuthToken made.
    Grant {
        key: Seed,
        audience: PublicKey,
        token: Digest,
    },
    /// A member's own session, which gets vouchers for the homeserver with the key `audience`.
    Visit {
        home: Box<Record>,
        audience: PublicKey,
    },
    /// A machine token, which is its own bearer.
    Machine(SecretText),
    PubkyGrant {
        key: Seed,
        audience: PublicKey,
        grant: SignedGrant,
        keys: Vec<EncryptionKey>,
    },
    PubkyCookie(SecretText),
}

/// The parts of a sign-in that asking for more repeats.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Asked {
    pub(crate) relay: ServerUrl,
    pub(crate) app: Domain,
    pub(crate) services: Vec<Domain>,
    pub(crate) shared: Vec<SharedAccess>,
}

impl Record {
    fn new(server: &Server, terms: Terms, credential: Credential, asked: Option<Asked>) -> Self {
        Self { homeserver: server.url().clone(), reach: server.reach(), terms, credential, asked }
    }
}

impl Client {
    /// The session that [`Session::save`] wrote. This contacts nobody, so an outage cannot lose it.
    pub fn resume_session(&self, saved: &str) -> Result<Session> {
        Ok(Session::resume(self, saved::decode("session", saved)?))
    }
}

impl Session {
    fn new(server: Server, record: Record, lease: Option<Lease>, home: Option<Self>) -> Self {
        Self(Arc::new(Shared { server, record, leases: Leases::new(lease), home }))
    }

    /// A session that the homeserver has just opened.
    fn opened(
        server: &Server,
        credential: Credential,
        (terms, lease): (Terms, Lease),
        asked: Option<Asked>,
    ) -> Self {
        Self::new(server.clone(), Record::new(server, terms, credential, asked), Some(lease), None)
    }

    fn resume(client: &Client, record: Record) -> Self {
        let home = match &record.credential {
            Credential::Visit { home, .. } => Some(Self::resume(client, (**home).clone())),
            _ => None,
        };
        Self::new(client.server(&record.homeserver, record.reach), record, None, home)
    }

    /// Who approved it. In a shared folder, the [owner](Storage::owner) of the files is someone else.
    pub fn user(&self) -> PublicKey {
        self.0.home.as_ref().unwrap_or(self).owner()
    }

    /// What it allows, which may be less than was asked for.
    pub fn capabilities(&self) -> &Capabilities {
        &self.0.record.terms.capabilities
    }

    /// The homeserver's URL.
    pub fn homeserver(&self) -> &ServerUrl {
        &self.0.record.homeserver
    }

    /// The id under which the user sees and revokes it. A Pubky v0 session has none.
    pub fn grant_id(&self) -> Option<&GrantId> {
        self.0.record.terms.grant.as_ref()
    }

    /// When the grant ends, unless it is revoked sooner. A Pubky v0 session does not say.
    pub fn expires_at(&self) -> Option<Timestamp> {
        self.0.record.terms.expires_at
    }

    /// One line of text for [`Client::resume_session`]. Whoever holds it has the session: keep it private.
    pub fn save(&self) -> SecretText {
        saved::encode("session", &self.0.record)
    }

    /// Asks the homeserver whether the grant still stands. If not, the error is [`ErrorKind::SignedOut`].
    pub async fn check(&self) -> Result<()> {
        match self.send(self.own_route(Method::GET)).await {
            // For the sake of old clients, this is how a dead cookie may be reported.
            Err(error) if error.kind() == ErrorKind::NotFound && self.grant_id().is_none() => {
                Err(ended(error))
            }
            result => result.map(drop),
        }
    }

    /// Ends the grant, for every copy of this session. It is no error if it had already ended.
    pub async fn sign_out(&self) -> Result<()> {
        // Pubky's route says 200 to a dead bearer too, and then ends nothing.
        let checked = if self.is_native() { Ok(()) } else { self.check().await };
        match async {
            checked?;
            self.send(self.own_route(Method::DELETE)).await
        }
        .await
        {
            Err(error) if error.kind() != ErrorKind::SignedOut => Err(error),
            _ => Ok(()),
        }
    }

    fn own_route(&self, method: Method) -> Call {
        match self.0.record.credential {
            Credential::PubkyGrant { .. } => self.call(method, pubky::GRANT_ROUTE),
            Credential::PubkyCookie(_) => self.call(method, pubky::COOKIE_ROUTE),
            _ => self.call(method, native::SESSION_ROUTE),
        }
    }

    /// The account that it opens.
    pub(crate) fn owner(&self) -> PublicKey {
        self.0.record.terms.owner
    }

    /// Whether its credential is one that only a Keystead homeserver takes.
    pub(crate) fn is_native(&self) -> bool {
        !matches!(self.0.record.credential, Credential::PubkyGrant { .. } | Credential::PubkyCookie(_))
    }

    pub(crate) fn server(&self) -> &Server {
        &self.0.server
    }

    pub(crate) fn asked(&self) -> Option<&Asked> {
        self.0.record.asked.as_ref()
    }

    /// A call to the homeserver, for [`Self::send`].
    pub(crate) fn call(&self, method: Method, path: &str) -> Call {
        self.server().call(method, path)
    }

    /// Sends `call` as this session. If the bearer has ended, it renews and sends the call once more.
    pub(crate) async fn send(&self, call: Call) -> Result<Reply> {
        // No POST route takes a cookie, and its 401 would read as the end of the session.
        if matches!(self.0.record.credential, Credential::PubkyCookie(_)) && call.method() == Method::POST {
            return Err(Error::new(
                ErrorKind::Unsupported,
                "a Pubky v0 session cannot copy, move or make tokens",
            ));
        }
        let again = call.try_clone();
        let lease = self.lease(None).await?;
        let error = match lease.authorize(call).send().await {
            Err(error) if rejects_bearer(&error) => error,
            result => return result,
        };
        match self.0.record.credential {
            // Without a code, the 401 is some proxy's and says nothing of the token.
            Credential::Machine(_) if error.code().is_none() => return Err(error),
            Credential::Machine(_) | Credential::PubkyCookie(_) => return Err(ended(error)),
            _ => {}
        }
        let lease = self.lease(Some(&lease)).await?;
        match again {
            Some(call) => lease.authorize(call).send().await,
            None => Err(error.explained(ErrorKind::Unavailable, "the session is renewed; send it again")),
        }
    }

    async fn lease(&self, rejected: Option<&Lease>) -> Result<Lease> {
        self.0.leases.current(self.server().client(), rejected, || self.clone().renew()).await.map_err(
            |error| {
                // A renewal's 404 must not pass for the absence of the file that the caller asked about.
                match (error.kind(), error.code()) {
                    (ErrorKind::NotFound, Some("unknown_account")) => ended(error),
                    (ErrorKind::NotFound, _) => {
                        error.explained(ErrorKind::Refused, "could not renew the session")
                    }
                    _ => error,
                }
            },
        )
    }

    /// Boxed, because a visit renews by way of another session.
    fn renew(self) -> BoxFuture<'static, Result<Lease>> {
        Box::pin(async move {
            let (server, owner) = (self.server(), self.owner());
            match &self.0.record.credential {
                Credential::Grant { key, audience, token } => {
                    Ok(native::renew(server, &key.key(), *audience, owner, *token).await?.1)
                }
                Credential::Visit { audience, .. } => {
                    let home = self.0.home.as_ref().ok_or_else(|| saved::damaged("session"))?;
                    match home.vouch(server, *audience, owner, None).await {
                        Err(error) if error.code() == Some("not_member") => Err(ended(error)),
                        result => Ok(result?.1),
                    }
                }
                Credential::PubkyGrant { key, audience, grant, .. } => {
                    pubky::renew(server, *audience, grant, &key.key()).await
                }
                Credential::Machine(token) => Ok(Lease::lasting(token)),
                Credential::PubkyCookie(cookie) => Ok(Lease::cookie(owner, cookie)),
            }
        })
    }
}

fn ended(error: Error) -> Error {
    error.explained(ErrorKind::SignedOut, "the session has ended")
}

/// Whether the homeserver no longer knows the bearer. Pubky's says so without a code.
fn rejects_bearer(error: &Error) -> bool {
    error.status() == Some(401) && matches!(error.code(), None | Some("invalid_session" | "unauthenticated"))
}

impl fmt::Debug for Session {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Session")
            .field("homeserver", &self.homeserver().as_str())
            .field("user", &self.user())
            .field("capabilities", &self.capabilities().to_string())
            .finish_non_exhaustive()
    }
}
