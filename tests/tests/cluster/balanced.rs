//! The SDK against two nodes behind nginx, set up as the compose file does.

use std::{cell::RefCell, fs};

use futures_util::{TryStreamExt, future::join_all};
use keystead_sdk::{Client, SecretKey, Session, signer::Authenticator};
use keystead_tests::{Nginx, PATIENCE, adapted};

use crate::{
    harness::noise,
    world::{Cluster, LARGE, Node, until},
};

/// `route` may set `$node` to pin a request, which otherwise goes to either.
fn nginx(nodes: &[Node; 2], route: &str) -> (Nginx, String) {
    let site = adapted(
        include_str!("../../../deploy/compose.nginx.conf"),
        &[
            ("node1:6286", &*nodes[0].address()),
            ("node2:6286", &nodes[1].address()),
            ("8080", "ADDRESS"),
            ("/dev/stdout", "access.log"),
            ("'$remote_addr", "'$request_method$uri@$upstream_addr $remote_addr"),
            ("proxy_pass http://keystead;", &format!("set $node keystead; {route} proxy_pass http://$node;")),
        ],
    );
    let nginx = Nginx::with_config(|address| site.replace("ADDRESS", address)).unwrap();
    let url = nginx.url();
    (nginx, url)
}

async fn sign_in(url: &str) -> Session {
    let client = Client::new();
    let mut user = Authenticator::new(&client, SecretKey::generate());
    user.sign_up(client.homeserver(url).await.unwrap(), None).await.unwrap();
    let sign_in = client.sign_in(format!("{url}/inbox"), "notes.example", "/priv/notes/:rw").start().unwrap();
    let approve = async { user.review(sign_in.link()).await.unwrap().approve().await.unwrap() };
    let both = async { tokio::join!(sign_in.wait(), approve) };
    tokio::time::timeout(PATIENCE, both).await.unwrap().0.unwrap()
}

#[tokio::test]
async fn a_sign_in_whose_steps_land_on_different_nodes() {
    let cluster = Cluster::new().with_redis();
    let nodes: [Node; 2] = cluster.nodes(&["--rate-limits", "on", "--trusted-proxies", "127.0.0.1"]);
    let [one, other] = nodes.each_ref().map(Node::address);
    let route = format!(
        "set $node {one}; set $step $request_method$uri;
         if ($step ~ '^(POST/v1/signup|POST/inbox|GET/storage)') {{ set $node {other}; }}"
    );
    let (nginx, url) = nginx(&nodes, &route);
    let storage = sign_in(&url).await.storage();
    storage.put("/priv/notes/a", "hello").await.unwrap();
    assert_eq!(storage.get("/priv/notes/a").await.unwrap(), "hello");

    let log = || fs::read_to_string(nginx.folder().join("access.log")).unwrap();
    for (step, node) in [
        ("POST/v1/signup", &other),
        ("GET/inbox/", &one),
        ("POST/inbox/", &other),
        ("POST/v1/sessions", &one),
        ("DELETE/inbox/", &one),
        ("PUT/storage/", &one),
        ("GET/storage/", &other),
    ] {
        until(async || {
            log().lines().any(|line| line.starts_with(step) && line.contains(&format!("@{node} ")))
        })
        .await;
    }
}

#[tokio::test]
async fn killing_a_node_under_load_loses_no_acknowledged_write() {
    let cluster = Cluster::new().with_redis().with_s3().await;
    let mut nodes: [Node; 2] = cluster.nodes(&[]);
    let (nginx, url) = nginx(&nodes, "");
    let storage = sign_in(&url).await.storage();
    // With requests going round, one of these is likely to be on the node that dies.
    let mut streams = [storage.events().live().await.unwrap(), storage.events().live().await.unwrap()];
    let (acknowledged, goal) = (RefCell::new(Vec::new()), RefCell::new(usize::MAX));
    let writers = join_all((0..8).map(async |writer: usize| {
        for number in (0..).take_while(|_| acknowledged.borrow().len() < *goal.borrow()) {
            let (path, size) =
                (format!("/priv/notes/{writer}-{number}"), number + if writer == 0 { LARGE } else { 0 });
            match storage.put(&path, noise(size)).await {
                Ok(_) => acknowledged.borrow_mut().push((path, size)),
                Err(fault) => assert!(fault.is_retryable(), "{fault}"),
            }
        }
    }));
    let killer = async {
        until(async || acknowledged.borrow().len() > 200).await;
        nodes[0].process.kill();
        *goal.borrow_mut() = acknowledged.borrow().len() + 200;
    };
    tokio::time::timeout(PATIENCE, async { tokio::join!(writers, killer) }).await.unwrap();
    let log = fs::read_to_string(nginx.folder().join("access.log")).unwrap();
    assert!(
        log.lines()
            .any(|line| line.starts_with("PUT") && line.contains(&format!("@{} ", nodes[0].address())))
    );

    let history = storage.events().history().await.unwrap().map_ok(|event| event.path.to_string());
    let history: Vec<String> = history.try_collect().await.unwrap();
    for (path, size) in acknowledged.take() {
        assert!(storage.get(&path).await.unwrap() == noise(size) && history.contains(&path), "{path}");
    }
    for stream in &mut streams {
        for path in &history {
            let event = tokio::time::timeout(PATIENCE, stream.next()).await.unwrap().unwrap().unwrap();
            assert_eq!(&event.path.to_string(), path);
        }
    }
    sign_in(&url).await;
}
