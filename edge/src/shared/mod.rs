//! Redis, through which processes share rate limits and inboxes.

#[cfg(feature = "cluster")]
mod link;

use std::fmt;
use std::time::Duration;

use crate::SecretUrl;

/// A Redis server, and a connection that is made again whenever it breaks. Clones share it.
#[derive(Clone)]
pub struct Redis {
    #[cfg(feature = "cluster")]
    link: std::sync::Arc<link::Link>,
}

/// Why Redis cannot be used. It never holds the URL.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{0}")]
pub struct RedisError(String);

impl Redis {
    /// Connects to a `redis://`, `rediss://` or `unix://` URL. Keys start with its `prefix` parameter.
    ///
    /// Without the cargo feature `cluster` it fails, and says how to get the feature.
    pub async fn connect(url: &SecretUrl) -> Result<Self, RedisError> {
        Self::open(url).await
    }
}

#[cfg(not(feature = "cluster"))]
impl Redis {
    async fn open(_: &SecretUrl) -> Result<Self, RedisError> {
        let remedy = "--redis-url needs the cargo feature `cluster`: build with `--features cluster`";
        Err(RedisError(remedy.to_owned()))
    }

    pub(crate) async fn spend(
        &self,
        _: &str,
        _: &[u8],
        _: Duration,
        _: Duration,
    ) -> Result<(Duration, Duration), RedisError> {
        unreachable!("without the feature, nothing makes a `Redis`")
    }
}

#[cfg(feature = "cluster")]
impl Redis {
    /// Adds `price` to the debt of `key` unless that is over `slack`. Returns the debt and the wait.
    pub(crate) async fn spend(
        &self,
        limiter: &str,
        key: &[u8],
        price: Duration,
        slack: Duration,
    ) -> Result<(Duration, Duration), RedisError> {
        /// About 100 MiB of Redis for each limiter.
        const MAX_KEYS: usize = 1_000_000;
        static SPEND: std::sync::LazyLock<redis::Script> =
            std::sync::LazyLock::new(|| redis::Script::new(include_str!("spend.lua")));
        // The cap, of about 35 years, keeps sums exact in Lua's floating point.
        let micros = |time: Duration| time.as_nanos().div_ceil(1000).min(1 << 50) as u64;
        let mut call = SPEND.key(self.key(&format!("rate:{limiter}")));
        call.arg(key).arg(micros(price)).arg(micros(slack)).arg(MAX_KEYS);
        let (debt, wait): (u64, u64) = self.run(&call).await?;
        Ok((Duration::from_micros(debt), Duration::from_micros(wait)))
    }
}

impl fmt::Debug for Redis {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Redis").finish_non_exhaustive()
    }
}
