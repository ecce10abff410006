use std::time::Duration;

use keystead_homeserver::SignupPolicy;
use keystead_protocol::SecretKey;
use serde_json::{Value, json};

use crate::harness::{Server, noise, race, split};

async fn by_invite() -> Server {
    Server::with(|config| config.signup = SignupPolicy::Invite).await
}

#[tokio::test]
async fn an_invite_is_needed_and_works_once_however_it_is_typed() {
    let (server, key) = (by_invite().await, SecretKey::generate());
    let invite = server.invite().await;
    server.sign_up(&key, None).refused(403, "invite_required").await;
    server.sign_up(&key, Some("0000-0000-0000")).refused(403, "invite_invalid").await;
    server.sign_up(&key, Some("nonsense")).refused(400, "malformed").await;
    let typed = format!(
        "\u{feff} {}\r\n",
        invite.to_lowercase().replace('-', "").replace('0', "o").replace('1', "l")
    );
    server.sign_up(&key, Some(&typed)).expect(201).await;
    server.sign_up(&SecretKey::generate(), Some(&invite)).refused(403, "invite_invalid").await;
}

#[tokio::test]
async fn a_failed_sign_up_does_not_spend_the_invite() {
    let (server, first) = (by_invite().await, SecretKey::generate());
    server.sign_up(&first, Some(&server.invite().await)).expect(201).await;
    let invite = server.invite().await;
    server.sign_up(&first, Some(&invite)).refused(409, "account_exists").await;
    let stale = server.signup_body(&SecretKey::generate(), Some(&invite));
    server.clock.advance(Duration::from_secs(181));
    server.post("/v1/signup", stale).refused(401, "clock_skew").await;
    server.sign_up(&SecretKey::generate(), Some(&invite)).expect(201).await;
}

#[tokio::test]
async fn of_many_racing_for_one_invite_one_wins() {
    let server = by_invite().await;
    let invite = server.invite().await;
    let calls = (0..10).map(|_| server.sign_up(&SecretKey::generate(), Some(&invite)));
    assert_eq!(race(calls).await, split(1, 9, "invite_invalid"));
}

#[tokio::test]
async fn a_closed_server_refuses_even_an_invite_and_says_so_on_its_page() {
    let server = Server::with(|config| config.signup = SignupPolicy::Closed).await;
    server.sign_up(&SecretKey::generate(), Some(&server.invite().await)).refused(403, "signup_closed").await;
    assert!(
        server
            .get("/")
            .header("accept", "text/html")
            .expect(200)
            .await
            .text()
            .contains("takes no new accounts")
    );
}

#[tokio::test]
async fn a_sign_up_for_one_server_is_useless_at_another() {
    let (ours, theirs) = (Server::start().await, Server::start().await);
    theirs
        .post("/v1/signup", ours.signup_body(&SecretKey::generate(), None))
        .refused(401, "wrong_audience")
        .await;
}

#[tokio::test]
async fn the_home_page_gives_the_key_and_how_to_join_and_never_echoes_the_host() {
    let server = by_invite().await;
    let page = server.get("/").header("accept", "text/html").expect(200).await.text();
    assert!(
        page.contains(&server.key.to_string())
            && page.contains(&format!("keystead signup {} --invite", server.url))
    );
    let page =
        server.get("/").header("accept", "text/html").header("host", "<script>;x").expect(200).await.text();
    assert!(!page.contains("<script>") && !page.contains(";x"));
    let info: Value = server.get("/info").read().await;
    assert_eq!(
        (&info["public_key"], &info["signup"], &info["features"][0]),
        (&json!(server.key), &json!("invite"), &json!("keystead-v1"))
    );
}

#[tokio::test]
async fn deleting_an_account_removes_its_files_and_revives_nothing() {
    let server = Server::start().await;
    let (user, neighbour) = (server.user().await, server.user().await);
    neighbour.app("/:rw").await.put(&neighbour.at("/pub/a"), "theirs").expect(201).await;
    let (manager, device) = (user.manager().await, user.device("/:rw", true));
    let app = user.app("/:rw").await;
    app.put(&user.at("/pub/a"), "small").expect(201).await;
    app.put(&user.at("/pub/b"), noise(100_000)).expect(201).await;
    device.manager().await.delete("/v1/account").refused(403, "root_only").await;
    let stream = app.get(&user.log("/stream")).events().await;

    manager.delete("/v1/account").expect(204).await;
    stream.expect_cut_off().await;
    server.expect_blobs(0).await;
    user.approve("/:rw").exchange().refused(404, "unknown_account").await;
    assert_eq!(server.get(&neighbour.at("/pub/a")).expect(200).await.text(), "theirs");

    server.sign_up(&user.signer, None).expect(201).await;
    server.get(&user.at("/pub/")).refused(404, "not_found").await;
    app.approval.exchange().refused(401, "grant_revoked").await;
    device.approve("/:rw").exchange().refused(401, "device_revoked").await;
    let manager = user.manager().await;
    assert!(manager.column(&user.log(""), "path").await.is_empty());
    assert_eq!(manager.get("/v1/account").read::<Value>().await["used_bytes"], 0);
}

#[tokio::test]
async fn a_sign_up_cannot_be_replayed_to_bring_a_deleted_account_back() {
    let server = Server::start().await;
    let user = crate::harness::User::new(&server, SecretKey::generate());
    let body = server.signup_body(&user.signer, None);
    server.post("/v1/signup", &body).expect(201).await;
    user.manager().await.delete("/v1/account").expect(204).await;
    server.post("/v1/signup", &body).refused(401, "replayed").await;
}

#[tokio::test]
async fn activity_tells_the_story_newest_first_and_is_bounded() {
    let server = Server::start().await;
    let user = server.user().await;
    user.manager().await.delete("/v1/session").expect(204).await;
    let manager = user.manager().await;
    manager.revoke(&user.app("/pub/a/:rw").await.id).await;
    user.app("/pub/b/:rw").await.delete("/v1/session").expect(204).await;
    let changed: Value =
        manager.call("PATCH", "/v1/account").json(json!({ "refuse_v0_tokens": true })).read().await;
    assert_eq!(changed["refuse_v0_tokens"], true);
    let story = ["settings_changed", "signed_out", "granted", "revoked", "granted", "managed", "signed_up"];
    assert_eq!(manager.column("/v1/activity", "kind").await, story);

    for (tokens, rows) in [(523, 525), (1, 501), (24, 525), (1, 501)] {
        let terms = json!({ "name": "ci", "capabilities": "/pub/:r" });
        race((0..tokens).map(|_| manager.post("/v1/tokens", terms.clone()))).await;
        let kinds = manager.column("/v1/activity?limit=1000", "kind").await;
        let (granted, others): (Vec<&Value>, Vec<&Value>) = kinds.iter().partition(|kind| *kind == "granted");
        assert_eq!(granted.len(), rows);
        assert_eq!(kinds[..500], ["granted"; 500]);
        assert_eq!(others, ["settings_changed", "signed_out", "revoked", "managed", "signed_up"]);
    }
}

#[tokio::test]
async fn last_active_follows_reads_and_survives_a_restart() {
    let server = Server::start().await;
    let user = server.user().await;
    let app = user.app("/priv/:r").await;
    server.clock.advance(Duration::from_secs(600));
    app.get(&user.at("/priv/a")).expect(404).await;
    let read_at = json!(server.now());
    server.clock.advance(Duration::from_secs(600));
    assert!(user.manager().await.column("/v1/grants", "last_active_at").await.contains(&read_at));
    let server = server.restart(|_| {}).await;
    let user = crate::harness::User::new(&server, user.signer);
    assert!(user.manager().await.column("/v1/grants", "last_active_at").await.contains(&read_at));
}

#[tokio::test]
async fn a_server_signs_for_its_public_url_and_no_other() {
    let url: keystead_protocol::ServerUrl = "https://home.example".parse().unwrap();
    let server = Server::with(|config| config.public_url = Some(url.clone())).await;
    let location = server.get("/info").read::<keystead_protocol::api::ServerInfo>().await.location.unwrap();
    let check = |url| location.verify(&keystead_protocol::Homeserver { key: server.key, url }, server.now());
    assert_eq!(check(url), Ok(()));
    assert_eq!(check(server.url.clone()).unwrap_err().code(), "wrong_audience");
}

#[tokio::test]
async fn a_spent_invite_is_told_from_a_wrong_one() {
    let server = Server::with(|config| config.signup = SignupPolicy::Invite).await;
    let (code, root) = (server.invite().await, SecretKey::generate);
    server.sign_up(&root(), Some(&code)).expect(201).await;
    for (code, used, words) in [(&*code, true, "used up"), ("0000-0000-0000", false, "unknown")] {
        let problem: Value = server.sign_up(&root(), Some(code)).refused(403, "invite_invalid").await;
        assert!(
            problem["used"] == json!(used) && problem["detail"].as_str().unwrap().contains(words),
            "{problem}"
        );
    }
}
