//! A service that is down gives 503, and nodes recover by themselves.

use crate::{
    harness::noise,
    promises::Frozen,
    world::{Cluster, LARGE, Node, recovers, until},
};

#[tokio::test]
async fn postgres_crashes_and_returns() {
    let mut cluster = Cluster::new();
    let nodes: [Node; 2] = cluster.nodes(&[]);
    let user = nodes[0].user().await;
    let (app, revoked, manager) = (user.app("/:rw").await, user.app("/:rw").await, user.manager().await);
    let (private, public) = (user.at("/priv/a"), user.at("/pub/a"));
    for file in [&private, &public] {
        app.put(file, "kept").expect(201).await;
        nodes[1].as_app(&app).get(file).expect(200).await;
    }
    let mut stream = nodes[1].as_app(&app).get(&user.log("/stream")).events().await;
    manager.revoke(&revoked.id).await;

    cluster.postgres.crash();
    for node in &nodes {
        let app = node.as_app(&app);
        let sign_in = node.post("/v1/sessions", user.approve("/:rw").body());
        let reads = ["/v1/session", &private, &public, &user.at("/pub/"), &user.at("/pub/none")]
            .map(|at| app.get(at));
        for call in reads.into_iter().chain([app.put(&private, "lost"), app.delete(&public), sign_in]) {
            let answer = call.expect(503).await;
            assert_eq!((&*answer.outcome(), answer.header("retry-after")), ("unavailable", "1"));
        }
    }
    app.approval.renew().refused(503, "unavailable").await;

    cluster.postgres.restart();
    for node in &nodes {
        recovers(200, || node.as_app(&app).get(&private)).await;
        assert_eq!(node.as_app(&app).get(&private).expect(200).await.text(), "kept");
        node.as_app(&revoked).get(&private).refused(401, "invalid_session").await;
    }
    recovers(201, || app.put(&public, "new")).await;
    // The stream either goes on, or says that it failed. It does not say that the session has ended.
    let (_, next) = stream.next().await.unwrap();
    assert!(next["path"] == "/pub/a" || next["code"] == "unavailable", "{next}");
}

#[tokio::test]
async fn a_silent_database_gives_503_and_a_stalled_node_loses_the_lock() {
    let cluster = Cluster::new();
    let [patient] = cluster.nodes(&[]);
    let [mut hasty] = cluster.nodes(&["--store-timeout", "3s"]);
    let user = patient.user().await;
    let (app, file) = (user.app("/:rw").await, user.at("/priv/a"));
    let there = hasty.as_app(&app);
    recovers(201, || there.put(&file, "a")).await;

    // The node is stopped while it has the account's lock and waits for a cursor, and then does nothing.
    let holder = cluster.hold("ALTER SEQUENCE keystead_cursors CACHE 1").await;
    let stalled = tokio::spawn(there.put(&file, "stalled").send());
    let waiters = "SELECT count(*) FROM pg_locks WHERE NOT granted";
    until(async || cluster.sql(waiters) == "1" || stalled.is_finished()).await;
    hasty.process.signal("STOP");
    cluster.release(holder);
    app.put(&file, "b").expect(201).await;
    hasty.process.signal("CONT");
    assert_eq!(stalled.await.unwrap().status, 503);
    recovers(200, || there.get(&file)).await;

    let mut postgres = cluster.sql("SELECT pid FROM pg_stat_activity WHERE application_name = 'keystead'");
    postgres += &format!(" {}", cluster.postgres.id());
    let frozen = Frozen::new(postgres);
    there.get(&file).refused(503, "unavailable").await;
    there.put(&file, "c").refused(503, "unavailable").await;
    drop(frozen);
    recovers(204, || there.delete(&file)).await;
}

#[tokio::test]
async fn a_database_that_goes_back_in_time_leaves_nothing_stale_on_a_node() {
    let cluster = Cluster::new();
    let [one, mut other] = cluster.nodes(&[]);
    let user = one.user().await;
    let (app, file) = (user.app("/:rw").await, user.at("/pub/a"));
    cluster.sql("CREATE TABLE old_rows AS TABLE keystead_rows");
    app.put(&file, "lost").expect(201).await;
    assert_eq!(other.get(&file).expect(200).await.text(), "lost");

    // By the time that the other node looks again, another event has the same cursor.
    other.process.signal("STOP");
    cluster.sql("DELETE FROM keystead_rows; INSERT INTO keystead_rows TABLE old_rows; SELECT setval('keystead_cursors', 0)");
    app.put(&user.at("/pub/b"), "new").expect(201).await;
    other.process.signal("CONT");
    for node in [&one, &other] {
        node.get(&file).refused(404, "not_found").await;
    }
}

#[tokio::test]
async fn redis_crashes_and_returns() {
    let mut cluster = Cluster::new().with_redis();
    let [limited] = cluster.nodes(&["--rate-limits", "on"]);
    let [free] = cluster.nodes(&["--relay-poll-timeout", "1h"]);
    let user = free.user().await;
    let (app, file) = (user.app("/:rw").await, user.at("/priv/a"));
    let post = |node: &Node, id: &str, body: &'static str| {
        node.call("POST", &format!("/inbox/{id}")).header("if-none-match", "*").body(body)
    };
    post(&limited, "before", "kept").expect(200).await;
    let waiter = tokio::spawn(free.get("/inbox/never").send());

    cluster.redis.as_mut().unwrap().crash();
    assert_eq!(waiter.await.unwrap().status, 503);
    let calls = [post(&free, "during", "lost"), free.get("/inbox/before"), free.get("/inbox/before/ack")];
    for call in calls.into_iter().chain([free.delete("/inbox/before")]) {
        call.refused(503, "store_unavailable").await;
    }
    limited.as_app(&app).get(&file).refused(503, "unavailable").await;
    app.put(&file, "needs no Redis").expect(201).await;

    cluster.redis.as_mut().unwrap().restart();
    recovers(200, || limited.as_app(&app).get(&file)).await;
    recovers(412, || post(&free, "before", "another")).await;
    assert_eq!(free.get("/inbox/before").expect(200).await.text(), "kept");
    let waiter = recovers(200, || free.get("/inbox/after"));
    tokio::join!(waiter, recovers(200, || post(&limited, "after", "news")));
}

#[tokio::test]
async fn the_object_store_crashes_and_returns() {
    let mut cluster = Cluster::new().with_s3().await;
    let nodes: [Node; 2] = cluster.nodes(&[]);
    let user = nodes[0].user().await;
    let (app, file, other) = (user.app("/:rw").await, user.at("/priv/a"), user.at("/priv/b"));
    app.put(&file, noise(LARGE)).expect(201).await;
    // moto has no disk, so the test stands in for one.
    let mut disk = Vec::new();
    for name in cluster.objects().await {
        disk.push((cluster.bucket().get(&name).expect(200).await.body, name));
    }

    cluster.s3.as_mut().unwrap().crash();
    for has_returned_empty in [false, true] {
        if has_returned_empty {
            cluster.s3.as_mut().unwrap().restart();
        }
        for app in nodes.each_ref().map(|node| node.as_app(&app)) {
            for call in [app.get(&file), app.put(&file, noise(LARGE + 1)), app.put(&other, noise(LARGE))] {
                call.refused(503, "unavailable").await;
            }
            app.get(&other).refused(404, "not_found").await;
            app.put(&user.at("/priv/small"), "needs no bucket").expect(201).await;
        }
    }

    cluster.bucket().put("/files", "").expect(200).await;
    for (content, name) in disk {
        cluster.bucket().put(&name, content).expect(200).await;
    }
    for app in nodes.each_ref().map(|node| node.as_app(&app)) {
        assert!(app.get(&file).expect(200).await.body == noise(LARGE));
        app.put(&other, noise(LARGE)).expect(201).await;
    }
}
