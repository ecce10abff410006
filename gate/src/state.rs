//! What the routes share, and whom it lets in.

use std::{fmt::Display, sync::Arc, time::SystemTime};

use anyhow::{Context, Result};
use axum::{
    extract::State,
    http::{HeaderMap, StatusCode},
};
use keystead_edge::{CancellationToken, Clock, Problem, RateLimiter};
use keystead_sdk::{
    Client, PublicKey, Timestamp,
    service::{GateKey, Identification},
};

use crate::{
    allow_list::AllowList, pending::Pending, secret_file, sessions::Sessions, settings::Settings,
    site::Cookie,
};

pub(crate) type Shared = State<Arc<Gate>>;

pub(crate) struct Gate {
    pub(crate) settings: Settings,
    pub(crate) client: Client,
    pub(crate) key: GateKey,
    pub(crate) allowed: AllowList,
    pub(crate) pending: Pending,
    pub(crate) sessions: Sessions,
    pub(crate) starts: RateLimiter,
    pub(crate) shutdown: CancellationToken,
}

impl Gate {
    pub(crate) fn new(settings: Settings) -> Result<Self> {
        let allowed = AllowList::open(&settings.allow)?;
        let secret = secret_file::read_or_create(&settings.secret_file)
            .and_then(|secret| Ok(GateKey::new(secret.expose(), settings.site.domain())?));
        let gate = Self {
            client: Client::builder().allow_private_hosts(settings.allow_private_hosts).build()?,
            key: secret.with_context(|| format!("the secret file {}", settings.secret_file.display()))?,
            allowed,
            pending: Pending::new(settings.max_pending.into()),
            sessions: Sessions::new(settings.session_life, settings.device_check_interval),
            starts: RateLimiter::new(settings.sign_in_rate, Clock::system()),
            shutdown: keystead_edge::shutdown_on_signal()?,
            settings,
        };
        // Settings that make no link should stop the start, not the first visitor. Nothing is sent.
        gate.ask().context("cannot make a sign-in link from --relay, --site and --link-life")?;
        Ok(gate)
    }

    pub(crate) fn ask(&self) -> keystead_sdk::Result<Identification> {
        let Settings { relay, site, link_life, typed_code, .. } = &self.settings;
        let ask = self.client.identify(relay, site.domain()).expires_in(*link_life);
        if *typed_code { ask.require_typed_code() } else { ask }.start()
    }

    /// The user whose session the request carries, if their key is listed now.
    pub(crate) async fn admitted(&self, headers: &HeaderMap) -> Result<Option<PublicKey>, Problem> {
        let Some(cookie) = self.settings.site.read(Cookie::Session, headers) else { return Ok(None) };
        let user = self.sessions.user(&cookie, now()).await;
        match user.map_err(|fault| unavailable("Your homeserver is not answering.", fault))? {
            Some(user) if self.is_listed(&user).await? => Ok(Some(user)),
            _ => Ok(None),
        }
    }

    pub(crate) async fn is_listed(&self, user: &PublicKey) -> Result<bool, Problem> {
        self.allowed.has(user).await.map_err(|fault| unavailable("The allow-list cannot be read.", fault))
    }
}

/// `cause` goes to the log alone.
pub(crate) fn unavailable(detail: &str, cause: impl Display) -> Problem {
    Problem::new(StatusCode::SERVICE_UNAVAILABLE, "unavailable", detail)
        .caused_by(format!("{detail} {cause}"))
}

pub(crate) fn now() -> Timestamp {
    SystemTime::now().into()
}
