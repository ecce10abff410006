//! One issuer's keys: supplied, or fetched and cached.

use std::{sync::Arc, time::Duration};

use keystead_protocol::{PublicKey, Timestamp, text};
use parking_lot::Mutex;
use serde_json::Value;
use tokio_util::sync::CancellationToken;

use super::Refusal;
use crate::{
    Error, Result,
    http::{Method, Server},
};

/// After this the keys are fetched again, while the old ones go on serving.
const REFRESH_AFTER: Duration = Duration::from_secs(3600);

/// A homeserver lists its keys up to two days ahead. Past that, cutting us off from it must not keep a
/// withdrawn key alive.
const DISCARD_AFTER: Duration = Duration::from_secs(48 * 3600);

/// The least time between two fetches, whatever key ids callers make up.
const FETCH_GAP: Duration = Duration::from_secs(10);

const FETCH_TIMEOUT: Duration = Duration::from_secs(10);
const MAX_SET_BYTES: usize = 64 << 10;
const MAX_KEYS: usize = 32;

/// The Ed25519 signing keys of a JWKS (RFC 7517, RFC 8037), by id.
#[derive(Debug, Default)]
pub(crate) struct KeySet(Vec<(String, PublicKey)>);

#[derive(Debug)]
pub(super) enum Keys {
    Supplied(Mutex<KeySet>),
    Fetched(Arc<Cache>),
}

#[derive(Debug)]
pub(super) struct Cache {
    issuer: Server,
    state: Mutex<State>,
}

#[derive(Debug, Default)]
struct State {
    keys: KeySet,
    fetched_at: Timestamp,
    /// When the latest fetch began, and a token that is cancelled when it ends.
    fetch: Option<(Timestamp, CancellationToken)>,
    failure: Option<Error>,
}

impl KeySet {
    /// Keys of other kinds are skipped, as RFC 7517 section 5 asks.
    pub(crate) fn parse(json: &[u8]) -> Result<Self, &'static str> {
        let set: Value = serde_json::from_str(text::trim(&String::from_utf8_lossy(json)))
            .map_err(|_| "the key set is not JSON")?;
        let keys: Vec<(String, PublicKey)> =
            set["keys"].as_array().into_iter().flatten().filter_map(jwk).collect();
        match keys.len() {
            0 => Err("the key set holds no Ed25519 signing key with a kid"),
            1..=MAX_KEYS => Ok(Self(keys)),
            _ => Err("the key set holds more than 32 keys"),
        }
    }

    fn find(&self, id: &str) -> Option<PublicKey> {
        self.0.iter().find(|(known, _)| known == id).map(|(_, key)| *key)
    }
}

fn jwk(jwk: &Value) -> Option<(String, PublicKey)> {
    let is_absent_or = |member: &str, value: &str| jwk.get(member).is_none_or(|found| found == value);
    let is_usable = jwk["kty"] == "OKP"
        && jwk["crv"] == "Ed25519"
        && is_absent_or("use", "sig")
        && is_absent_or("alg", "EdDSA");
    let key = text::from_base64url(jwk["x"].as_str().filter(|_| is_usable)?)?.try_into().ok()?;
    Some((jwk["kid"].as_str()?.to_owned(), PublicKey::from_bytes(key)))
}

impl Keys {
    pub(super) fn fetched_from(issuer: Server) -> Self {
        Self::Fetched(Arc::new(Cache { issuer, state: Mutex::default() }))
    }

    pub(super) async fn find(&self, id: &str) -> Result<PublicKey, Refusal> {
        match self {
            Self::Supplied(keys) => keys.lock().find(id).ok_or(Refusal::UnknownKey),
            Self::Fetched(cache) => cache.find(id).await,
        }
    }
}

impl Cache {
    async fn find(self: &Arc<Self>, id: &str) -> Result<PublicKey, Refusal> {
        let now = self.issuer.client().now();
        let fetch = {
            let mut state = self.state.lock();
            if let Some(key) = state.find(id, now) {
                if apart(state.fetched_at, now) >= REFRESH_AFTER {
                    self.refresh(&mut state, now);
                }
                return Ok(key);
            }
            self.refresh(&mut state, now)
        };
        fetch.cancelled().await;
        let state = self.state.lock();
        state
            .find(id, now)
            .ok_or_else(|| state.failure.clone().map_or(Refusal::UnknownKey, Refusal::KeysUnavailable))
    }

    /// Starts a fetch unless one is running or recent, and returns the sign of its end.
    ///
    /// It is a task of its own, or a caller who hangs up could abort each fetch and so block rotation.
    fn refresh(self: &Arc<Self>, state: &mut State, now: Timestamp) -> CancellationToken {
        if let Some((began, ended)) = &state.fetch
            && (!ended.is_cancelled() || apart(*began, now) < FETCH_GAP)
        {
            return ended.clone();
        }
        let (cache, ended) = (self.clone(), CancellationToken::new());
        let guard = ended.clone().drop_guard();
        tokio::spawn(async move {
            let fetched = cache.fetch().await;
            let mut state = cache.state.lock();
            state.failure = fetched.map(|keys| (state.keys, state.fetched_at) = (keys, now)).err();
            drop(guard);
        });
        state.fetch = Some((now, ended.clone()));
        ended
    }

    async fn fetch(&self) -> Result<KeySet> {
        let call = self.issuer.call(Method::GET, "/.well-known/jwks.json").timeout(Some(FETCH_TIMEOUT));
        KeySet::parse(&call.send().await?.bytes(MAX_SET_BYTES).await?).map_err(Error::invalid_reply)
    }
}

impl State {
    fn find(&self, id: &str, now: Timestamp) -> Option<PublicKey> {
        self.keys.find(id).filter(|_| apart(self.fetched_at, now) < DISCARD_AFTER)
    }
}

/// Either way round, so that a clock that is set back does not freeze the cache.
fn apart(one: Timestamp, other: Timestamp) -> Duration {
    one.since(other).max(other.since(one))
}
