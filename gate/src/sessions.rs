//! Signed-in browsers. They are kept in memory, so signing out is final and a restart signs all out.

use std::{
    collections::HashMap,
    sync::Arc,
    time::{Duration, Instant, SystemTime},
};

use keystead_sdk::{
    ErrorKind, PublicKey, Result, SecretText, Timestamp,
    protocol::{Digest, Secret},
    service::Identity,
};
use parking_lot::Mutex;

/// Only listed keys get sessions, so this bounds the table.
const MAX_PER_USER: usize = 32;

/// How long a failure to reach a device's homeserver stands before it is asked again.
const RETRY_AFTER: Duration = Duration::from_secs(5);

pub(crate) struct Sessions {
    life: Duration,
    device_check_interval: Duration,
    by_cookie: Mutex<HashMap<Digest, Arc<Session>>>,
}

struct Session {
    identity: Identity,
    opened: Instant,
    expires_at: Timestamp,
    /// The last word on the device, and until when it stands. The lock lets one request ask for all.
    device: tokio::sync::Mutex<(Result<()>, Timestamp)>,
}

impl Sessions {
    pub(crate) fn new(life: Duration, device_check_interval: Duration) -> Self {
        Self { life, device_check_interval, by_cookie: Mutex::default() }
    }

    /// Returns the new session's cookie.
    pub(crate) fn open(&self, identity: Identity, now: Timestamp) -> SecretText {
        let mut sessions = self.by_cookie.lock();
        sessions.retain(|_, session| now < session.expires_at);
        let own = sessions.iter().filter(|(_, session)| session.identity.user() == identity.user());
        if own.clone().count() >= MAX_PER_USER
            && let Some((&oldest, _)) = own.min_by_key(|(_, session)| session.opened)
        {
            sessions.remove(&oldest);
        }
        let cookie = Secret::generate().to_text();
        let device = (Ok(()), now.plus(self.device_check_interval)).into();
        let session = Session { identity, opened: Instant::now(), expires_at: now.plus(self.life), device };
        sessions.insert(cookie.digest(), Arc::new(session));
        cookie
    }

    /// The user of a live session. It is an error if that depends on a homeserver that does not answer.
    pub(crate) async fn user(&self, cookie: &Digest, now: Timestamp) -> Result<Option<PublicKey>> {
        let session = self.by_cookie.lock().get(cookie).filter(|session| now < session.expires_at).cloned();
        let Some(session) = session else { return Ok(None) };
        let mut device = session.device.lock().await;
        if now >= device.1 {
            let verdict = session.identity.check_device().await;
            let stands = if verdict.is_ok() { self.device_check_interval } else { RETRY_AFTER };
            // From the end of the call, or each request that queued behind a slow one would make its own.
            *device = (verdict, Timestamp::from(SystemTime::now()).plus(stands));
        }
        match device.0.clone() {
            Err(error) if error.kind() == ErrorKind::SignedOut => {
                tracing::info!(user = %session.identity.user(), %error, "ended a session");
                self.close(cookie);
                Ok(None)
            }
            verdict => verdict.map(|()| Some(session.identity.user())),
        }
    }

    pub(crate) fn close(&self, cookie: &Digest) {
        self.by_cookie.lock().remove(cookie);
    }
}
