//! Who a request comes from, and how much each address holds open.

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use axum::http::HeaderMap;
use ipnet::IpNet;
use parking_lot::Mutex;

/// The client's address, in the extensions of every request that an [`Edge`](crate::Edge) serves.
#[derive(Clone, Copy, Debug)]
pub struct ClientAddress {
    pub(crate) ip: IpAddr,
    pub(crate) limited: bool,
}

impl ClientAddress {
    /// The peer's address or, if the peer is a trusted proxy, the one that it forwarded.
    pub fn ip(self) -> IpAddr {
        self.ip
    }

    /// What to count this client under: its IPv4 address, or the /64 that an IPv6 user commands.
    pub fn key(self) -> [u8; 16] {
        match self.ip {
            IpAddr::V4(ip) => ip.to_ipv6_mapped().octets(),
            IpAddr::V6(ip) => (ip.to_bits() >> 64 << 64).to_be_bytes(),
        }
    }

    /// False when rate limits are off, and on an admin listener.
    pub fn is_limited(self) -> bool {
        self.limited
    }
}

pub(crate) fn is_proxy(ip: IpAddr, proxies: &[IpNet]) -> bool {
    proxies.iter().any(|proxy| proxy.contains(&ip))
}

/// Reads `X-Forwarded-For` from the right, for as long as a trusted proxy vouches for the entry.
/// All that is further left was written by the client.
pub(crate) fn forwarded(peer: IpAddr, headers: &HeaderMap, proxies: &[IpNet]) -> IpAddr {
    let lines = headers.get_all("x-forwarded-for").iter().rev();
    let mut hops = lines.flat_map(|line| line.as_bytes().rsplit(|byte| *byte == b','));
    let mut client = peer;
    while is_proxy(client, proxies)
        && let Some(hop) = hops.next().and_then(parse_hop)
    {
        client = hop;
    }
    client
}

fn parse_hop(hop: &[u8]) -> Option<IpAddr> {
    let hop = str::from_utf8(hop).ok()?.trim();
    let ip = hop.parse::<IpAddr>().or_else(|_| hop.parse::<SocketAddr>().map(|address| address.ip()));
    Some(ip.ok()?.to_canonical())
}

/// How many connections each address holds.
#[derive(Clone, Debug, Default)]
pub(crate) struct Occupancy(Arc<Mutex<HashMap<[u8; 16], usize>>>);

/// One of an address's connections, given back on drop.
pub(crate) struct Seat {
    occupancy: Occupancy,
    key: [u8; 16],
}

impl Occupancy {
    pub(crate) fn seat(&self, client: ClientAddress, max: usize) -> Option<Seat> {
        let key = client.key();
        let mut counts = self.0.lock();
        if counts.get(&key).copied().unwrap_or(0) >= max {
            return None;
        }
        *counts.entry(key).or_default() += 1;
        Some(Seat { occupancy: self.clone(), key })
    }
}

impl Drop for Seat {
    fn drop(&mut self) {
        if let Entry::Occupied(mut count) = self.occupancy.0.lock().entry(self.key) {
            *count.get_mut() -= 1;
            if *count.get() == 0 {
                count.remove();
            }
        }
    }
}
