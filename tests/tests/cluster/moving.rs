//! The admin commands on a cluster, and a backup's way in and out.

use keystead_tests::{Process, command};
use serde_json::Value;

use crate::{
    harness::noise,
    world::{Cluster, LARGE, Node},
};

#[tokio::test]
async fn a_deployment_moves_from_a_folder_to_a_cluster_and_back() {
    let cluster = Cluster::new().with_s3().await;
    let embedded = |words: &str| {
        let mut command = command("keystead-homeserver");
        command.current_dir(cluster.folder.path()).args(words.split(' '));
        Process::spawn(command.env("KEYSTEAD_LISTEN", "127.0.0.1:0").env("KEYSTEAD_SIGNUP", "open"))
    };
    let clustered =
        |words: &str| Process::spawn(&mut cluster.command(&words.split(' ').collect::<Vec<_>>())).wait();
    let first = Node::new(embedded("--data-dir first"));
    let user = first.user().await;
    let (app, revoked) = (user.app("/:rw").await, user.app("/:rw").await);
    user.manager().await.revoke(&revoked.id).await;
    let mut sizes = Vec::new();
    let mut check_and_add = async |node: &Node| {
        assert_eq!(node.key, first.key);
        node.as_app(&revoked).get("/v1/session").refused(401, "invalid_session").await;
        let app = node.as_app(&app);
        for size in [sizes.len(), LARGE + sizes.len()] {
            app.put(&user.at(&format!("/priv/{size}")), noise(size)).expect(201).await;
            sizes.push(size);
        }
        for size in &sizes {
            assert!(app.get(&user.at(&format!("/priv/{size}"))).expect(200).await.body == noise(*size));
        }
        assert_eq!(
            app.get(&user.log("")).read::<Value>().await["items"].as_array().unwrap().len(),
            sizes.len()
        );
    };
    check_and_add(&first).await;
    embedded("backup in.backup --data-dir first").wait().ok();

    assert!(clustered("backup empty.backup").failed().contains("no Keystead server has used"));
    std::fs::write(cluster.folder.path().join("other.key"), "ab".repeat(32)).unwrap();
    assert!(
        clustered("restore in.backup --key-file other.key").failed().contains("another key than the backup")
    );
    let restored = clustered("restore in.backup");
    assert!(restored.stderr.is_empty(), "{}", restored.stderr);
    restored.ok();
    assert!(clustered("restore in.backup").failed().contains("not empty"));
    let [node] = cluster.nodes(&[]);
    check_and_add(&node).await;
    for order in ["check", "compact", "usage", "backup out.backup"] {
        clustered(order).ok();
    }

    embedded("restore out.backup --data-dir second").wait().ok();
    check_and_add(&Node::new(embedded("--data-dir second"))).await;
    assert!(!cluster.folder.path().join("keystead-data").exists());
}

#[tokio::test]
async fn a_command_takes_effect_on_running_nodes() {
    let cluster = Cluster::new();
    let run = |words: &[&str]| Process::spawn(&mut cluster.command(words)).wait();
    let invite = run(&["invite", "create"]).ok();
    std::fs::create_dir(cluster.folder.path().join("run")).unwrap();
    let [node] = cluster.nodes(&["--signup", "invite", "--data-dir", "run"]);
    let user = crate::harness::User::new(&node, keystead_protocol::SecretKey::generate());
    node.sign_up(&user.signer, invite.lines().next()).expect(201).await;
    let app = user.app("/:rw").await;
    let stream = app.get(&user.log("/stream")).events().await;
    assert!(run(&["user", "list"]).ok().contains(&user.key.to_string()));
    run(&["user", "revoke-all", &user.key.to_string()]).ok();
    stream.expect_cut_off().await;
    assert_eq!(run(&["health", "--data-dir", "run"]).ok(), "ok\n");
}

#[tokio::test]
async fn a_takedown_has_removed_the_body_from_the_bucket_when_the_command_ends() {
    let cluster = Cluster::new().with_s3().await;
    let [node] = cluster.nodes(&[]);
    let user = node.user().await;
    user.app("/:rw").await.put(&user.at("/pub/a"), noise(LARGE)).expect(201).await;
    Process::spawn(&mut cluster.command(&["takedown", &format!("pubky://{}/pub/a", user.key)])).wait().ok();
    let left = cluster.objects().await;
    assert!(left.iter().all(|name| name.ends_with("/FORMAT")), "{left:?}");
}
