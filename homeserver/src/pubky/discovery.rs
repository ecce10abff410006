//! Publishing this homeserver's pkarr record, and keeping its users' records alive.

mod pace;
mod source;
mod users;

use std::{
    net::{Ipv4Addr, SocketAddr},
    sync::Arc,
};

use anyhow::{Context, Result, bail};
use futures_util::future::join_all;
use keystead_protocol::ServerUrl;
use parking_lot::Mutex;
use pkarr::{
    Keypair, SignedPacket, SignedPacketBuilder,
    dns::{
        Name,
        rdata::{SVCB, SVCParam},
    },
};
use tokio::time::{Instant, sleep, timeout};
use tokio_util::task::TaskTracker;
use url::Host;

use self::{
    pace::{FIRST_PAUSE, LONGEST_PAUSE, Wait},
    source::{REQUEST_TIMEOUT, Source},
    users::Republisher,
};
use crate::{
    config::{Discovery, PubkySettings},
    http::App,
};

const TTL_SECS: u32 = 3600;

/// Pubky's SVCB key for a port that speaks plain HTTP.
const HTTP_PORT: u16 = 65280;

pub(super) struct Publisher {
    app: Arc<App>,
    sources: Vec<Arc<Source>>,
    records: SignedPacketBuilder,
    signed: Mutex<Option<(SignedPacket, Instant)>>,
}

impl Publisher {
    /// `None` if discovery is off.
    pub(super) fn new(app: &Arc<App>, tls: SocketAddr) -> Result<Option<Self>> {
        let settings = &app.config.pubky;
        let Some(records) = records_for(settings, &app.url, tls)? else { return Ok(None) };
        let sources = Source::all(&settings.discovery).context("cannot start discovery")?;
        let sources = sources.into_iter().map(Arc::new).collect();
        Ok(Some(Self { app: app.clone(), sources, records, signed: Mutex::default() }))
    }

    /// Makes the first attempt before it returns, so that a client started next finds the record.
    pub(super) async fn start(self, tasks: &TaskTracker) {
        let sign_ups = self.app.sign_ups.subscribe();
        let first = |source| timeout(REQUEST_TIMEOUT, self.publish_own(source, Wait::Briefly));
        let outcomes = join_all(self.sources.iter().map(Arc::as_ref).map(first)).await;
        tasks.spawn(async move {
            let users = Republisher::new(self.app.clone(), &self.sources);
            let own = self.sources.iter().zip(outcomes);
            let own = join_all(own.map(|(source, outcome)| self.keep_own(source, outcome == Ok(true))));
            self.app.shutdown.run_until_cancelled(async { tokio::join!(own, users.run(sign_ups)) }).await;
        });
    }

    async fn keep_own(&self, source: &Source, mut is_published: bool) {
        let (interval, mut pause) = (self.app.config.pubky.republish_interval, FIRST_PAUSE);
        loop {
            sleep(if is_published { interval } else { pause.min(interval) }).await;
            pause = if is_published { FIRST_PAUSE } else { LONGEST_PAUSE.min(pause * 2) };
            is_published = self.publish_own(source, Wait::Fully).await;
        }
    }

    async fn publish_own(&self, source: &Source, wait: Wait) -> bool {
        let fault = match async { source.publish(&self.own_packet()?, wait).await }.await {
            Ok(true) => return true,
            Ok(false) => {
                *self.signed.lock() = None;
                "it holds a newer one, from another node or from before the clock was set back".to_owned()
            }
            Err(fault) => format!("{fault:#}"),
        };
        tracing::warn!(%source, fault, "could not publish the server's record");
        false
    }

    /// The sources share one signature. They all lead to one DHT, which would refuse the older of two.
    fn own_packet(&self) -> Result<SignedPacket> {
        let mut signed = self.signed.lock();
        match &*signed {
            Some((packet, at)) if at.elapsed() < self.app.config.pubky.republish_interval / 2 => {
                Ok(packet.clone())
            }
            _ => {
                let packet =
                    self.records.clone().sign(&Keypair::from_secret_key(self.app.key.seed().expose()))?;
                *signed = Some((packet.clone(), Instant::now()));
                Ok(packet)
            }
        }
    }
}

/// The records that lead to Pubky TLS at `direct` and to `url`, less those that would mislead.
fn own_records(url: &ServerUrl, mut direct: SocketAddr, is_public: bool) -> Result<SignedPacketBuilder> {
    let url = url.as_url();
    let is_local = match url.host() {
        Some(Host::Ipv4(ip)) => ip.is_loopback(),
        Some(Host::Ipv6(ip)) => ip.is_loopback(),
        _ => url.host_str() == Some("localhost"),
    };
    // Loopback is worth publishing only for a server that is itself local, and never to the whole world.
    let takes_loopback = is_local && !is_public;
    if takes_loopback && direct.ip().is_unspecified() {
        direct.set_ip(Ipv4Addr::LOCALHOST.into());
    }
    let has_direct = !direct.ip().is_unspecified() && (takes_loopback || !direct.ip().is_loopback());
    let domain = if is_local { takes_loopback.then_some("localhost") } else { url.domain() };
    if !has_direct && domain.is_none() {
        bail!("discovery has no address to publish; set --public-url or --pubky-public-address");
    }
    if domain.is_some() && url.path() != "/" {
        bail!("Pubky's records cannot carry a path, so with discovery --public-url must have none");
    }

    let (mut records, apex) = (SignedPacket::builder(), || Name::new_unchecked("."));
    if has_direct {
        let endpoint = SVCB::new(1, apex()).with_param(SVCParam::Port(direct.port()));
        records = records.https(apex(), endpoint, TTL_SECS).address(apex(), direct.ip(), TTL_SECS);
    }
    if let Some(domain) = domain {
        let mut endpoint = SVCB::new(10, Name::new(domain)?);
        match (url.scheme(), url.port()) {
            ("http", port) => {
                endpoint.set_param(SVCParam::Unknown(
                    HTTP_PORT,
                    port.unwrap_or(80).to_be_bytes().to_vec().into(),
                ));
            }
            (_, Some(port)) => endpoint.set_port(port),
            (_, None) => {}
        }
        records = records.https(apex(), endpoint, TTL_SECS);
    }
    Ok(records)
}

/// What to publish of a server at `url`, with Pubky TLS on `tls`, unless discovery is off.
pub(super) fn records_for(
    settings: &PubkySettings,
    url: &ServerUrl,
    tls: SocketAddr,
) -> Result<Option<SignedPacketBuilder>> {
    let (direct, is_public) =
        (settings.pubky_public_address.unwrap_or(tls), settings.discovery == Discovery::Public);
    (settings.discovery != Discovery::Off).then(|| own_records(url, direct, is_public)).transpose()
}

#[cfg(test)]
mod tests {
    use pkarr::dns::rdata::RData;

    use super::*;

    fn published(url: &str, direct: &str, is_public: bool) -> Option<String> {
        let records = own_records(&url.parse().unwrap(), direct.parse().unwrap(), is_public).ok()?;
        let packet = records.sign(&Keypair::random()).unwrap();
        let show = |data: &RData| match data {
            RData::A(a) => Ipv4Addr::from(a.address).to_string(),
            RData::HTTPS(https) => format!("{}{:?}", https.0.target, Vec::from_iter(https.0.iter_params())),
            other => panic!("{other:?}"),
        };
        Some(packet.all_resource_records().map(|record| show(&record.rdata)).collect::<Vec<_>>().join(" "))
    }

    #[test]
    fn only_addresses_that_lead_here_are_published() {
        let local = "[Port(7)] 127.0.0.1 localhost[Unknown(65280, [1, 0])]";
        for (url, direct, is_public, records) in [
            ("http://127.0.0.1:256", "127.0.0.1:7", false, Some(local)),
            ("http://127.0.0.1:256", "0.0.0.0:7", false, Some(local)),
            ("http://127.0.0.1:256", "127.0.0.1:7", true, None),
            ("http://127.0.0.1:256", "192.0.2.1:7", true, Some("[Port(7)] 192.0.2.1")),
            ("https://a.example", "127.0.0.1:7", false, Some("a.example[]")),
            ("https://a.example:8", "0.0.0.0:7", true, Some("a.example[Port(8)]")),
            ("https://a.example", "192.0.2.1:7", true, Some("[Port(7)] 192.0.2.1 a.example[]")),
            ("https://a.example/home", "192.0.2.1:7", true, None),
        ] {
            assert_eq!(published(url, direct, is_public).as_deref(), records, "{url} {direct}");
        }
    }
}
