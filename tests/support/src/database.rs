//! Runs a suite on PostgreSQL, if `KEYSTEAD_TEST_DATABASE_URL` names a database that it may fill.

use std::{path::Path, process::Command};

use keystead_homeserver::{Config, SignupPolicy};

/// The flags that make a cluster node of the server that would use `folder`, with a schema of its own.
pub fn cluster_flags(folder: &Path) -> Option<[(&'static str, String); 4]> {
    let database = std::env::var("KEYSTEAD_TEST_DATABASE_URL").ok()?;
    let schema = format!(
        "test_{}",
        &keystead_protocol::Digest::of(folder.as_os_str().as_encoded_bytes()).as_bytes()[..8]
            .iter()
            .map(|byte| format!("{byte:02x}"))
            .collect::<String>()
    );
    let mut psql = Command::new("psql");
    let made = psql.args([&database, "-Xqc", &format!("CREATE SCHEMA IF NOT EXISTS {schema}")]).output();
    assert!(made.as_ref().is_ok_and(|made| made.status.success()), "psql failed: {made:?}");
    let joiner = if database.contains('?') { '&' } else { '?' };
    Some([
        ("--database-url", format!("{database}{joiner}options=-csearch_path%3D{schema}")),
        ("--blob-url", format!("file://{}/blobs", folder.display())),
        ("--key-file", format!("{}/server.key", folder.display())),
        // A busy test machine is no outage.
        ("--store-timeout", "60s".to_owned()),
    ])
}

/// The settings of an open homeserver on `folder`, a free port and the back end under test.
pub fn config(folder: &Path) -> Config {
    let mut config = Config::new(folder);
    (config.listen, config.signup) = (([127, 0, 0, 1], 0).into(), SignupPolicy::Open);
    if let Some([database, blobs, key, timeout]) = cluster_flags(folder) {
        config.cluster.database_url = database.1.parse().ok();
        config.cluster.blob_url = blobs.1.parse().ok();
        config.cluster.key_file = Some(key.1.into());
        config.cluster.store_timeout =
            std::time::Duration::from_secs(timeout.1.trim_end_matches('s').parse().expect("seconds"));
    }
    config
}
