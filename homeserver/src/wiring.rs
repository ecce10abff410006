//! Choosing the back ends that the settings name, once, for the server and the subcommands alike.

#[cfg(feature = "cluster")]
mod join;

use std::path::Path;

use anyhow::{Result, bail, ensure};
use keystead_edge::{CancellationToken, Redis, SecretUrl};
use keystead_protocol::{SecretKey, Timestamp};
use keystead_relay::Relay;
use keystead_rules::{Limits, Store};
use keystead_store::{DataFolder, Parts};

use crate::config::{ClusterSettings, Config};

/// Who opens a database, and so what to do with one that no node has used yet.
#[derive(Clone, Copy)]
#[cfg_attr(not(feature = "cluster"), allow(dead_code))]
pub(crate) enum Intent<'a> {
    /// A node, which sets it up.
    Serve,
    SetUpIfNew,
    RefuseIfNew,
    /// Sets it up for the server with this key, to be filled from a backup.
    Restore(&'a SecretKey),
}

/// Opens the store in a prepared data folder, and reads the server's key.
pub(crate) fn embedded_store(config: &Config, folder: &DataFolder) -> Result<(Store, SecretKey)> {
    store(config, folder.parts(usize::try_from(config.cache_size)?)?)
}

/// Opens the store of the cluster that `config` names, and reads the server's key.
#[cfg_attr(not(feature = "cluster"), allow(unused_variables))]
pub(crate) async fn cluster_store(config: &Config, intent: Intent<'_>) -> Result<(Store, SecretKey)> {
    let (database, blobs, key) = cluster_places(&config.cluster)?;
    #[cfg(feature = "cluster")]
    return store(config, Box::pin(join::join(&config.cluster, intent, database, blobs, key)).await?);
    #[cfg(not(feature = "cluster"))]
    bail!(NO_CLUSTER)
}

const NO_CLUSTER: &str = "--database-url, --blob-url, --key-file and --redis-url need the cargo feature \
                          `cluster`: build with `--features cluster`";

fn cluster_places(settings: &ClusterSettings) -> Result<(&SecretUrl, &SecretUrl, &Path)> {
    ensure!(cfg!(feature = "cluster"), NO_CLUSTER);
    let ClusterSettings { database_url, blob_url, key_file, .. } = settings;
    if let (Some(database), Some(blobs), Some(key)) = (database_url, blob_url, key_file) {
        return Ok((database, blobs, key));
    }
    let given = [database_url.is_some(), blob_url.is_some(), key_file.is_some()];
    let missing = ["--database-url", "--blob-url", "--key-file"].into_iter().zip(given);
    let missing: Vec<&str> = missing.filter(|(_, given)| !given).map(|(flag, _)| flag).collect();
    bail!("a cluster node also needs {}", missing.join(" and "))
}

/// Checks that the settings name back ends that this build has, and all that belong together.
pub(crate) fn check(config: &Config) -> Result<()> {
    ensure!(cfg!(feature = "cluster") || config.cluster.redis_url.is_none(), NO_CLUSTER);
    warn_if_alone(config);
    if config.cluster.is_off() { Ok(()) } else { cluster_places(&config.cluster).map(drop) }
}

fn store(config: &Config, (parts, key): (Parts, SecretKey)) -> Result<(Store, SecretKey)> {
    let (set, clock) = (&config.limits, config.clock.clone());
    let limits = Limits { quota: set.quota, max_grants: set.max_grants, max_events: set.max_events };
    Ok((Store::new(parts, limits, move || Timestamp::from_secs(clock.now().as_secs()))?, key))
}

/// Connects to Redis, if `config` names one.
pub(crate) async fn redis(config: &Config) -> Result<Option<Redis>> {
    match &config.cluster.redis_url {
        Some(url) => Ok(Some(Redis::connect(url).await?)),
        None => Ok(None),
    }
}

/// Opens the built-in relay: on Redis, else in the data folder, or in memory on a node that has none.
pub(crate) fn relay(config: &Config, redis: Option<&Redis>, shutdown: CancellationToken) -> Result<Relay> {
    let (settings, clock) = (config.relay.clone(), config.clock.clone());
    match redis {
        #[cfg(feature = "cluster")]
        Some(redis) => Ok(Relay::open_shared(settings, redis, clock, shutdown)),
        _ => {
            Ok(Relay::open(settings, config.cluster.is_off().then_some(&*config.data_dir), clock, shutdown)?)
        }
    }
}

/// Tells the operator of a node that shares nothing through Redis what that means.
pub(crate) fn warn_if_alone(config: &Config) {
    if !config.cluster.is_off() && config.cluster.redis_url.is_none() {
        tracing::warn!(
            "without --redis-url, the relay and the rate limits are local to this node: a sign-in \
             works only if the app and the authenticator reach the same one"
        );
    }
}

/// Where to note the admin listener's address and secret. A node has no folder, but takes one that is
/// there, unless that is an embedded server's.
pub(crate) fn admin_folder(config: &Config) -> Option<&Path> {
    let folder = &config.data_dir;
    let is_free = || folder.is_dir() && DataFolder::exists(folder).is_ok_and(|is_taken| !is_taken);
    (config.cluster.is_off() || is_free()).then_some(folder)
}

#[cfg(all(test, not(feature = "cluster")))]
mod tests {
    use crate::{Config, Homeserver};

    #[tokio::test]
    async fn without_the_feature_each_setting_says_how_to_get_it() {
        let folder = tempfile::tempdir().unwrap();
        let settings: [fn(&mut Config); 4] = [
            |config| config.cluster.database_url = "postgres://127.0.0.1:1".parse().ok(),
            |config| config.cluster.blob_url = "file:///none".parse().ok(),
            |config| config.cluster.key_file = Some("none".into()),
            |config| config.cluster.redis_url = "redis://127.0.0.1:1".parse().ok(),
        ];
        for set in settings {
            let mut config = Config::new(folder.path().join("data"));
            config.listen.set_port(0);
            set(&mut config);
            let refusal = Homeserver::start(config).await.unwrap_err().to_string();
            assert!(
                refusal.contains("--features cluster") && !folder.path().join("data").exists(),
                "{refusal}"
            );
        }
    }
}
