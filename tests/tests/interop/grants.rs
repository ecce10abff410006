//! Pubky's grants, proofs and sign-up codes.

use std::time::Duration;

use keystead_protocol::{SecretKey, Signer, api::SignupPolicy, pubky::GrantProof, text::to_base64url};
use serde_json::{Value, json};

use crate::wire::{App, DAY, Wire, ok, problem, status};

/// A root grant of `user` that claims the id of `other`'s grant.
fn with_id_of(wire: &Wire, user: &SecretKey, other: &App) -> App {
    let app = wire.app(user, "/:rw");
    let mut claims = app.grant.unverified().clone();
    claims.id = other.grant.unverified().id.clone();
    let header = app.grant.as_str().split('.').next().unwrap();
    let input = format!("{header}.{}", to_base64url(&serde_json::to_vec(&claims).unwrap()));
    let signature = to_base64url(user.sign(input.as_bytes()).unwrap().as_bytes());
    App { grant: format!("{input}.{signature}").parse().unwrap(), ..app }
}

#[tokio::test]
async fn a_proof_works_once_here_and_a_bearer_until_the_next_or_for_an_hour() {
    let wire = Wire::start().await;
    let app = wire.app(&wire.user().await, "/pub/a/:rw");
    let proof = app.grant.prove(&app.key, wire.server.public_key(), wire.now()).unwrap();
    let first: Value = ok(wire.request("POST /auth/grant/session").json(&proof)).await.json().await.unwrap();
    assert_eq!(first["session"]["capabilities"], json!(["/pub/a/:rw"]));

    let wire = wire.restart().await;
    for line in ["POST /auth/grant/session", "DELETE /auth/grant/session"] {
        assert_eq!(problem(wire.request(line).json(&proof)).await, "401 replayed");
    }
    let elsewhere = app.grant.prove(&app.key, app.key.public_key(), wire.now()).unwrap();
    assert_eq!(
        problem(wire.request("POST /auth/grant/session").json(&elsewhere)).await,
        "401 wrong_audience"
    );
    let thief = App { grant: app.grant.clone(), key: SecretKey::generate() };
    assert_eq!(problem(wire.prove("POST", &thief)).await, "401 bad_signature");

    let inspect = |bearer: &str| status(wire.request("GET /auth/grant/session").bearer_auth(bearer));
    let first = first["token"].as_str().unwrap();
    assert_eq!(inspect(first).await, 200);
    let second = wire.bearer(&app).await;
    assert_eq!((inspect(first).await, inspect(&second).await), (401, 200));
    wire.config.clock.advance(Duration::from_secs(3600));
    assert_eq!(inspect(&second).await, 401);
    let renewed: Value = ok(wire.prove("POST", &app)).await.json().await.unwrap();
    assert_eq!(renewed["session"]["created_at"], json!(wire.now()));
    wire.config.clock.advance(DAY);
    assert_eq!(problem(wire.prove("POST", &app)).await, "401 expired");
    assert_eq!(status(wire.prove("DELETE", &app)).await, 200);
}

#[tokio::test]
async fn logging_out_by_proof_or_bearer_ends_the_grant_for_good() {
    let wire = Wire::start().await;
    let user = wire.user().await;
    let [by_proof, by_bearer] = [(); 2].map(|()| wire.app(&user, "/pub/a/:rw"));
    assert_eq!(status(wire.prove("DELETE", &by_proof)).await, 404);
    wire.bearer(&by_proof).await;
    assert_eq!(status(wire.prove("DELETE", &with_id_of(&wire, &user, &by_proof))).await, 403);
    assert_eq!(status(wire.prove("POST", &with_id_of(&wire, &user, &by_proof))).await, 400);
    for _ in 0..2 {
        ok(wire.prove("DELETE", &by_proof)).await;
    }
    ok(wire.request("DELETE /auth/grant/session")).await;
    ok(wire.request("DELETE /auth/grant/session").bearer_auth(wire.bearer(&by_bearer).await)).await;

    let wire = wire.restart().await;
    for app in [by_proof, by_bearer] {
        assert_eq!(problem(wire.prove("POST", &app)).await, "401 grant_revoked");
    }
}

#[tokio::test]
async fn one_users_grant_id_never_reaches_anothers_grant() {
    let wire = Wire::start().await;
    let ((ann, _), (bob, bobs_root)) = (wire.user_with(&[]).await, wire.user_with(&[]).await);
    let anns = wire.app(&ann, "/priv/:rw");
    let anns_bearer = wire.bearer(&anns).await;
    let revoke = format!("DELETE /auth/grant/session/{}", anns.grant.unverified().id);
    assert_eq!(status(wire.request(&revoke).bearer_auth(&bobs_root)).await, 404);

    let twin = with_id_of(&wire, &bob, &anns);
    assert_eq!(status(wire.storage(&ann, "PUT /priv/a").bearer_auth(wire.bearer(&twin).await)).await, 403);
    ok(wire.request(&revoke).bearer_auth(&bobs_root)).await;
    ok(wire.prove("DELETE", &twin)).await;
    ok(wire.storage(&ann, "PUT /priv/a").bearer_auth(anns_bearer)).await;
    wire.bearer(&anns).await;
}

#[tokio::test]
async fn a_root_grant_does_not_manage_the_account() {
    let wire = Wire::start().await;
    let (_, root) = wire.user_with(&[]).await;
    assert_eq!(status(wire.request("GET /auth/grant/sessions")).await, 401);
    ok(wire.request("GET /auth/grant/sessions").bearer_auth(&root)).await;
    for line in ["GET /v1/grants", "DELETE /v1/account", "GET /v1/devices"] {
        assert_eq!(problem(wire.request(line).bearer_auth(&root)).await, "403 not_manager");
    }
}

#[tokio::test]
async fn a_sign_up_code_shows_whether_it_was_used() {
    let wire = Wire::start_with(|config| config.signup = SignupPolicy::Invite).await;
    let code = wire.server.create_invite().await.unwrap().expose().to_lowercase();
    let shown =
        async || ok(wire.request(&format!("GET /signup_tokens/{code}"))).await.json::<Value>().await.unwrap();
    assert_eq!(shown().await, json!({"status": "valid", "created_at": wire.now().to_string()}));

    let (user, sign_up) = (SecretKey::generate(), format!("POST /auth/grant/signup?signup_token={code}"));
    let app = wire.app(&user, "/:rw");
    let ordinary = app.grant.prove(&app.key, wire.server.public_key(), wire.now()).unwrap();
    assert_eq!(problem(wire.request(&sign_up).json(&ordinary)).await, "401 mismatch");
    let proof = GrantProof::for_signup(&user, wire.server.public_key(), wire.now()).unwrap();
    assert_eq!(problem(wire.request("POST /auth/grant/session").json(&proof)).await, "401 mismatch");
    ok(wire.request(&sign_up).json(&proof)).await;
    assert_eq!(shown().await["status"], "used");
    assert_eq!(status(wire.request("GET /signup_tokens/0000-0000-0000")).await, 404);
    assert_eq!(status(wire.request("GET /signup_tokens/x")).await, 400);
}
