//! The testnet's pkarr relay. It keeps packets in memory and talks to nobody.

use std::{num::NonZeroUsize, sync::Arc};

use axum::{
    Router,
    body::Body,
    extract::{Path, State},
    http::{StatusCode, header},
    response::IntoResponse,
    routing::get,
};
use keystead_edge::{Problem, read_body};
use parking_lot::Mutex;
use pkarr::{Cache, CacheKey, InMemoryCache, PublicKey, SignedPacket};

/// About 20 MiB. Past it, the packet that was used longest ago goes.
const MAX_PACKETS: NonZeroUsize = NonZeroUsize::new(10_000).unwrap();

/// A signature, a time and 1000 bytes of DNS.
const MAX_PAYLOAD_BYTES: usize = 1072;

/// The lock makes comparing and replacing one step.
type Packets = State<Arc<Mutex<InMemoryCache>>>;

pub(super) fn router() -> Router {
    let packets = Arc::new(Mutex::new(InMemoryCache::new(MAX_PACKETS)));
    Router::new().route("/{key}", get(resolve).put(publish)).with_state(packets)
}

async fn resolve(State(packets): Packets, Path(key): Path<String>) -> Result<impl IntoResponse, Problem> {
    let packet = packets.lock().get(&CacheKey::from(&parse(&key)?));
    let packet = packet.ok_or_else(|| Problem::new(StatusCode::NOT_FOUND, "not_found", "no such packet"))?;
    let headers = [
        (header::CONTENT_TYPE, "application/pkarr.org/relays#payload"),
        (header::CACHE_CONTROL, "no-store"),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
    ];
    Ok((headers, packet.to_relay_payload()))
}

async fn publish(
    State(packets): Packets,
    Path(key): Path<String>,
    body: Body,
) -> Result<StatusCode, Problem> {
    let key = parse(&key)?;
    let payload = read_body(body, MAX_PAYLOAD_BYTES).await?;
    let packet = SignedPacket::from_relay_payload(&key, &payload)
        .map_err(|_| malformed("the body is not a packet signed by that key"))?;
    let (packets, key) = (packets.lock(), CacheKey::from(&key));
    if packets.get(&key).is_some_and(|stored| stored.more_recent_than(&packet)) {
        return Err(Problem::new(StatusCode::CONFLICT, "superseded", "a later packet is stored"));
    }
    packets.put(&key, &packet);
    Ok(StatusCode::NO_CONTENT)
}

fn parse(key: &str) -> Result<PublicKey, Problem> {
    PublicKey::try_from(key).map_err(|_| malformed("expected a public key in z-base-32"))
}

fn malformed(detail: &str) -> Problem {
    Problem::new(StatusCode::BAD_REQUEST, "malformed", detail)
}
