//! One sign-in, as a session and the tokens made from it remember it.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use keystead_sdk::{Client, Result, SecretText, Timestamp, service::Identity};
use serde::{Deserialize, Serialize};

use crate::login::Login;

/// How long a failure to reach a device's homeserver stands before it is asked again.
const RETRY_AFTER: Duration = Duration::from_secs(5);

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Proof {
    pub(crate) login: Login,
    /// When the person signed in. None if their provider did not say.
    pub(crate) at: Option<Timestamp>,
    /// The provider that vouched for it. Another one under the same id has other people behind its subjects.
    pub(crate) issuer: Option<String>,
    /// The saved identity, if a device signed.
    device: Option<SecretText>,
    /// The last word on the device, which clones share. The lock lets one request ask for all.
    #[serde(skip)]
    verdict: Arc<tokio::sync::Mutex<Option<Verdict>>>,
}

type Verdict = (Result<()>, Instant);

impl Proof {
    pub(crate) fn new(login: Login, at: Option<Timestamp>) -> Self {
        Self { login, at, issuer: None, device: None, verdict: Arc::default() }
    }

    /// For an identity whose device has just been confirmed.
    pub(crate) fn of_key(identity: &Identity, now: Timestamp) -> Self {
        Self {
            device: identity.device().map(|_| identity.save()),
            verdict: Arc::new(Some((Ok(()), Instant::now())).into()),
            ..Self::new(Login::Key(identity.user()), Some(now))
        }
    }

    /// As [`Identity::check_device`], but content with a confirmation that is up to `max_age` old.
    pub(crate) async fn check_device(&self, client: &Client, max_age: Duration) -> Result<()> {
        let Some(saved) = &self.device else { return Ok(()) };
        let asked = Instant::now();
        let mut last = self.verdict.lock().await;
        if let Some((verdict, given)) = &*last
            && asked.saturating_duration_since(*given) <= if verdict.is_ok() { max_age } else { RETRY_AFTER }
        {
            return verdict.clone();
        }
        let verdict = client.restore_identity(saved.expose())?.check_device().await;
        // From the end of the call, or each request that queued behind a slow one would make its own.
        *last = Some((verdict.clone(), Instant::now()));
        verdict
    }
}
