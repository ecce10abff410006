//! The settings of a node in a cluster.

use std::{path::PathBuf, time::Duration};

use clap::builder::RangedU64ValueParser;
use keystead_edge::{SecretUrl, parse_duration};

/// Where a node keeps its state, if not in a data folder. These need the cargo feature `cluster`.
#[derive(Clone, Debug, clap::Args)]
#[command(about = None, long_about = None)]
#[non_exhaustive]
pub struct ClusterSettings {
    /// PostgreSQL database to use instead of a data folder, such as postgres://user:password@host/name.
    #[arg(long, env = "KEYSTEAD_DATABASE_URL", value_name = "URL", global = true)]
    #[arg(hide_env_values = true, hide_default_value = true)]
    pub database_url: Option<SecretUrl>,

    /// With a database: where large files go, s3://bucket/prefix or file:///folder/that/all/nodes/mount.
    #[arg(long, env = "KEYSTEAD_BLOB_URL", value_name = "URL", global = true)]
    #[arg(hide_env_values = true, hide_default_value = true)]
    pub blob_url: Option<SecretUrl>,

    /// With a database: the server's key, the same on every node. It is made if missing.
    #[arg(long, env = "KEYSTEAD_KEY_FILE", value_name = "FILE", global = true)]
    pub key_file: Option<PathBuf>,

    /// Redis server through which nodes share relay inboxes and rate limits.
    #[arg(long, env = "KEYSTEAD_REDIS_URL", value_name = "URL")]
    #[arg(hide_env_values = true, hide_default_value = true)]
    pub redis_url: Option<SecretUrl>,

    /// Connections for reading the database. A node opens up to seven more, to write and to listen.
    #[arg(long, env = "KEYSTEAD_DATABASE_CONNECTIONS", value_name = "COUNT", default_value = "8")]
    #[arg(value_parser = RangedU64ValueParser::<usize>::new().range(2..=1000))]
    pub database_connections: usize,

    /// Time after which a silent database counts as down. The object store gets twice as long.
    #[arg(long, env = "KEYSTEAD_STORE_TIMEOUT", value_name = "TIME", default_value = "5s", global = true)]
    #[arg(value_parser = parse_duration)]
    pub store_timeout: Duration,
}

impl ClusterSettings {
    /// Whether the state is in a data folder.
    pub(crate) fn is_off(&self) -> bool {
        self.database_url.is_none() && self.blob_url.is_none() && self.key_file.is_none()
    }
}
