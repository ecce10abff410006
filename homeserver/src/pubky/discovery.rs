//! Publishing this homeserver's pkarr record, and keeping its users' records alive.

use std::{
    net::{Ipv4Addr, SocketAddr},
    sync::Arc,
    time::Duration,
};

use anyhow::{Context, Result, bail};
use futures_util::{StreamExt, stream};
use keystead_protocol::{PublicKey, ServerUrl};
use keystead_rules::pubky;
use pkarr::{
    Client, Keypair, ResolvePolicy, SignedPacket, SignedPacketBuilder,
    dns::{
        Name,
        rdata::{RData, SVCB, SVCParam},
    },
    errors::ResolveError,
};
use tokio::time::sleep;
use tokio_util::task::TaskTracker;
use url::Host;

use crate::{config::Discovery, http::App};

const TTL_SECS: u32 = 3600;

/// Pubky's SVCB key for a port that speaks plain HTTP.
const HTTP_PORT: u16 = 65280;

const FIRST_RETRY: Duration = Duration::from_secs(1);

/// How many look-ups run at once, and how many keys are held in memory for them.
const USERS_AT_ONCE: usize = 8;
const USERS_PER_READ: usize = 256;

pub(super) struct Publisher {
    app: Arc<App>,
    client: Client,
    records: SignedPacketBuilder,
}

impl Publisher {
    /// `None` if discovery is off.
    pub(super) fn new(app: &Arc<App>, url: &ServerUrl, tls: SocketAddr) -> Result<Option<Self>> {
        let (settings, mut client) = (&app.config.pubky, Client::builder());
        match &settings.discovery {
            Discovery::Off => return Ok(None),
            Discovery::Public => &mut client,
            Discovery::Relays(relays) => client
                .no_default_network()
                .relays(&relays.iter().map(ServerUrl::as_str).collect::<Vec<&str>>())?,
        };
        let direct = settings.pubky_public_address.unwrap_or(tls);
        let records = own_records(url, direct, settings.discovery == Discovery::Public)?;
        Ok(Some(Self {
            app: app.clone(),
            client: client.build().context("cannot start discovery")?,
            records,
        }))
    }

    /// Makes the first attempt before it returns, so that a client started next finds the record.
    pub(super) async fn start(self, tasks: &TaskTracker) {
        let is_published = self.publish_own().await;
        tasks.spawn(async move {
            let work = async { tokio::join!(self.keep_own(is_published), self.keep_users()) };
            self.app.shutdown.run_until_cancelled(work).await;
        });
    }

    async fn keep_own(&self, mut is_published: bool) {
        let (interval, mut retry) = (self.app.config.pubky.republish_interval, FIRST_RETRY);
        loop {
            retry = if is_published { FIRST_RETRY } else { retry.saturating_mul(2) };
            sleep(if is_published { interval } else { retry.min(interval) }).await;
            is_published = self.publish_own().await;
        }
    }

    async fn publish_own(&self) -> bool {
        let published = async {
            let packet =
                self.records.clone().sign(&Keypair::from_secret_key(self.app.key.seed().expose()))?;
            anyhow::Ok(self.client.publish(&packet).await?)
        };
        published
            .await
            .inspect_err(|fault| tracing::warn!(%fault, "could not publish the server's record"))
            .is_ok()
    }

    async fn keep_users(&self) {
        loop {
            match self.republish_users().await {
                Ok(0) => {}
                Ok(failed) => tracing::warn!(failed, "could not republish some users' records"),
                Err(fault) => tracing::error!(%fault, "could not read the users to republish"),
            }
            sleep(self.app.config.pubky.republish_interval).await;
        }
    }

    /// Returns for how many users it failed.
    async fn republish_users(&self) -> Result<usize> {
        let (mut after, mut failed) = (None, 0);
        loop {
            let users = self.app.store.read(|tx| pubky::users(tx, after.as_ref(), USERS_PER_READ))?;
            let Some(last) = users.last() else { return Ok(failed) };
            after = Some(*last);
            let outcomes =
                stream::iter(users).map(|user| self.republish(user)).buffer_unordered(USERS_AT_ONCE);
            failed += outcomes.filter(|outcome| std::future::ready(outcome.is_err())).count().await;
        }
    }

    /// Only the user can sign a record, so this puts back the latest one known, if it still points here.
    async fn republish(&self, user: PublicKey) -> Result<()> {
        let user = pkarr::PublicKey::try_from(user.as_bytes())?;
        // The first look-up refreshes the cache; the second also finds what the network has forgotten.
        self.client.resolve(&user, ResolvePolicy::NetworkOnly).await.ok();
        let packet = match self.client.resolve(&user, ResolvePolicy::CacheOnly).await {
            Err(ResolveError::NotFound) => return Ok(()),
            found => found?,
        };
        let here = self.app.public_key.to_string();
        let points_here = packet.resource_records("_pubky").any(|record| match &record.rdata {
            RData::HTTPS(https) => https.0.target.to_string() == here,
            RData::SVCB(svcb) => svcb.target.to_string() == here,
            _ => false,
        });
        if points_here {
            self.client.publish(&packet).await?;
        }
        Ok(())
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

#[cfg(test)]
mod tests {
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
