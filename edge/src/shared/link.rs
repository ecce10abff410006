//! The connection to Redis.

use std::sync::Arc;
use std::time::Duration;

use redis::aio::MultiplexedConnection;
use redis::{AsyncConnectionConfig, Client, FromRedisValue, ScriptInvocation};
use tokio::sync::Mutex;

use super::{Redis, RedisError};
use crate::SecretUrl;

/// A Redis that is this slow counts as down.
const TIMEOUT: Duration = Duration::from_secs(3);

pub(super) struct Link {
    client: Client,
    prefix: String,
    connection: Mutex<Option<Arc<MultiplexedConnection>>>,
}

impl Redis {
    pub(super) async fn open(url: &SecretUrl) -> Result<Self, RedisError> {
        let malformed = || {
            let form = "redis://[user:password@]host[:port][/number], with the password percent-encoded";
            RedisError(format!("--redis-url is malformed: expected {form}"))
        };
        let url = redis::parse_redis_url(url.expose()).ok_or_else(malformed)?;
        let prefix =
            url.query_pairs().find(|(name, _)| name == "prefix").map(|(_, value)| value.into_owned());
        if url.scheme() == "rediss" {
            // The client uses the process's provider, which rustls cannot choose if two are linked in.
            rustls::crypto::aws_lc_rs::default_provider().install_default().ok();
        }
        let redis = Self {
            link: Arc::new(Link {
                client: Client::open(url).map_err(|_| malformed())?,
                prefix: prefix.unwrap_or_else(|| "keystead".to_owned()),
                connection: Mutex::default(),
            }),
        };
        let probed = redis.run::<u8>(&redis::Script::new("return 1").prepare_invoke()).await;
        probed.map_err(|fault| RedisError(format!("cannot use --redis-url: {fault}")))?;
        Ok(redis)
    }

    /// The full name of a key. Its version changes when the stored form does.
    #[doc(hidden)]
    pub fn key(&self, name: &str) -> String {
        format!("{}:v1:{name}", self.link.prefix)
    }

    /// Runs a script once. After an error it may or may not have run.
    #[doc(hidden)]
    pub async fn run<T: FromRedisValue>(&self, script: &ScriptInvocation<'_>) -> Result<T, RedisError> {
        let mut used: Option<Arc<MultiplexedConnection>> = None;
        let attempt = async {
            let connection = used.insert(self.connection().await?);
            script.invoke_async(&mut MultiplexedConnection::clone(connection)).await.map_err(failed)
        };
        let outcome =
            tokio::time::timeout(TIMEOUT, attempt).await.unwrap_or_else(|_| Err(failed("no answer")));
        // Any failure may mean that the name now leads elsewhere, as after a failover.
        if outcome.is_err()
            && let (Some(used), Ok(mut current)) = (used, self.link.connection.try_lock())
        {
            current.take_if(|current| Arc::ptr_eq(current, &used));
        }
        outcome
    }

    /// A connection of the caller's own, for commands that block. Only making it has a time limit.
    #[doc(hidden)]
    pub async fn dial(&self) -> Result<MultiplexedConnection, RedisError> {
        let config =
            AsyncConnectionConfig::new().set_connection_timeout(Some(TIMEOUT)).set_response_timeout(None);
        self.link.client.get_multiplexed_async_connection_with_config(&config).await.map_err(failed)
    }

    async fn connection(&self) -> Result<Arc<MultiplexedConnection>, RedisError> {
        let mut current = self.link.connection.lock().await;
        match &*current {
            Some(connection) => Ok(connection.clone()),
            None => Ok(current.insert(Arc::new(Box::pin(self.dial()).await?)).clone()),
        }
    }
}

fn failed(cause: impl std::fmt::Display) -> RedisError {
    RedisError(format!("Redis: {cause}"))
}
