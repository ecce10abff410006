//! What all the connections of one server share.

use std::hash::RandomState;
use std::net::IpAddr;
use std::sync::{Arc, OnceLock};

use axum::Router;
use tokio::sync::Semaphore;

use crate::address::Occupancy;
use crate::metrics::Metrics;
use crate::turns::Turns;
use crate::{ClientAddress, EdgeSettings, RateLimiter, Tls};

#[derive(Debug)]
pub(crate) struct Shared {
    pub(crate) settings: EdgeSettings,
    pub(crate) limiter: RateLimiter,
    pub(crate) occupancy: Occupancy,
    pub(crate) turns: Turns,
    pub(crate) metrics: Metrics,
    /// Turns the request count into ids that do not give it away.
    pub(crate) ids: RandomState,
    pub(crate) capacity: usize,
    pub(crate) vacancies: Arc<Semaphore>,
    /// In parts, each for one HTTP/2 connection.
    pub(crate) upload_buffer: Semaphore,
    pub(crate) tls: OnceLock<Arc<Tls>>,
}

/// What the connections of one listener share.
pub(crate) struct Port {
    pub(crate) audience: Audience,
    pub(crate) router: Router,
    pub(crate) vacancies: Arc<Semaphore>,
    /// Whether replies tell browsers to use HTTPS alone.
    pub(crate) is_strict: bool,
}

/// Whom a listener is for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Audience {
    Public,
    Admin,
}

impl Shared {
    pub(crate) fn client(&self, ip: IpAddr, audience: Audience) -> ClientAddress {
        ClientAddress { ip, limited: audience == Audience::Public && self.settings.rate_limits.is_on() }
    }
}
