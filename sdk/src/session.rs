//! A signed-in app's standing at a homeserver.

mod lease;
mod native;

use std::{fmt, sync::Arc};

use keystead_protocol::{
    Capabilities, Digest, Domain, GrantId, PublicKey, SecretText, ServerUrl, SharedAccess, Timestamp,
};
use serde::{Deserialize, Serialize};

use self::lease::{Lease, Leases};
use crate::{
    Client, Error, ErrorKind, Result, Storage,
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
enum Credential {
    /// The client key of the grant that an AuthToken made.
    Grant { key: Seed, audience: PublicKey, token: Digest },
}

/// The parts of a sign-in that asking for more repeats.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Asked {
    pub(crate) relay: ServerUrl,
    pub(crate) app: Domain,
    pub(crate) services: Vec<Domain>,
    pub(crate) shared: Vec<SharedAccess>,
}

impl Client {
    /// The session that [`Session::save`] wrote. This contacts nobody, so an outage cannot lose it.
    pub fn resume_session(&self, saved: &str) -> Result<Session> {
        let record: Record = saved::decode("session", saved)?;
        Ok(Session::new(self.server(&record.homeserver, record.reach), record, None))
    }
}

impl Session {
    fn new(server: Server, record: Record, lease: Option<Lease>) -> Self {
        Self(Arc::new(Shared { server, record, leases: Leases::new(lease) }))
    }

    /// A session that the homeserver has just opened.
    fn opened(
        server: &Server,
        credential: Credential,
        (terms, lease): (Terms, Lease),
        asked: Option<Asked>,
    ) -> Self {
        let record =
            Record { homeserver: server.url().clone(), reach: server.reach(), terms, credential, asked };
        Self::new(server.clone(), record, Some(lease))
    }

    /// The account's files.
    pub fn storage(&self) -> Storage {
        Storage::of(self)
    }

    /// The account that it opens.
    pub fn user(&self) -> PublicKey {
        self.0.record.terms.owner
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
        self.send(self.own_route(Method::GET)).await.map(drop)
    }

    /// Ends the grant, for every copy of this session. It is no error if it had already ended.
    pub async fn sign_out(&self) -> Result<()> {
        match self.send(self.own_route(Method::DELETE)).await {
            Err(error) if error.kind() != ErrorKind::SignedOut => Err(error),
            _ => Ok(()),
        }
    }

    fn own_route(&self, method: Method) -> Call {
        self.call(method, "/v1/session")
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
        let again = call.try_clone();
        let lease = self.lease(None).await?;
        let error = match lease.authorize(call).send().await {
            Err(error) if rejects_bearer(&error) => error,
            result => return result,
        };
        let lease = self.lease(Some(&lease)).await?;
        match again {
            Some(call) => lease.authorize(call).send().await,
            None => Err(error.explained(ErrorKind::Unavailable, "the session is renewed; send it again")),
        }
    }

    async fn lease(&self, rejected: Option<&Lease>) -> Result<Lease> {
        self.0.leases.current(self.server().client(), rejected, self.renew()).await
    }

    async fn renew(&self) -> Result<Lease> {
        let (server, owner) = (self.server(), self.user());
        let (_, lease) = match &self.0.record.credential {
            Credential::Grant { key, audience, token } => {
                native::renew(server, &key.key(), *audience, owner, *token).await?
            }
        };
        Ok(lease)
    }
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
