//! What every route can reach.

use std::sync::Arc;

use keystead_edge::{CancellationToken, Redis};
use keystead_protocol::{PublicKey, SecretKey, ServerUrl};
use keystead_rules::Store;
use tokio::sync::broadcast;

use super::{slots::Slots, throttle::Throttle, ticket::TicketKey};
use crate::config::Config;

/// How many sign-ups wait for a listener that is behind. Past it, the oldest are dropped.
const SIGN_UPS_KEPT: usize = 1024;

pub(crate) type State = axum::extract::State<Arc<App>>;

pub(crate) struct App {
    pub(crate) config: Config,
    /// Where users reach it: its public URL, or else its address on this machine.
    pub(crate) url: ServerUrl,
    pub(crate) store: Store,
    pub(crate) key: SecretKey,
    pub(crate) public_key: PublicKey,
    pub(crate) ticket_key: TicketKey,
    pub(crate) throttle: Throttle,
    pub(crate) streams: Slots,
    /// Large uploads, with the disk that they take, and again with what they add to their accounts.
    pub(crate) uploads: Slots,
    pub(super) growth: Slots,
    /// Downloads of files that have been replaced since, with the disk that they keep.
    pub(super) stale_downloads: Slots,
    /// The keys of accounts that this node has just opened.
    pub(crate) sign_ups: broadcast::Sender<PublicKey>,
    pub(crate) shutdown: CancellationToken,
}

impl App {
    pub(crate) fn new(
        config: Config,
        url: ServerUrl,
        store: Store,
        key: SecretKey,
        redis: Option<&Redis>,
    ) -> Self {
        Self {
            public_key: key.public_key(),
            ticket_key: TicketKey::new(&key),
            throttle: Throttle::new(&config, redis),
            streams: Slots::new("event streams", config.limits.max_streams),
            uploads: Slots::new("uploads", usize::MAX),
            growth: Slots::new("uploads", usize::MAX),
            stale_downloads: Slots::new("downloads", usize::MAX),
            sign_ups: broadcast::Sender::new(SIGN_UPS_KEPT),
            shutdown: CancellationToken::new(),
            config,
            url,
            store,
            key,
        }
    }

    /// A link that signs up here in the browser authenticator, if there is one.
    pub(crate) fn signup_link(&self, invite: Option<&str>) -> Option<String> {
        let parameters = [Some(("signup", self.url.as_str())), invite.map(|code| ("invite", code))];
        self.config.authenticator_link(parameters.into_iter().flatten())
    }

    /// Without a public URL the server is for this machine alone, under whatever loopback name.
    pub(crate) fn is_at(&self, url: &ServerUrl) -> bool {
        self.config.public_url.as_ref().map_or(url.is_loopback(), |own| own == url)
    }
}
