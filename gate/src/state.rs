//! What the routes share.

use std::{fmt::Display, sync::Arc, time::SystemTime};

use anyhow::{Context, Result, bail};
use axum::{extract::State, http::StatusCode};
use keystead_edge::{CancellationToken, Clock, Problem, RateLimiter};
use keystead_sdk::{Client, Timestamp, service::GateKey};

use crate::{
    lists::{
        Watched, allow,
        clients::{self, Clients},
        people::{self, People},
    },
    logins::Logins,
    oidc::Issuer,
    secret_file,
    sessions::StoredSession,
    settings::Settings,
    store::{Store, Table},
};

pub(crate) type Shared = State<Arc<Gate>>;

pub(crate) struct Gate {
    pub(crate) settings: Settings,
    pub(crate) client: Client,
    pub(crate) lists: Lists,
    pub(crate) logins: Logins,
    pub(crate) sessions: Table<StoredSession>,
    /// Without it there is no forward auth.
    pub(crate) key: Option<GateKey>,
    pub(crate) issuer: Issuer,
    pub(crate) starts: RateLimiter,
    pub(crate) shutdown: CancellationToken,
}

impl Gate {
    pub(crate) async fn new(settings: Settings, lists: Lists) -> Result<Self> {
        let key = settings.secret_file.as_deref().map(|path| {
            let secret = secret_file::read_or_create(path);
            let key = secret.and_then(|secret| Ok(GateKey::new(secret.expose(), settings.site.domain())?));
            key.with_context(|| format!("the secret file {}", path.display()))
        });
        let (key, store) = (key.transpose()?, Store::open(settings.data_dir.as_deref())?);
        let gate = Self {
            client: Client::builder().allow_private_hosts(settings.allow_private_hosts).build()?,
            lists,
            logins: Logins::new(&settings, &store).await?,
            sessions: store.table("sessions")?,
            key,
            issuer: Issuer::new(&settings, &store)?,
            starts: RateLimiter::new(settings.sign_in_rate, Clock::system()),
            shutdown: keystead_edge::shutdown_on_signal()?,
            settings,
        };
        // Settings that make no link should stop the start, not the first visitor. Nothing is sent.
        gate.ask().context("cannot make a sign-in link from --relay, --site and --link-life")?;
        Ok(gate)
    }

    pub(crate) async fn save_endings(&self) -> Result<()> {
        let saved = self.sessions.save_endings().await.and(self.issuer.save_endings().await);
        saved.context("some sign-outs are not on disk, and a restart would undo them")
    }
}

/// The operator's files, as they are at each request.
pub(crate) struct Lists {
    people: Watched<People>,
    clients: Option<Watched<Clients>>,
}

impl Lists {
    pub(crate) async fn open(settings: &Settings) -> Result<Self> {
        let people = match (&settings.allow, &settings.people) {
            (Some(path), None) => Watched::open("allow-list", path, allow::parse)?,
            (None, Some(path)) => Watched::open("people file", path, people::parse)?,
            _ => bail!("say who may enter with one of --people FILE and --allow FILE"),
        };
        if settings.secret_file.is_none() && settings.clients.is_none() {
            bail!("give --secret-file FILE for forward auth, --clients FILE for OpenID Connect, or both");
        }
        let clients =
            settings.clients.as_deref().map(|path| Watched::open("clients file", path, clients::parse));
        let lists = Self { people, clients: clients.transpose()? };
        let has_logins = settings.solana || !lists.clients().await?.providers.is_empty();
        if settings.people.is_none() && (has_logins || !settings.require_group.is_empty()) {
            bail!(
                "--require-group, --solana and [[provider]] need --people FILE, since an allow-list holds only keys"
            );
        }
        if lists.people().await?.is_empty() {
            tracing::warn!("no key or login is listed, so nobody can enter yet");
        }
        Ok(lists)
    }

    pub(crate) async fn people(&self) -> Result<Arc<People>, Problem> {
        self.people.current().await.map_err(|fault| unavailable("The list of people cannot be read.", fault))
    }

    pub(crate) async fn clients(&self) -> Result<Arc<Clients>, Problem> {
        let Some(clients) = &self.clients else { return Ok(Arc::default()) };
        clients.current().await.map_err(|fault| unavailable("The list of apps cannot be read.", fault))
    }
}

/// `cause` goes to the log alone.
pub(crate) fn unavailable(detail: &str, cause: impl Display) -> Problem {
    Problem::new(StatusCode::SERVICE_UNAVAILABLE, "unavailable", detail)
        .caused_by(format!("{detail} {cause:#}"))
}

pub(crate) fn unsaved(cause: anyhow::Error) -> Problem {
    unavailable("The gate could not save this.", cause)
}

pub(crate) fn malformed(detail: impl Into<String>) -> Problem {
    Problem::new(StatusCode::BAD_REQUEST, "malformed", detail)
}

pub(crate) fn not_found() -> Problem {
    Problem::new(StatusCode::NOT_FOUND, "not_found", "The gate has no such page.")
}

pub(crate) fn now() -> Timestamp {
    SystemTime::now().into()
}
