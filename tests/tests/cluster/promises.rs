//! What holds on one machine holds across nodes.

use std::collections::BTreeSet;

use futures_util::future::join_all;
use keystead_protocol::SecretKey;
use keystead_tests::Process;
use serde_json::Value;

use crate::{
    harness::{Approval, User, noise},
    world::{Cluster, LARGE, Node, until, winners},
};

/// Twelve turns, at each node in turn.
fn turns<T>(both: &[T; 2]) -> impl Iterator<Item = (usize, &T)> {
    both.iter().cycle().take(12).enumerate()
}

#[tokio::test]
async fn an_invite_a_proof_and_a_token_are_spent_once() {
    let cluster = Cluster::new();
    let nodes: [Node; 2] = cluster.nodes(&["--signup", "invite"]);
    let greetings = nodes.each_ref().map(|node| node.process.line_with("relay ") + &node.process.stdout());
    let codes: Vec<&str> =
        greetings.iter().filter_map(|text| text.split("--invite ").nth(1)?.lines().next()).collect();
    assert_eq!(codes.len(), 1, "one node hands out the first invite");

    let roots: Vec<SecretKey> = (0..12).map(|_| SecretKey::generate()).collect();
    let sign_ups = turns(&nodes).map(|(turn, node)| node.sign_up(&roots[turn], Some(codes[0])).send());
    let outcomes: Vec<String> = join_all(sign_ups).await.iter().map(|answer| answer.outcome()).collect();
    assert_eq!(outcomes.iter().filter(|outcome| *outcome == "invite_invalid").count(), 11, "{outcomes:?}");
    let user =
        User::new(&nodes[0], roots[outcomes.iter().position(|outcome| outcome == "ok").unwrap()].clone());

    let approval = user.approve("/pub/:rw");
    let body = approval.body();
    assert_eq!(winners("replayed", turns(&nodes).map(|(_, node)| node.post("/v1/sessions", &body))).await, 1);

    // With fresh proofs every exchange succeeds, but all give the same grant.
    let approval = user.approve("/pub/:rw");
    let at = nodes.each_ref().map(|node| Approval { site: (**node).clone(), ..approval.clone() });
    let apps = join_all(turns(&at).map(|(_, approval)| approval.sign_in())).await;
    assert!(apps.iter().all(|app| app.id == apps[0].id));
    let manager = user.manager().await;
    assert_eq!(manager.column("/v1/grants", "id").await.len(), 3);
    manager.revoke(&apps[0].id).await;
    at[1].exchange().refused(401, "grant_revoked").await;
}

#[tokio::test]
async fn conditional_writes_locks_and_quotas_have_one_winner() {
    let cluster = Cluster::new();
    let nodes: [Node; 2] = cluster.nodes(&["--quota", "150000"]);
    let user = nodes[0].user().await;
    let app = user.app("/pub/:rw").await;
    let (apps, file) = (nodes.each_ref().map(|node| node.as_app(&app)), user.at("/pub/a"));

    let creations = turns(&apps).map(|(_, app)| app.put(&file, "first").header("if-none-match", "*"));
    assert_eq!(winners("precondition_failed", creations).await, 1);
    let etag = apps[1].get(&file).expect(200).await.header("etag").to_owned();
    let swaps = turns(&apps).map(|(turn, app)| app.put(&file, turn.to_string()).header("if-match", &etag));
    assert_eq!(winners("precondition_failed", swaps).await, 1);

    assert_eq!(winners("locked", turns(&apps).map(|(_, app)| app.call("LOCK", &file))).await, 1);
    assert_eq!(winners("locked", turns(&apps).map(|(_, app)| app.put(&file, "x"))).await, 0);

    // Both uploads pass their own node's early check before either commits.
    let mut uploads = Vec::new();
    for (name, app) in ["/pub/b", "/pub/c"].into_iter().zip(&apps) {
        uploads.push(app.begin_upload(&user.at(name), LARGE).await);
    }
    let statuses = join_all(uploads.iter_mut().map(async |upload| {
        upload.send(&noise(LARGE)).await;
        upload.status().await
    }));
    assert_eq!(BTreeSet::from_iter(statuses.await), [201, 507].into());
}

#[tokio::test]
async fn a_revocation_bites_on_every_node_even_with_no_notification() {
    let cluster = Cluster::new();
    let [one, other] = cluster.nodes(&[]);
    let user = one.user().await;
    let (manager, file) = (user.manager().await, user.at("/priv/a"));
    let listeners = "FROM pg_stat_activity WHERE query LIKE 'LISTEN%'";
    until(async || cluster.sql(&format!("SELECT count(*) {listeners}")) == "2").await;
    let mut frozen = None;
    for round in 0..6 {
        if round == 3 {
            // The listening connections stay open, but carry nothing.
            frozen = Some(Frozen::new(cluster.sql(&format!("SELECT pid {listeners}"))));
        }
        let app = user.app("/priv/:rw").await;
        let there = other.as_app(&app);
        let (mut watched, mut quiet) =
            (there.get(&user.log("/stream")).events().await, there.get(&user.log("/stream")).events().await);
        let mut upload = there.begin_upload(&user.at("/priv/b"), LARGE).await;
        // No request reaches the other node meanwhile, so it has to learn of this by itself.
        app.put(&file, round.to_string()).expect(201).await;
        assert_eq!((watched.path().await, quiet.path().await), ("/priv/a".into(), "/priv/a".into()));
        assert_eq!(there.get(&file).expect(200).await.text(), round.to_string());

        manager.revoke(&app.id).await;
        if round % 2 == 0 {
            there.get(&file).refused(401, "invalid_session").await;
        }
        // An upload has no heartbeat to fall back on.
        assert_eq!(upload.status().await, 401);
        watched.expect_cut_off().await;
        quiet.expect_cut_off().await;
    }
    drop(frozen);
}

/// Processes of the test's own PostgreSQL, stopped until this is dropped.
pub(crate) struct Frozen(String);

impl Frozen {
    pub(crate) fn new(ids: String) -> Self {
        let frozen = Self(ids.replace('\n', " "));
        assert!(frozen.signal("STOP"));
        frozen
    }

    fn signal(&self, name: &str) -> bool {
        let mut kill = std::process::Command::new("sh");
        Process::spawn(kill.args(["-c", &format!("kill -s {name} {}", self.0)])).wait().status.success()
    }
}

impl Drop for Frozen {
    fn drop(&mut self) {
        self.signal("CONT");
    }
}

#[tokio::test]
async fn listings_are_in_byte_order_whatever_the_collation() {
    let cluster = Cluster::new();
    assert_eq!(cluster.sql("SELECT 'a' < 'B'"), "t");
    let [one, other] = cluster.nodes(&[]);
    let user = one.user().await;
    let app = user.app("/pub/:rw").await;
    let paths = ["B", "Z", "_", "a b", "a-b", "a/b", "aB", "ab", "z", "é"].map(|name| format!("/pub/{name}"));
    for path in paths.iter().rev() {
        app.put(&user.at(path), "x").expect(201).await;
    }
    let listing: Value = other.get(&user.at("/pub/")).header("accept", "application/json").read().await;
    let listed: Vec<&str> =
        listing["items"].as_array().unwrap().iter().map(|item| item["path"].as_str().unwrap()).collect();
    assert_eq!(listed, paths);
}

#[tokio::test]
async fn the_feed_never_skips_a_commit_that_comes_late() {
    let cluster = Cluster::new();
    let nodes: [Node; 2] = cluster.nodes(&[]);
    let user = nodes[0].user().await;
    let app = user.app("/pub/:rw").await;
    // Any transaction with a file called "slow" dawdles in its commit, after it has numbered its events.
    cluster.sql(
        "CREATE FUNCTION dawdle() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN PERFORM pg_sleep(0.05); RETURN NULL; END';
         CREATE CONSTRAINT TRIGGER late AFTER INSERT ON keystead_rows INITIALLY DEFERRED FOR EACH ROW
         WHEN (position('/pub/slow' IN NEW.key) > 0) EXECUTE FUNCTION dawdle()",
    );
    let mut stream = nodes[1].get(&user.log("/stream")).events().await;
    let write = async |node: &Node, name: &str, count: usize| {
        for number in 0..count {
            node.as_app(&app).put(&user.at(&format!("/pub/{name}{number}")), "x").expect(201).await;
        }
    };
    let follow = async {
        let (mut paths, mut cursor) = (Vec::new(), Value::from(0));
        for node in nodes.iter().cycle() {
            let page: Value = node.get(&user.log("")).query("cursor", &cursor).read().await;
            paths.extend(page["items"].as_array().unwrap().iter().map(|event| event["path"].clone()));
            cursor = page["cursor"].clone();
            if cursor == 60 {
                break;
            }
        }
        paths
    };
    let (paged, ..) = tokio::join!(follow, write(&nodes[0], "slow", 20), write(&nodes[1], "quick", 40));
    assert_eq!(paged.iter().map(Value::to_string).collect::<BTreeSet<_>>().len(), 60);
    for path in paged {
        assert_eq!(stream.path().await, path);
    }
}
