//! Keeps a URL that someone else chose from reaching into our own network.
//!
//! Names are checked inside the resolver, so the address that passed is the address that is dialled.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};

use keystead_protocol::{ServerUrl, is_loopback_host};
use reqwest::dns::{Addrs, Name, Resolve, Resolving};
use serde::{Deserialize, Serialize};
use url::{Host, Url};

use crate::{Error, ErrorKind, Result};

/// Which addresses a URL may lead to.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Reach {
    /// Public ones, over HTTPS.
    Public,
    /// Those, and loopback over either scheme.
    Loopback,
    /// Those, and private networks over either scheme.
    Private,
    /// Any: our own app or user chose the URL.
    Chosen,
}

impl Reach {
    /// The reach of the other side's URLs, for a party whose `own` relay or homeserver is there.
    pub(crate) fn beside(own: &ServerUrl) -> Self {
        if own.is_loopback() { Self::Loopback } else { Self::Public }
    }
}

fn literal_address(url: &Url) -> Option<IpAddr> {
    match url.host()? {
        Host::Ipv4(address) => Some(address.into()),
        Host::Ipv6(address) => Some(address.into()),
        Host::Domain(name) => is_loopback_host(name).then_some(Ipv4Addr::LOCALHOST.into()),
    }
}

/// The rule for one scheme at one reach.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Guard {
    pub(crate) reach: Reach,
    pub(crate) encrypted: bool,
}

impl Guard {
    /// The guard for `url`, once all that can be told without a lookup has passed.
    pub(crate) fn admit(url: &Url, reach: Reach) -> Result<Self> {
        let host = url.host_str().unwrap_or_default();
        // A chosen URL may go through a proxy, which would take `localhost` to mean some other machine.
        let reach = if is_loopback_host(host) { reach.min(Reach::Loopback) } else { reach };
        let guard = Self { reach, encrypted: url.scheme() == "https" };
        match literal_address(url) {
            Some(address) => guard.check(host, address)?,
            // Only a private network gives a name any claim to plain HTTP.
            None if !guard.encrypted && reach < Reach::Private => return Err(unsafe_url(host, NOT_HTTPS)),
            None => {}
        }
        Ok(guard)
    }

    /// Checks one `address` of `host`.
    pub(crate) fn check(self, host: &str, address: IpAddr) -> Result<()> {
        let fault = match zone(address) {
            _ if self.reach == Reach::Chosen => return Ok(()),
            Zone::Public if !self.encrypted => NOT_HTTPS,
            Zone::Loopback if self.reach < Reach::Loopback => {
                "it is on loopback, and private hosts are not allowed"
            }
            Zone::Private if self.reach < Reach::Private => {
                "it is on a private network, and private hosts are not allowed"
            }
            Zone::Forbidden => "it has a link-local or reserved address",
            _ => return Ok(()),
        };
        Err(unsafe_url(host, fault))
    }

    async fn lookup(self, name: Name) -> Result<Addrs, Box<dyn std::error::Error + Send + Sync>> {
        let host = name.as_str();
        let addresses: Vec<SocketAddr> = if is_loopback_host(host) {
            vec![(Ipv4Addr::LOCALHOST, 0).into(), (std::net::Ipv6Addr::LOCALHOST, 0).into()]
        } else {
            tokio::net::lookup_host((host, 0)).await?.collect()
        };
        addresses.iter().try_for_each(|address| self.check(host, address.ip()))?;
        Ok(Box::new(addresses.into_iter()))
    }
}

impl Resolve for Guard {
    fn resolve(&self, name: Name) -> Resolving {
        Box::pin(self.lookup(name))
    }
}

const NOT_HTTPS: &str = "its URL is not https";

fn unsafe_url(host: &str, fault: &str) -> Error {
    Error::new(ErrorKind::UnsafeUrl, format!("refusing to contact {host}: {fault}"))
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Zone {
    Public,
    Loopback,
    Private,
    /// No homeserver lives here, but cloud metadata services do.
    Forbidden,
}

/// Sorts an address by IANA's special-purpose registries.
fn zone(address: IpAddr) -> Zone {
    let embedded = |high: u16, low: u16| match zone(
        Ipv4Addr::from_bits(u32::from(high) << 16 | u32::from(low)).into(),
    ) {
        Zone::Public => Zone::Public,
        _ => Zone::Forbidden,
    };
    match address.to_canonical() {
        IpAddr::V4(address) => match address.octets() {
            [127, ..] => Zone::Loopback,
            [10, ..] | [172, 16..=31, ..] | [192, 168, ..] | [100, 64..=127, ..] | [198, 18..=19, ..] => {
                Zone::Private
            }
            [0 | 224.., ..] | [169, 254, ..] | [192, 0, 0 | 2, _] | [192, 88, 99, _] => Zone::Forbidden,
            [198, 51, 100, _] | [203, 0, 113, _] => Zone::Forbidden,
            _ => Zone::Public,
        },
        IpAddr::V6(address) => match address.segments() {
            [0, 0, 0, 0, 0, 0, 0, 1] => Zone::Loopback,
            [0xfc00..=0xfdff, ..] => Zone::Private,
            // NAT64 and 6to4 lead to the IPv4 address inside them.
            [0x64, 0xff9b, 0, 0, 0, 0, high, low] | [0x2002, high, low, ..] => embedded(high, low),
            [0x2001, 0..=0x1ff | 0xdb8, ..] => Zone::Forbidden,
            [0x2000..=0x3ffe, ..] => Zone::Public,
            _ => Zone::Forbidden,
        },
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The least reach that admits `url`. Nothing is resolved or contacted.
    fn least_reach(url: &str) -> Reach {
        let reaches = [Reach::Public, Reach::Loopback, Reach::Private, Reach::Chosen];
        reaches.into_iter().find(|reach| Guard::admit(&url.parse().unwrap(), *reach).is_ok()).unwrap()
    }

    #[test]
    fn each_spelling_of_an_address_needs_its_reach() {
        let cases = [
            (Reach::Public, "https://example.com https://1.1.1.1 https://[2606:4700::1] https://172.32.0.1"),
            (Reach::Public, "https://[64:ff9b::101:101] https://localhost.example.com"),
            (Reach::Loopback, "http://127.0.0.1 https://127.9.9.9 http://[::1] http://localhost"),
            (Reach::Loopback, "http://a.localhost. http://2130706433 http://0x7f.1 http://[::ffff:7f00:1]"),
            (Reach::Private, "https://10.0.0.1 http://192.168.1.1 https://172.16.0.1 https://100.64.0.1"),
            (Reach::Private, "https://[fd00::1] https://[::ffff:10.0.0.1] http://nas.example"),
            (Reach::Chosen, "http://1.1.1.1 https://169.254.0.1 https://0.0.0.0 https://[::]"),
            (Reach::Chosen, "https://[fe80::1] https://224.0.0.1 https://[64:ff9b::a00:1]"),
            (Reach::Chosen, "https://[2002:7f00:1::] https://[::10.0.0.1] https://255.255.255.255"),
        ];
        for (reach, urls) in cases {
            urls.split(' ').for_each(|url| assert_eq!(least_reach(url), reach, "{url}"));
        }
    }

    #[tokio::test]
    async fn a_name_below_localhost_goes_to_neither_dns_nor_a_proxy() {
        let guard = Guard::admit(&"https://a.localhost".parse().unwrap(), Reach::Chosen).unwrap();
        assert_eq!(guard.reach, Reach::Loopback);
        let addresses = guard.resolve("a.localhost".parse().unwrap()).await.unwrap();
        assert_eq!(
            addresses.map(|address| address.ip().to_string()).collect::<Vec<_>>(),
            ["127.0.0.1", "::1"]
        );
    }

    #[tokio::test]
    async fn the_resolver_checks_what_a_name_resolves_to() {
        let resolve = |reach| Guard { reach, encrypted: true }.resolve("localhost".parse().unwrap());
        let refusal = resolve(Reach::Public).await.err().unwrap();
        assert_eq!(refusal.downcast_ref::<Error>().unwrap().kind(), ErrorKind::UnsafeUrl);
        assert!(resolve(Reach::Loopback).await.unwrap().all(|address| address.ip().is_loopback()));
    }
}
