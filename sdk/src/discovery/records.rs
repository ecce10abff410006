//! A key's newest signed packet, wherever it is held.
//!
//! pkarr's own client takes the first relay's answer, and reads either the relays' caches or the network
//! behind them. A stale relay would win half of the time, so here each is asked for both.

use std::{collections::HashMap, time::Duration};

use futures_util::future::{OptionFuture, join, join_all};
use keystead_protocol::{PublicKey, ServerUrl};
use parking_lot::Mutex;
use pkarr::{
    DEFAULT_MAXIMUM_TTL, DEFAULT_MINIMUM_TTL, DEFAULT_RELAY_REQUEST_TIMEOUT, ResolvePolicy, SignedPacket,
    errors::PublishError,
    relay_client::{RelayClient, RelayError},
};
use reqwest::StatusCode;
use tokio::time::Instant;

use crate::{
    Error, ErrorKind, Result,
    guard::{Guard, Reach},
    pools::{Reuse, Way},
    retry::retry,
};

/// A relay allows two requests a second by default. These tries span three seconds or more.
const TRIES: u32 = 6;

/// How long a packet is believed when a relay was silent, and may have held a newer one.
const DOUBTFUL_LIFE: Duration = Duration::from_secs(10);

const MAX_KNOWN: usize = 1000;

pub(super) struct Records {
    relays: Vec<RelayClient>,
    dht: Option<pkarr::Client>,
    /// The newest packet seen for each key, and until when it is believed without asking.
    known: Mutex<HashMap<PublicKey, (SignedPacket, Instant)>>,
}

/// Who must answer a lookup. The DHT never must: many networks block it, and the relays ask it too.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Needed {
    /// One that has a packet, now or within that packet's time to live.
    AnyRelay,
    /// All of them, now.
    EveryRelay,
}

impl Records {
    pub(super) fn new(relays: &[ServerUrl], with_dht: bool) -> Result<Self> {
        let relay = |url: &ServerUrl| {
            let pool = Way::Guarded(Guard::admit(url.as_url(), Reach::Chosen)?).open(Reuse::Allowed)?;
            RelayClient::new(url.as_url().clone(), pool, DEFAULT_RELAY_REQUEST_TIMEOUT)
                .map_err(Error::invalid_input)
        };
        let dht = with_dht.then(|| pkarr::Client::builder().no_relays().cache_size(0).build()).transpose();
        Ok(Self {
            relays: relays.iter().map(relay).collect::<Result<_>>()?,
            dht: dht.map_err(|fault| Error::invalid_input(format!("could not start discovery: {fault}")))?,
            known: Mutex::default(),
        })
    }

    /// The records of `key`, or none if every relay says that there are none.
    pub(super) async fn newest(&self, key: PublicKey, needed: Needed) -> Result<Option<SignedPacket>> {
        // Bytes that are no point on the curve can have signed nothing.
        let Ok(name) = &pkarr::PublicKey::try_from(key.as_bytes()) else { return Ok(None) };
        if let Some((packet, until)) = self.known.lock().get(&key)
            && needed == Needed::AnyRelay
            && Instant::now() < *until
        {
            return Ok(Some(packet.clone()));
        }
        let questions = self.relays.iter().flat_map(|relay| {
            [ResolvePolicy::CacheOnly, ResolvePolicy::NetworkOnly].map(|policy| ask(relay, name, policy))
        });
        let from_dht = self.dht.as_ref().map(|dht| dht.resolve(name, ResolvePolicy::NetworkOnly));
        let (answers, from_dht) = join(join_all(questions), OptionFuture::from(from_dht)).await;
        let failure = answers.iter().find_map(|answer| answer.as_ref().err()).cloned();
        let packets = answers.into_iter().flatten().flatten().chain(from_dht.and_then(Result::ok));
        let found = packets.reduce(newer);
        if let Some(failure) = failure.clone().filter(|_| found.is_none() || needed == Needed::EveryRelay) {
            return Err(failure.explained(ErrorKind::LookupFailed, format!("the lookup of {key} failed")));
        }
        Ok(self.remember(key, found, failure.is_some()))
    }

    /// Succeeds if the packet was stored somewhere, and nobody holds a newer one.
    pub(super) async fn publish(&self, key: PublicKey, packet: SignedPacket) -> Result<()> {
        let to_relays = join_all(self.relays.iter().map(|relay| patiently(relay, || relay.publish(&packet))));
        let to_dht = OptionFuture::from(self.dht.as_ref().map(|dht| dht.publish(&packet)));
        let (outcomes, at_dht) = join(to_relays, to_dht).await;
        let mut is_overtaken = matches!(at_dht, Some(Err(PublishError::NotMostRecent)));
        let (mut is_stored, mut failure) = (matches!(at_dht, Some(Ok(_))), None);
        for (relay, outcome) in self.relays.iter().zip(outcomes) {
            match outcome {
                Ok(Ok(_)) => is_stored = true,
                Ok(Err(RelayError::NotMostRecent)) => is_overtaken = true,
                Ok(Err(fault)) => failure = Some(failed(relay, &fault)),
                Err(error) => failure = Some(error),
            }
        }
        let overtaken = || Error::new(ErrorKind::LookupFailed, "a newer one was published meanwhile");
        if let Some(failure) = is_overtaken.then(overtaken).or(failure.filter(|_| !is_stored)) {
            return Err(failure.explained(ErrorKind::LookupFailed, "could not publish the homeserver record"));
        }
        self.remember(key, Some(packet), false);
        Ok(())
    }

    /// The newer of `found` and the packet that we knew, so that no relay can take us back in time.
    fn remember(
        &self,
        key: PublicKey,
        found: Option<SignedPacket>,
        is_doubtful: bool,
    ) -> Option<SignedPacket> {
        let mut known = self.known.lock();
        let packet = found.into_iter().chain(known.remove(&key).map(|(packet, _)| packet)).reduce(newer)?;
        let life = match is_doubtful {
            true => DOUBTFUL_LIFE,
            false => Duration::from_secs(packet.ttl(DEFAULT_MINIMUM_TTL, DEFAULT_MAXIMUM_TTL).into()),
        };
        if known.len() >= MAX_KNOWN {
            known.clear();
        }
        known.insert(key, (packet.clone(), Instant::now() + life));
        Some(packet)
    }
}

fn newer(one: SignedPacket, other: SignedPacket) -> SignedPacket {
    if other.more_recent_than(&one) { other } else { one }
}

async fn ask(
    relay: &RelayClient,
    key: &pkarr::PublicKey,
    policy: ResolvePolicy,
) -> Result<Option<SignedPacket>> {
    match patiently(relay, || relay.resolve(key, policy, None)).await? {
        Ok(packet) => Ok(Some(packet)),
        Err(RelayError::NotFound) => Ok(None),
        Err(fault) => Err(failed(relay, &fault)),
    }
}

/// Repeats `call` while the relay's rate limit refuses it, and gives any other outcome as it is.
async fn patiently<T, F: Future<Output = Result<T, RelayError>>>(
    relay: &RelayClient,
    call: impl Fn() -> F,
) -> Result<Result<T, RelayError>> {
    let attempt = || async {
        match call().await {
            Err(fault @ RelayError::UnexpectedStatus(StatusCode::TOO_MANY_REQUESTS)) => {
                Err(failed(relay, &fault))
            }
            outcome => Ok(outcome),
        }
    };
    retry(TRIES, attempt).await
}

fn failed(relay: &RelayClient, fault: &RelayError) -> Error {
    Error::new(ErrorKind::LookupFailed, format!("{}: {fault}", relay.base_url()))
}
