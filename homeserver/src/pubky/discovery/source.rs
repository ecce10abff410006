//! One place where records are looked up and published: a pkarr relay, or the DHT.
//!
//! pkarr's client merges the answers of its relays, and drops `Retry-After`. It can tell neither which
//! relay was silent nor when to ask again, so it is used for the DHT alone.

use std::{
    fmt,
    time::{Duration, SystemTime},
};

use anyhow::{Result, bail, ensure};
use http_body_util::{BodyExt, Limited};
use keystead_protocol::ServerUrl;
use parking_lot::Mutex;
use pkarr::{
    PublicKey, ResolvePolicy, SignedPacket,
    errors::{PublishError, ResolveError},
};
use reqwest::{RequestBuilder, Response, StatusCode, header, redirect};
use tokio::time::Instant;

use super::pace::{Pace, Setback, Wait};
use crate::config::Discovery;

/// A relay may ask the DHT before it answers, which takes some seconds.
pub(super) const REQUEST_TIMEOUT: Duration = Duration::from_secs(10);

/// How often a request is sent to a relay that asks to slow down, before others get their turn.
const TRIES: usize = 5;

pub(super) struct Source {
    way: Way,
    /// Since when no look-up has been answered in full.
    silent_since: Mutex<Option<Instant>>,
}

enum Way {
    Relay(Box<Relay>),
    Dht(pkarr::Client),
}

/// What a source says of one key.
pub(super) struct Answer {
    pub(super) packets: Vec<SignedPacket>,
    /// If not, it may hold a newer packet than these.
    pub(super) is_complete: bool,
}

impl Source {
    pub(super) fn all(discovery: &Discovery) -> Result<Vec<Self>> {
        let (relays, dht) = match discovery {
            Discovery::Off => return Ok(Vec::new()),
            Discovery::Relays(relays) => (relays.clone(), None),
            Discovery::Public => (
                pkarr::DEFAULT_RELAYS.into_iter().map(str::parse).collect::<Result<_, _>>()?,
                Some(Way::Dht(pkarr::Client::builder().no_relays().cache_size(0).build()?)),
            ),
        };
        let http =
            reqwest::Client::builder().timeout(REQUEST_TIMEOUT).redirect(redirect::Policy::none()).build()?;
        let relay =
            |url| Way::Relay(Relay { url, http: http.clone(), pace: Pace::new(Instant::now()) }.into());
        let ways = relays.into_iter().map(relay).chain(dht);
        Ok(ways.map(|way| Self { way, silent_since: Mutex::default() }).collect())
    }

    pub(super) async fn look_up(&self, key: &PublicKey, wait: Wait) -> Answer {
        let replies = match &self.way {
            // Either may be the newer: what the relay has cached, or what it finds on the DHT.
            Way::Relay(relay) => Vec::from(<[_; 2]>::from(tokio::join!(
                relay.get(key, ResolvePolicy::CacheOnly, wait),
                relay.get(key, ResolvePolicy::NetworkOnly, wait),
            ))),
            Way::Dht(dht) => vec![match dht.resolve(key, ResolvePolicy::NetworkOnly).await {
                Err(ResolveError::NotFound | ResolveError::InvalidSignedPacket { .. }) => Ok(None),
                found => found.map(Some).map_err(Into::into),
            }],
        };
        let mut silent_since = self.silent_since.lock();
        match replies.iter().find_map(|reply| reply.as_ref().err()) {
            None => *silent_since = None,
            Some(fault) if silent_since.is_none() => {
                tracing::warn!(source = %self, fault = format!("{fault:#}"), "could not look up a record");
                *silent_since = Some(Instant::now());
            }
            Some(_) => {}
        }
        Answer {
            is_complete: silent_since.is_none(),
            packets: replies.into_iter().flatten().flatten().collect(),
        }
    }

    /// Returns whether it was taken, as opposed to there being a newer one.
    pub(super) async fn publish(&self, packet: &SignedPacket, wait: Wait) -> Result<bool> {
        match &self.way {
            Way::Relay(relay) => relay.put(packet, wait).await,
            Way::Dht(dht) => match dht.publish(packet).await {
                Err(PublishError::NotMostRecent) => Ok(false),
                stored => Ok(stored.map(|_| true)?),
            },
        }
    }

    pub(super) fn has_been_silent_for(&self, time: Duration) -> bool {
        self.silent_since.lock().is_some_and(|since| since.elapsed() >= time)
    }
}

impl fmt::Display for Source {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.way {
            Way::Relay(relay) => relay.url.fmt(f),
            Way::Dht(_) => f.write_str("the DHT"),
        }
    }
}

struct Relay {
    url: ServerUrl,
    http: reqwest::Client,
    pace: Pace,
}

impl Relay {
    async fn get(&self, key: &PublicKey, policy: ResolvePolicy, wait: Wait) -> Result<Option<SignedPacket>> {
        let url = self.url.join(&format!("/{key}"));
        let request = || self.http.get(url.as_str()).query(&[("policy", policy.as_str())]);
        let reply = self.send(|| request().header(header::CACHE_CONTROL, "no-cache"), wait).await?;
        if reply.status() == StatusCode::NOT_FOUND {
            return Ok(None);
        }
        ensure!(reply.status().is_success(), "it answered {}", reply.status());
        let payload = Limited::new(reqwest::Body::from(reply), SignedPacket::MAX_BYTES as usize).collect();
        let payload = payload.await.map_err(anyhow::Error::from_boxed)?.to_bytes();
        Ok(Some(SignedPacket::from_relay_payload(key, &payload)?))
    }

    async fn put(&self, packet: &SignedPacket, wait: Wait) -> Result<bool> {
        let url = self.url.join(&format!("/{}", packet.public_key()));
        match self.send(|| self.http.put(url.as_str()).body(packet.to_relay_payload()), wait).await?.status()
        {
            status if status.is_success() => Ok(true),
            StatusCode::CONFLICT | StatusCode::PRECONDITION_REQUIRED => Ok(false),
            status => bail!("it answered {status}"),
        }
    }

    async fn send(&self, request: impl Fn() -> RequestBuilder, wait: Wait) -> Result<Response> {
        for _ in 0..TRIES {
            let started = self.pace.admit(wait).await?;
            let set_back = |setback| self.pace.set_back(setback, started, Instant::now());
            let reply = request().send().await.inspect_err(|_| set_back(Setback::Unreachable))?;
            let asked = reply.headers().get(header::RETRY_AFTER).and_then(|value| value.to_str().ok());
            match (reply.status(), asked.and_then(|value| retry_after(value, SystemTime::now()))) {
                (StatusCode::TOO_MANY_REQUESTS, asked)
                | (StatusCode::SERVICE_UNAVAILABLE, asked @ Some(_)) => {
                    set_back(Setback::Limited { retry_after: asked.unwrap_or_default() });
                }
                _ => {
                    self.pace.answered(started);
                    return Ok(reply);
                }
            }
        }
        bail!("it keeps asking to slow down")
    }
}

/// RFC 9110, section 10.2.3: seconds, or a date.
fn retry_after(value: &str, now: SystemTime) -> Option<Duration> {
    let date = || httpdate::parse_http_date(value).ok()?.duration_since(now).ok();
    value.parse().ok().map(Duration::from_secs).or_else(date)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn retry_after_is_seconds_or_a_date_to_come() {
        let now = SystemTime::UNIX_EPOCH + Duration::from_secs(10);
        let values = ["7", "Thu, 01 Jan 1970 00:00:30 GMT", "Thu, 01 Jan 1970 00:00:01 GMT", "-1", "soon"];
        let seconds = values.map(|value| retry_after(value, now).map(|time| time.as_secs()));
        assert_eq!(seconds, [Some(7), Some(20), None, None, None]);
    }
}
