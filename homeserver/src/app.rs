//! What every route can reach.

use keystead_edge::{CancellationToken, Redis};
use keystead_protocol::{PublicKey, SecretKey};

use crate::{
    Config,
    jwt::JwtKeys,
    routes::{bulk::Bulk, slots::Slots, throttle::Throttle, ticket::TicketKey},
    store::Store,
};

pub(crate) struct App {
    pub(crate) config: Config,
    pub(crate) store: Store,
    pub(crate) key: SecretKey,
    pub(crate) public_key: PublicKey,
    pub(crate) jwt_keys: JwtKeys,
    pub(crate) ticket_key: TicketKey,
    pub(crate) throttle: Throttle,
    pub(crate) bulk: Bulk,
    pub(crate) streams: Slots,
    pub(crate) uploads: Slots,
    pub(crate) shutdown: CancellationToken,
}

impl App {
    pub(crate) fn new(config: Config, store: Store, key: SecretKey, redis: Option<&Redis>) -> Self {
        Self {
            public_key: key.public_key(),
            jwt_keys: JwtKeys::new(&key),
            ticket_key: TicketKey::new(&key),
            throttle: Throttle::new(&config, redis),
            bulk: Bulk::default(),
            streams: Slots::new("event streams", config.limits.max_streams),
            uploads: Slots::new("uploads", usize::MAX),
            shutdown: CancellationToken::new(),
            config,
            store,
            key,
        }
    }
}
