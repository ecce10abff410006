//! What a node does at its start, and what it refuses.

use std::{fs, process::Command};

use keystead_tests::{Process, SERVICE_PASSWORD, command};

use crate::world::{Cluster, Node};

#[track_caller]
fn refuses(command: &mut Command, reason: &str) {
    let printed = Process::spawn(command).wait().failed();
    assert!(printed.contains(reason) && !printed.contains("hunter2"), "{printed}");
}

#[tokio::test]
async fn nodes_that_start_together_set_up_once_and_keep_nothing() {
    let cluster = Cluster::new();
    let mut nodes: [Node; 5] = cluster.nodes(&[]);
    assert!(nodes.iter().all(|node| node.key == nodes[0].key));
    assert_eq!(cluster.sql("SELECT count(*) FROM keystead_server, keystead_migrations"), "2");
    nodes[0].process.line_with("the relay and the rate limits are local to this node");
    let user = nodes[0].user().await;
    user.app("/:rw").await.put(&user.at("/pub/a"), "x").expect(201).await;
    for node in &mut nodes {
        node.process.signal("TERM");
        node.process.wait().ok();
    }
    let mut kept: Vec<_> =
        fs::read_dir(cluster.folder.path()).unwrap().map(|entry| entry.unwrap().file_name()).collect();
    kept.sort();
    assert_eq!(kept, ["blobs", "server.key"]);
    let [fresh] = cluster.nodes(&[]);
    fresh.get(&user.at("/pub/a")).expect(200).await;
}

#[test]
fn a_node_that_differs_from_the_others_refuses_to_start() {
    let cluster = Cluster::new();
    // A start that fails leaves the database new.
    refuses(
        &mut cluster.command(&["--key-file", "first.key", "--blob-url", "file:///dev/null/x"]),
        "--blob-url",
    );
    let [_node] = cluster.nodes(&[]);
    refuses(&mut cluster.command(&["--key-file", "first.key"]), "this database belongs to the server");
    refuses(&mut cluster.command(&["--key-file", "missing.key"]), "copy the key file of another node");
    assert!(!cluster.folder.path().join("missing.key").exists());
    let elsewhere = format!("file://{}/elsewhere", cluster.folder.path().display());
    refuses(&mut cluster.command(&["--blob-url", &elsewhere]), "the same --blob-url");
    cluster.sql("INSERT INTO keystead_migrations VALUES (99)");
    refuses(&mut cluster.command(&[]), "format 99, from a newer Keystead");
}

#[test]
fn bad_settings_are_named_and_no_password_is_printed() {
    let cluster = Cluster::new().with_redis();
    let wrong = |url: String| url.replace(SERVICE_PASSWORD, "hunter2-wrong");
    let redis = crate::world::redis_url(cluster.redis.as_ref().unwrap());
    for (flag, value, reason) in [
        ("--database-url", &*wrong(cluster.database_url()), "password authentication failed"),
        ("--database-url", "postgres://u:hunter2@127.0.0.1:1/db", "Connection refused"),
        ("--database-url", "postgress://u:hunter2@127.0.0.1/db", "expected postgres://"),
        ("--redis-url", &wrong(redis.clone()), "cannot use --redis-url"),
        ("--redis-url", "redis://:hunter2@127.0.0.1:1", "Connection refused"),
        ("--redis-url", "redis://:hunter2@127.0.0.1:x", "--redis-url is malformed"),
        ("--blob-url", "s3://id:hunter2@files", "AWS_SECRET_ACCESS_KEY"),
        ("--blob-url", "s3://files", "cannot use --blob-url"),
        ("--blob-url", "file://blobs/here", "three slashes"),
        ("--blob-url", "/srv/hunter2", "expected s3://"),
    ] {
        refuses(&mut cluster.command(&[flag, value]), reason);
    }
    refuses(
        cluster.command(&["--blob-url", "s3://files"]).env_remove("AWS_SECRET_ACCESS_KEY"),
        "credentials=ambient",
    );
    refuses(cluster.command(&[]).env_remove("KEYSTEAD_BLOB_URL"), "also needs --blob-url");
    refuses(cluster.command(&[]).env_remove("KEYSTEAD_DATABASE_URL"), "also needs --database-url");
    refuses(
        command("keystead-relay").args(["--listen", "127.0.0.1:0", "--redis-url", &redis, "--data-dir", "x"]),
        "only one",
    );

    fs::write(
        cluster.folder.path().join("node.toml"),
        format!("database-url = '{}'", cluster.database_url()),
    )
    .unwrap();
    for order in ["--help", "--print-config"] {
        let help = Process::spawn(&mut cluster.command(&["--config", "node.toml", order])).wait().ok();
        assert!(help.contains("database-url") && !help.contains("hunter2"), "{help}");
    }
    let help =
        Process::spawn(command("keystead-relay").arg("--help").env("KEYSTEAD_REDIS_URL", redis)).wait().ok();
    assert!(help.contains("--redis-url") && !help.contains("hunter2"), "{help}");
}

#[tokio::test]
async fn tls_checks_the_certificate_and_the_name() {
    let cluster = Cluster::new();
    let (by_address, ca) = (cluster.database_url(), cluster.postgres.folder().join("ca.pem"));
    let by_name = by_address.replace("127.0.0.1", "localhost");
    let trusting = |url: &str| format!("{url}?sslmode=verify-full&sslrootcert={}", ca.display());
    refuses(&mut cluster.command(&["--database-url", &format!("{by_name}?sslmode=require")]), "certificate");
    refuses(&mut cluster.command(&["--database-url", &trusting(&by_address)]), "not valid for name");
    let [node] = cluster.nodes(&["--database-url", &trusting(&by_name)]);
    node.user().await;
    let ours = "pg_stat_ssl JOIN pg_stat_activity USING (pid) WHERE application_name = 'keystead'";
    assert_eq!(cluster.sql(&format!("SELECT bool_and(ssl) FROM {ours}")), "t");
}
