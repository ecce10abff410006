use std::time::Duration;

use keystead_protocol::{
    Operation, SecretKey, Signed, Timestamp,
    api::{SessionInfo, SessionReply},
    text,
};
use serde_json::{Value, json};

use crate::harness::{DAY, Server, User, race, split};

#[tokio::test]
async fn an_exchange_gives_a_signed_session_that_can_be_inspected_and_ended() {
    let server = Server::start().await;
    let approval = server.user().await.approve("/pub/notes/:rw");
    let proof = server.proof(&approval.client, Operation::Exchange, approval.token.digest());
    let reply: SessionReply =
        server.post("/v1/sessions", json!({ "token": approval.token, "proof": proof })).read().await;
    let receipt = reply.receipt.verify(&proof, &reply.bearer).unwrap();
    assert_eq!(receipt.session_expires_at, server.now().plus(Duration::from_secs(3600)));

    let app = server.with_bearer(reply.bearer.expose());
    let info: SessionInfo = app.get("/v1/session").read().await;
    assert_eq!(
        (info.grant.app.as_str(), &info.grant.id, info.grant.capabilities.to_string().as_str()),
        ("notes.example", &receipt.grant, "/pub/notes/:rw")
    );
    app.delete("/v1/session").expect(204).await;
    app.get("/v1/session").refused(401, "invalid_session").await;
    approval.exchange().refused(401, "grant_revoked").await;
    approval.renew().refused(401, "grant_revoked").await;
}

#[tokio::test]
async fn one_token_makes_one_grant_and_one_proof_one_session() {
    let server = Server::start().await;
    let user = server.user().await;
    let approval = user.approve("/pub/a/:rw");
    let body = approval.body();
    assert_eq!(race((0..10).map(|_| server.post("/v1/sessions", &body))).await, split(1, 9, "replayed"));
    assert_eq!(approval.sign_in().await.id, approval.sign_in().await.id);
    assert_eq!(
        user.manager()
            .await
            .column("/v1/grants", "current")
            .await
            .iter()
            .filter(|own| **own == false)
            .count(),
        1
    );
}

#[tokio::test]
async fn a_stolen_token_gets_nothing_and_is_not_used_up_by_the_attempt() {
    let server = Server::start().await;
    let user = server.user().await;
    let (approval, other) = (user.approve("/:rw"), user.approve("/:rw"));
    let (client, digest) = (&approval.client, approval.token.digest());
    for (proof, code) in [
        (server.proof(&SecretKey::generate(), Operation::Exchange, digest), "bad_signature"),
        (server.proof(client, Operation::Renew, digest), "mismatch"),
        (server.proof(client, Operation::Exchange, other.token.digest()), "mismatch"),
        (Server::start().await.proof(client, Operation::Exchange, digest), "wrong_audience"),
    ] {
        server
            .post("/v1/sessions", json!({ "token": approval.token, "proof": proof }))
            .refused(401, code)
            .await;
    }
    server.post("/v1/sessions", json!({ "token": approval.token })).refused(400, "malformed").await;
    server.with_bearer(&approval.token.to_string()).get("/v1/session").refused(401, "invalid_session").await;
    approval.sign_in().await;
    let mut thief = approval.clone();
    thief.client = SecretKey::generate();
    thief.renew().refused(401, "bad_signature").await;
}

#[tokio::test]
async fn no_altered_byte_of_a_token_is_accepted() {
    let server = Server::start().await;
    let approval = server.user().await.approve("/pub/a/:r");
    let bytes = approval.token.to_bytes();
    for place in 0..bytes.len() {
        let mut altered = bytes.clone();
        altered[place] ^= 1;
        let subject = Signed::<keystead_protocol::AuthToken>::from_bytes(&altered)
            .map_or(approval.token.digest(), |token| token.digest());
        let body = json!({ "token": text::to_base64url(&altered), "proof": server.proof(&approval.client, Operation::Exchange, subject) });
        let outcome = server.post("/v1/sessions", body).send().await.outcome();
        assert!(
            ["malformed", "unknown_version", "bad_signature"].contains(&&*outcome),
            "byte {place}: {outcome}"
        );
    }
}

#[tokio::test]
async fn a_token_works_only_at_its_audience_for_an_account_there() {
    let (home, other) = (Server::start().await, Server::start().await);
    let user = home.user().await;
    User::new(&other, user.signer.clone()).approve("/:rw").exchange().refused(404, "unknown_account").await;
    other.sign_up(&user.signer, None).expect(201).await;
    let mut approval = user.approve("/:rw");
    approval.site = (*other).clone();
    approval.exchange().refused(401, "wrong_audience").await;
}

#[tokio::test]
async fn a_token_is_good_for_three_minutes_either_way_and_a_clock_error_states_the_time() {
    let server = Server::start().await;
    let (user, now) = (server.user().await, server.now().as_secs());
    let dated = |time| user.approve_with("/:rw", |token| token.issued_at = Timestamp::from_secs(time));
    for time in [now - 180, now + 180] {
        dated(time).sign_in().await;
    }
    for time in [now - 181, now + 181] {
        assert_eq!(dated(time).exchange().refused(401, "clock_skew").await["server_time"], now);
    }
    user.approve_with("/:rw", |token| token.grant_expires_at = server.now())
        .exchange()
        .refused(401, "expired")
        .await;
}

#[tokio::test]
async fn a_bearer_lasts_an_hour_and_is_renewed_until_its_grant_expires() {
    let server = Server::start().await;
    let app = server.user().await.app("/:rw").await;
    server.clock.advance(Duration::from_secs(3599));
    app.get("/v1/session").expect(200).await;
    server.clock.advance(Duration::from_secs(1));
    app.get("/v1/session").refused(401, "invalid_session").await;
    server.clock.advance(20 * DAY - Duration::from_secs(3610));
    let renewed = app.approval.session(&server, app.approval.renew()).await;
    renewed.get("/v1/session").expect(200).await;
    server.clock.advance(Duration::from_secs(10));
    renewed.get("/v1/session").refused(401, "invalid_session").await;
    app.approval.renew().refused(401, "grant_revoked").await;
}

#[tokio::test]
async fn a_grant_keeps_its_sixteen_newest_sessions() {
    let server = Server::start().await;
    let first = server.user().await.app("/:rw").await;
    assert_eq!(race((0..15).map(|_| first.approval.renew())).await, split(15, 0, ""));
    first.get("/v1/session").expect(200).await;
    first.approval.renew().expect(200).await;
    first.get("/v1/session").refused(401, "invalid_session").await;
}

#[tokio::test]
async fn grants_are_listed_in_pages_and_revoked_only_by_their_own_account() {
    let server = Server::start().await;
    let (user, stranger) = (server.user().await, server.user().await);
    let (manager, app) = (user.manager().await, user.app("/:rw").await);
    let mut expected = vec![manager.id.to_string(), app.id.to_string(), user.app("").await.id.to_string()];
    expected.sort();
    let first: Value = manager.get("/v1/grants?limit=2").read().await;
    let second: Value = manager.get("/v1/grants?limit=2").query("cursor", &first["next"]).read().await;
    assert_eq!(
        [&first["items"][0], &first["items"][1], &second["items"][0]]
            .map(|grant| grant["id"].as_str().unwrap())
            .to_vec(),
        expected
    );
    assert_eq!(second["next"], Value::Null);
    for query in ["limit=0", "limit=many", "cursor=!"] {
        manager.get(&format!("/v1/grants?{query}")).refused(400, "malformed").await;
    }

    stranger.manager().await.delete(&format!("/v1/grants/{}", app.id)).refused(404, "not_found").await;
    app.get("/v1/session").expect(200).await;
    manager.revoke(&app.id).await;
    app.get("/v1/session").refused(401, "invalid_session").await;
    app.approval.exchange().refused(401, "grant_revoked").await;
}

#[tokio::test]
async fn a_manager_s_grant_lasts_a_day_at_most() {
    let server = Server::start().await;
    let manager = server.user().await.manager().await;
    server.clock.advance(DAY);
    manager.approval.renew().refused(401, "grant_revoked").await;
}

#[tokio::test]
async fn bad_requests_get_problem_documents_with_cors() {
    let server = Server::start().await;
    server.get("/v1/session").refused(401, "unauthenticated").await;
    server.get("/v1/nothing").refused(404, "not_found").await;
    server.call("PUT", "/v1/sessions").refused(405, "method_not_allowed").await;
    server.post("/v1/sessions", "x".repeat(17_000)).refused(413, "too_large").await;
    let answer = server.post("/v1/sessions", [1]).header("origin", "https://app.example").expect(400).await;
    assert_eq!(answer.header("access-control-allow-origin"), "https://app.example");
}

#[tokio::test]
async fn a_pubky_grant_from_before_the_account_does_not_follow_its_user_here() {
    let (server, root, client) = (Server::start().await, SecretKey::generate(), SecretKey::generate());
    let everything = "/:rw".parse().unwrap();
    let old = keystead_protocol::pubky::SignedGrant::sign(
        &root,
        "app",
        client.public_key(),
        &everything,
        server.now(),
        DAY,
    );
    server.clock.advance(Duration::from_secs(181));
    server.sign_up(&root, None).expect(201).await;
    let proof = old.unwrap().prove(&client, server.key, server.now()).unwrap();
    server.post("/auth/grant/session", proof).refused(401, "grant_revoked").await;
}

#[tokio::test]
async fn a_token_of_another_version_is_told_from_a_damaged_one() {
    let server = Server::start().await;
    let mut body = server.user().await.approve("/:rw").body();
    let mut token = keystead_protocol::text::from_base64url(body["token"].as_str().unwrap()).unwrap();
    let version = token.iter().position(|byte| *byte == 1).unwrap();
    for (at, code) in [(version, "unknown_version"), (0, "malformed")] {
        token[at] += 1;
        body["token"] = keystead_protocol::text::to_base64url(&token).into();
        server.post("/v1/sessions", &body).refused(400, code).await;
    }
}
