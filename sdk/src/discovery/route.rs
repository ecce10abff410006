//! Reaching `https://KEY`: by Pubky TLS where the key's records give an address, else by their domain.

use std::{
    collections::HashMap,
    net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr},
    time::Duration,
};

use keystead_protocol::PublicKey;
use parking_lot::Mutex;
use pkarr::{
    SignedPacket,
    dns::rdata::{RData, SVCB, SVCParam},
};
use tokio::{net::TcpStream, time::Instant};
use url::Url;

use super::records::{Needed, Records};
use crate::{
    Error, ErrorKind, Result,
    guard::{Guard, Reach},
    pools::Way,
};

/// A key's records may point to another key's. This ends a loop.
const MAX_PACKETS: usize = 7;

/// How long an address gets to accept before the next endpoint is tried.
const PROBE_TIMEOUT: Duration = Duration::from_millis(1500);

const ROUTE_LIFE: Duration = Duration::from_secs(60);
const MAX_ROUTES: usize = 256;

/// Pubky's parameter for the plain HTTP port of a server whose domain is `localhost`.
const HTTP_PORT: u16 = 65280;

#[derive(Default)]
pub(super) struct Routes(Mutex<HashMap<(PublicKey, Reach), (Route, Instant)>>);

#[derive(Clone)]
pub(super) struct Route {
    pub(super) way: Way,
    /// Where requests go instead, if not to the key host itself.
    pub(super) origin: Option<Url>,
}

#[derive(Debug, PartialEq)]
pub(crate) enum Endpoint {
    /// Addresses at which the holder of this key answers.
    Direct(PublicKey, Vec<SocketAddr>),
    Domain(Url),
    /// Whatever this other key publishes.
    Alias(PublicKey),
}

impl Routes {
    /// The route to the host `key` that stays within `reach`.
    pub(super) async fn find(&self, records: &Records, key: PublicKey, reach: Reach) -> Result<Route> {
        let known = self.0.lock().get(&(key, reach)).cloned();
        if let Some((route, _)) = known.filter(|(_, found)| found.elapsed() < ROUTE_LIFE) {
            return Ok(route);
        }
        let route = choose(key, endpoints(records, key).await?, reach).await?;
        let mut routes = self.0.lock();
        if routes.len() >= MAX_ROUTES {
            routes.clear();
        }
        routes.insert((key, reach), (route.clone(), Instant::now()));
        Ok(route)
    }
}

/// The first endpoint that the guard allows and, if there is another to fall back on, that accepts.
async fn choose(key: PublicKey, endpoints: Vec<Endpoint>, reach: Reach) -> Result<Route> {
    let mut refusal =
        Error::new(ErrorKind::Unavailable, format!("the homeserver {key} has published no address"));
    let mut unanswered = None;
    let has_choice = endpoints.len() > 1;
    for endpoint in endpoints {
        match endpoint {
            Endpoint::Domain(url) => match Guard::admit(&url, reach) {
                Ok(guard) => return Ok(Route { way: Way::Guarded(guard), origin: Some(url) }),
                Err(error) => refusal = error,
            },
            Endpoint::Direct(holder, mut addresses) => {
                let guard = Guard { reach, encrypted: true };
                addresses.retain(|address| {
                    guard.check(&key.to_string(), address.ip()).map_err(|error| refusal = error).is_ok()
                });
                if addresses.is_empty() {
                    continue;
                }
                let probe = || tokio::time::timeout(PROBE_TIMEOUT, TcpStream::connect(&addresses[..]));
                let accepts = !has_choice || matches!(probe().await, Ok(Ok(_)));
                let route = Route { way: Way::Pinned { host: key, holder, addresses }, origin: None };
                if accepts {
                    return Ok(route);
                }
                unanswered.get_or_insert(route);
            }
            Endpoint::Alias(_) => {}
        }
    }
    unanswered.ok_or(refusal)
}

/// The endpoints of `key`, best first, with aliases followed.
async fn endpoints(records: &Records, key: PublicKey) -> Result<Vec<Endpoint>> {
    let (mut pending, mut found, mut packets) = (vec![Endpoint::Alias(key)], Vec::new(), 0);
    while let Some(endpoint) = pending.pop() {
        match endpoint {
            Endpoint::Alias(key) if packets < MAX_PACKETS => {
                packets += 1;
                let packet = records.newest(key, Needed::AnyRelay).await?;
                pending.extend(packet.iter().flat_map(|packet| published(key, packet)).rev());
            }
            Endpoint::Alias(_) => {}
            endpoint => found.push(endpoint),
        }
    }
    Ok(found)
}

/// The endpoints in the packet of `key`, best first.
pub(crate) fn published(key: PublicKey, packet: &SignedPacket) -> Vec<Endpoint> {
    let (mut bindings, mut addresses) = (Vec::<&SVCB<'_>>::new(), Vec::<IpAddr>::new());
    for record in packet.resource_records("@") {
        match &record.rdata {
            RData::HTTPS(https) => bindings.push(&https.0),
            RData::A(a) => addresses.push(Ipv4Addr::from_bits(a.address).into()),
            RData::AAAA(aaaa) => addresses.push(Ipv6Addr::from_bits(aaaa.address).into()),
            _ => {}
        }
    }
    bindings.sort_by_key(|binding| binding.priority);
    let endpoint = |binding: &SVCB<'_>| {
        let (mut port, mut plain_port) = (443, None);
        for parameter in binding.iter_params() {
            match parameter {
                SVCParam::Port(given) => port = *given,
                SVCParam::Unknown(HTTP_PORT, given) => {
                    plain_port = given[..].try_into().ok().map(u16::from_be_bytes)
                }
                _ => {}
            }
        }
        let target = binding.target.to_string();
        if let Ok(alias) = target.parse() {
            return Some(Endpoint::Alias(alias));
        }
        match (target.trim_end_matches('.'), plain_port) {
            ("", _) => Some(Endpoint::Direct(key, addresses.iter().map(|ip| (*ip, port).into()).collect())),
            ("localhost", Some(port)) => {
                format!("http://localhost:{port}").parse().ok().map(Endpoint::Domain)
            }
            (domain, _) => format!("https://{}:{port}", url::Host::parse(domain).ok()?)
                .parse()
                .ok()
                .map(Endpoint::Domain),
        }
    };
    bindings.into_iter().filter_map(endpoint).collect()
}

#[cfg(test)]
mod tests {
    use keystead_protocol::SecretKey;
    use pkarr::dns::Name;

    use super::*;

    #[test]
    fn endpoints_come_in_order_of_priority_and_only_localhost_is_ever_plain() {
        let key = SecretKey::generate();
        let apex = || Name::new(".").unwrap();
        let plain = || SVCParam::Unknown(HTTP_PORT, 8080u16.to_be_bytes().to_vec().into());
        let packet = SignedPacket::builder()
            .https(apex(), SVCB::new(11, Name::new("localhost").unwrap()).with_param(plain()), 60)
            .https(apex(), SVCB::new(10, Name::new("a.example").unwrap()).with_param(plain()), 60)
            .https(apex(), SVCB::new(1, apex()).with_param(SVCParam::Port(6287)), 60)
            .a(apex(), Ipv4Addr::LOCALHOST, 60)
            .sign(&pkarr::Keypair::from_secret_key(key.seed().expose()))
            .unwrap();
        let expected = [
            Endpoint::Direct(key.public_key(), vec!["127.0.0.1:6287".parse().unwrap()]),
            Endpoint::Domain("https://a.example".parse().unwrap()),
            Endpoint::Domain("http://localhost:8080".parse().unwrap()),
        ];
        assert_eq!(published(key.public_key(), &packet), expected);
    }

    #[tokio::test]
    async fn published_addresses_are_guarded() {
        let key = SecretKey::generate().public_key();
        let listener = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
        let address = listener.local_addr().unwrap();
        let domain = format!("http://localhost:{}", address.port()).parse().unwrap();
        let endpoints = vec![Endpoint::Direct(key, vec![address]), Endpoint::Domain(domain)];
        let refusal = choose(key, endpoints, Reach::Public).await.err().unwrap();
        assert_eq!(refusal.kind(), ErrorKind::UnsafeUrl);
    }
}
