use std::time::Duration;

use keystead_homeserver::Config;
use keystead_protocol::SecretKey;
use serde_json::json;

use crate::{
    files::chunked,
    folders::transfer,
    harness::{App, Server, User, noise, race, split},
};

async fn setup(adjust: impl FnOnce(&mut Config)) -> (Server, User, App) {
    let server = Server::with(adjust).await;
    let user = server.user().await;
    let app = user.app("/:rw").await;
    (server, user, app)
}

#[tokio::test]
async fn oversize_uploads_are_refused_before_they_are_read() {
    let (server, user, app) =
        setup(|config| (config.limits.max_file_size, config.limits.quota) = (1_000_000, 500_000)).await;
    for (http, length, status) in [(&*app, 1_000_001, 413), (&*app, 600_000, 507), (&**server, 10, 401)] {
        assert_eq!(
            http.begin("PUT", &user.at("/pub/a"), &format!("Content-Length: {length}\r\n"))
                .await
                .status()
                .await,
            status
        );
    }
}

#[tokio::test]
async fn a_chunked_upload_is_stopped_at_the_limit() {
    for (max_file_size, quota, status) in [(50_000, 1 << 30, 413), (1 << 30, 50_000, 507)] {
        let (server, user, app) =
            setup(|config| (config.limits.max_file_size, config.limits.quota) = (max_file_size, quota)).await;
        let mut upload = app.begin("PUT", &user.at("/pub/a"), "Transfer-Encoding: chunked\r\n").await;
        upload.send(&[b"ffffff\r\n", &[0; 50_001][..]].concat()).await;
        assert_eq!(upload.status().await, status);
        server.expect_blobs(0).await;
    }
}

#[tokio::test]
async fn the_quota_holds_under_parallel_writes_and_copies() {
    let (_server, user, app) = setup(|config| config.limits.quota = 5 * (1_000 + 256)).await;
    let writers = (0..20).map(|n| app.put(&user.at(&format!("/pub/a/{n}")), noise(1_000)));
    assert_eq!(race(writers).await, split(5, 15, "quota_exceeded"));
    app.put(&user.at("/pub/empty"), "").refused(507, "quota_exceeded").await;
    transfer(&app, "copy", &user, "/pub/a/", "/pub/b/", false).refused(507, "quota_exceeded").await;
    transfer(&app, "move", &user, "/pub/a/", "/pub/b/", false).expect(200).await;
}

#[tokio::test]
async fn uploads_under_way_count_against_the_quota_and_are_bounded_in_number() {
    let (_server, user, app) =
        setup(|config| (config.limits.quota, config.limits.max_uploads_per_user) = (500_000, 2)).await;
    let begin = async |length: usize| {
        app.begin("PUT", &user.at("/pub/b"), &format!("Content-Length: {length}\r\n")).await.status().await
    };
    let mut first = app.begin_upload(&user.at("/pub/a"), 300_000).await;
    assert_eq!(begin(300_000).await, 507);
    let _second = app.begin_upload(&user.at("/pub/c"), 40_000).await;
    assert_eq!(begin(40_000).await, 429);
    first.send(&noise(300_000)).await;
    assert_eq!(first.status().await, 201);
    assert_eq!(begin(300_000).await, 507);
}

#[tokio::test]
async fn an_account_over_its_quota_can_still_shrink_and_delete() {
    let (server, user, app) = setup(|_| {}).await;
    let file = user.at("/pub/a");
    app.put(&file, noise(100_000)).expect(201).await;
    let server = server.restart(|config| config.limits.quota = 10).await;
    let app = server.with_bearer(app.bearer.as_ref().unwrap());
    app.put(&file, chunked(&noise(90_000))).expect(201).await;
    app.put(&file, noise(500)).expect(201).await;
    app.put(&file, noise(501)).refused(507, "quota_exceeded").await;
    app.delete(&file).expect(204).await;
}

#[tokio::test]
async fn a_full_list_of_grants_never_locks_the_manager_out() {
    let (_server, user, app) = setup(|config| config.limits.max_grants = 2).await;
    user.app("").await;
    user.approve("").exchange().refused(409, "limit_reached").await;
    let manager = user.manager().await;
    manager.revoke(&app.id).await;
    manager.delete("/v1/session").expect(204).await;
    user.app("").await;
}

#[tokio::test]
async fn revocations_on_record_are_bounded() {
    let (_server, user, mut app) = setup(|config| config.limits.max_grants = 1).await;
    for _ in 0..9 {
        app.delete("/v1/session").expect(204).await;
        app = user.app("").await;
    }
    app.delete("/v1/session").expect(204).await;
    user.approve("").exchange().refused(409, "limit_reached").await;
}

#[tokio::test]
async fn a_user_s_rate_spares_other_users_link_holders_and_the_manager() {
    let (server, user, app) = setup(|config| config.limits.user_rate = "3/1m".parse().unwrap()).await;
    let manager = user.manager().await;
    let share: serde_json::Value =
        manager.post("/v1/shares", json!({ "path": "/priv/a/", "kind": "read" })).read().await;
    assert_eq!(
        race((0..5).map(|_| server.get(&user.at("/priv/a/b")).query("share", &share["secret"]))).await,
        split(0, 5, "not_found")
    );
    assert_eq!(race((0..5).map(|_| app.put(&user.at("/pub/a"), ""))).await, split(3, 2, "rate_limited"));
    let refusal = app.get("/v1/session").expect(429).await;
    assert_eq!(
        ["retry-after", "ratelimit-limit", "ratelimit-remaining"].map(|name| refusal.header(name)),
        ["20", "3", "0"]
    );
    manager.get("/v1/grants").expect(200).await;
    server.user().await.app("").await.get("/v1/session").expect(200).await;
    server.clock.advance(Duration::from_secs(20));
    app.get("/v1/session").expect(200).await;
}

#[tokio::test]
async fn sign_up_attempts_are_limited_for_each_address() {
    let server = Server::with(|config| config.limits.signup_rate = "2/1h".parse().unwrap()).await;
    assert_eq!(
        race((0..3).map(|_| server.sign_up(&SecretKey::generate(), None))).await,
        split(2, 1, "rate_limited")
    );
}

#[tokio::test]
async fn bandwidth_is_limited_in_both_directions_when_set() {
    let rate = "1000/10m".parse().ok();
    let (server, user, app) =
        setup(|config| (config.limits.read_rate, config.limits.write_rate) = (rate, rate)).await;
    let file = user.at("/pub/a");
    app.put(&file, noise(600)).expect(201).await;
    app.put(&file, noise(600)).refused(429, "rate_limited").await;
    server.get(&file).expect(200).await;
    server.get(&file).refused(429, "rate_limited").await;
    server.call("HEAD", &file).expect(200).await;
    app.get(&file).expect(200).await;
    server.clock.advance(Duration::from_secs(600));
    server.get(&file).expect(200).await;
}

#[tokio::test]
async fn streams_are_bounded_and_freed_on_disconnect() {
    let (server, user, app) =
        setup(|config| (config.limits.max_streams, config.limits.max_streams_per_user) = (2, 1)).await;
    let route = user.log("/stream");
    let first = app.get(&route).events().await;
    app.get(&route).refused(429, "rate_limited").await;
    let _second = server.get(&route).events().await;
    server.user().await.app("").await.get(&route).refused(503, "unavailable").await;
    drop(first);
    let freed = async {
        while app.get(&route).open().await.status() != 200 {
            tokio::time::sleep(Duration::from_millis(5)).await
        }
    };
    tokio::time::timeout(crate::wire::PATIENCE, freed).await.unwrap();
}

#[tokio::test]
async fn a_refusal_that_leaves_a_body_unread_says_that_the_connection_closes() {
    let (server, user, app) = setup(|_| {}).await;
    // HTTP/2 ends the one stream.
    let said = if keystead_test_support::tls::over_http2() { "" } else { "close" };
    assert_eq!(server.put(&user.at("/pub/a"), "unread").expect(401).await.header("connection"), said);
    assert_eq!(app.put(&user.at("/pub/a"), "read").expect(201).await.header("connection"), "");
    assert_eq!(app.put(&user.at("/pub/a"), chunked(b"read")).expect(201).await.header("connection"), "");
}

#[tokio::test]
async fn a_stolen_device_cannot_lock_the_root_key_out() {
    let adjust = |config: &mut Config| {
        (config.limits.max_grants, config.limits.user_rate) = (1, "1/1m".parse().unwrap())
    };
    let (_server, user, _) = setup(adjust).await;
    let device = user.device("/:rw", true);
    let thief = device.manager().await;
    let flood = (0..110).map(|_| device.approve_with("", |token| token.manage = true).exchange());
    assert_eq!(race(flood).await, split(99, 11, "limit_reached"));
    assert_eq!(race((0..3).map(|_| thief.get("/v1/account"))).await, split(1, 2, "rate_limited"));
    user.manager().await.delete(&format!("/v1/devices/{}", device.signer.public_key())).expect(204).await;
    thief.get("/v1/account").refused(401, "invalid_session").await;
}

#[tokio::test]
async fn a_page_of_large_grants_ends_early_and_pubky_s_list_still_has_them_all() {
    let (_server, user, _) = setup(|_| {}).await;
    let manager = user.manager().await;
    let wide: Vec<String> = (0..60).map(|n| format!("/pub/{n:0>240}/:r")).collect();
    race(
        (0..50).map(|_| manager.post("/v1/tokens", json!({ "name": "ci", "capabilities": wide.join(",") }))),
    )
    .await;
    let page = manager.get("/v1/grants").expect(200).await;
    assert!(page.body.len() < 600_000 && page.json::<serde_json::Value>()["next"].is_string());
    assert_eq!(manager.get("/auth/grant/sessions").read::<Vec<serde_json::Value>>().await.len(), 52);
}

#[tokio::test]
async fn a_small_quota_keeps_a_short_log() {
    let (_server, user, app) = setup(|config| config.limits.quota = 100_000).await;
    race((0..100).map(|n| app.put(&user.at(&format!("/pub/0/{n}")), ""))).await;
    for n in 0..6 {
        transfer(&app, "move", &user, &format!("/pub/{n}/"), &format!("/pub/{}/", n + 1), false)
            .expect(200)
            .await;
    }
    let log: keystead_protocol::api::EventPage = app.get(&user.log("?limit=1000")).read().await;
    assert_eq!((log.items.len(), log.items[0].cursor, log.more), (1_000, 301, false));
}

#[tokio::test]
async fn everyone_whom_an_account_lets_in_shares_its_byte_rates() {
    let rate = "1000/1h".parse().ok();
    let (server, user, app) =
        setup(|config| (config.limits.read_rate, config.limits.write_rate) = (rate, rate)).await;
    let (file, manager) = (user.at("/priv/a/b"), user.manager().await);
    let terms = json!({ "path": "/priv/a/", "kind": "both", "role": "writer" });
    let link = manager.post("/v1/shares", terms).read::<serde_json::Value>().await["secret"].clone();
    let member = server.user().await.visitor(&user, "/priv/:rw").await.visit(&user, link.as_str()).await;
    app.put(&file, noise(900)).expect(201).await;
    member.get(&file).expect(200).await;
    for http in [&app, &manager, &user.device("/:rw", true).manager().await, &member] {
        http.put(&file, noise(900)).refused(429, "rate_limited").await;
        http.get(&file).refused(429, "rate_limited").await;
    }
    server.get(&file).query("share", &link).refused(429, "rate_limited").await;
}

#[tokio::test]
async fn a_byte_rate_slows_a_transfer_and_refuses_only_a_long_wait() {
    let rate = "4000/100ms".parse().ok();
    let (_server, user, app) =
        setup(|config| (config.limits.read_rate, config.limits.write_rate) = (rate, rate)).await;
    let (file, body) = (user.at("/priv/a"), noise(12_000));
    for body in [body.clone().into(), chunked(&body), body.clone().into()] {
        app.put(&file, body).expect(201).await;
    }
    for _ in 0..3 {
        assert!(app.get(&file).expect(200).await.body == body);
    }
}

#[tokio::test]
async fn overwrites_that_fit_one_by_one_are_asked_to_wait_and_not_told_that_the_account_is_full() {
    let (_server, user, app) = setup(|config| config.limits.quota = 250_000).await;
    for name in ["/pub/a", "/pub/b"] {
        app.put(&user.at(name), noise(100_000)).expect(201).await;
    }
    let _first = app.begin_upload(&user.at("/pub/a"), 100_000).await;
    assert_eq!(app.begin("PUT", &user.at("/pub/b"), "Content-Length: 100000\r\n").await.status().await, 429);
}

#[tokio::test]
async fn the_api_rate_binds_all_but_requests_for_one_file() {
    let (server, user, app) = setup(|config| config.limits.api_rate = "5/1m".parse().unwrap()).await;
    server.clock.advance(Duration::from_secs(60));
    assert_eq!(race((0..6).map(|_| server.get("/info"))).await, split(5, 1, "rate_limited"));
    for call in [
        user.approve("").exchange(),
        app.get(&user.at("/pub/")),
        server.get("/inbox/a/ack"),
        server.get("/events"),
    ] {
        call.refused(429, "rate_limited").await;
    }
    app.put(&user.at("/pub/a"), "x").expect(201).await;
    server.get(&user.at("/pub/a")).expect(200).await;
}
