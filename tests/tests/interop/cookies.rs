//! v0 tokens and cookie sessions.

use std::time::Duration;

use keystead_protocol::{SecretKey, pubky::SessionRecord};

use crate::wire::{DAY, Wire, cookie, header, ok, problem, status};

const NOTES: &str = "https://notes.example";
const PHOTOS: &str = "https://photos.example";

#[tokio::test]
async fn a_client_without_an_origin_gets_pubkys_cookie() {
    let wire = Wire::start().await;
    let user = SecretKey::generate();
    let key = user.public_key().to_string();
    let reply = ok(wire.request("POST /signup").body(wire.token(&user, "/:rw"))).await;
    let set = header(&reply, "set-cookie").to_owned();
    let (cookie, attributes) = set.split_once("; ").unwrap();
    let secret = cookie.strip_prefix(&format!("{key}=")).unwrap();
    assert_eq!((secret.len(), attributes), (26, "HttpOnly; Path=/; Max-Age=7776000"));
    let record = SessionRecord::from_bytes(&reply.bytes().await.unwrap()).unwrap();
    assert_eq!((record.user, record.created_at), (user.public_key(), wire.now().as_secs() * 1_000_000));
    assert!(wire.has_stored("(Pubky token)") && !wire.has_stored(secret));

    let session = |line| wire.request(line).header("pubky-host", &key).header("cookie", cookie);
    assert_eq!(status(session("GET /session")).await, 200);
    assert_eq!(status(wire.storage(&user, "PUT /pub/a").bearer_auth(secret)).await, 401);
    assert!(header(&ok(session("DELETE /session")).await, "set-cookie").contains("Max-Age=0"));
    assert_eq!(status(session("GET /session")).await, 404);
    assert_eq!(status(session("DELETE /session")).await, 200);

    let behind_domain =
        wire.request("POST /session").header("host", "home.example").body(wire.token(&user, ""));
    assert!(header(&ok(behind_domain).await, "set-cookie").ends_with("; Secure; SameSite=None"));
}

#[tokio::test]
async fn behind_an_https_proxy_the_cookie_is_secure_whatever_the_host() {
    let wire = Wire::start_with(|config| config.public_url = "https://home.example".parse().ok()).await;
    let reply = ok(wire.request("POST /signup").body(wire.token(&SecretKey::generate(), "/:rw"))).await;
    assert!(header(&reply, "set-cookie").ends_with("; Secure; SameSite=None"));
}

#[tokio::test]
async fn two_apps_in_one_browser_keep_their_own_sessions_and_no_other_site_gets_one() {
    let wire = Wire::start().await;
    let user = wire.user().await;
    let sign_in =
        |origin, scope| wire.request("POST /session").header("origin", origin).body(wire.token(&user, scope));
    let notes = cookie(sign_in(NOTES, "/priv/notes/:rw")).await;
    let photos = cookie(sign_in(PHOTOS, "/priv/photos/:rw")).await;
    let jar = format!("{notes}; {photos}");
    let put =
        |folder: &str, jar: &str| wire.storage(&user, &format!("PUT /priv/{folder}/a")).header("cookie", jar);

    assert_eq!(status(put("notes", &jar).header("origin", NOTES)).await, 201);
    assert_eq!(status(put("photos", &jar).header("origin", PHOTOS)).await, 201);
    assert_eq!(status(put("notes", &jar).header("origin", PHOTOS)).await, 403);
    for origin in ["https://other.example", "http://notes.example", "null"] {
        assert_eq!(status(put("notes", &jar).header("origin", origin)).await, 401);
        let sign_out = wire.request("DELETE /session").header("pubky-host", user.public_key().to_string());
        ok(sign_out.header("cookie", &jar).header("origin", origin)).await;
    }
    // An image or a navigation sends cookies and no origin.
    assert_eq!(status(wire.storage(&user, "GET /priv/notes/a").header("cookie", &jar)).await, 401);
    // The binding is stored with the session, so moving the secret to another name gains nothing.
    let renamed = format!("{}={}", user.public_key(), notes.split_once('=').unwrap().1);
    assert_eq!(status(put("notes", &renamed)).await, 401);
    assert_eq!(problem(sign_in("null", "/:rw")).await, "400 malformed");
    assert_eq!(status(put("notes", &jar).header("origin", NOTES)).await, 201);

    ok(sign_in(NOTES, "/priv/notes/:rw").header("cookie", &jar)).await;
    assert_eq!(status(put("notes", &jar).header("origin", NOTES)).await, 401);
    assert_eq!(status(put("photos", &jar).header("origin", PHOTOS)).await, 201);
}

#[tokio::test]
async fn a_token_works_once_also_across_a_restart_and_its_cookie_expires() {
    let wire = Wire::start().await;
    let user = wire.user().await;
    let (token, unused) = (wire.token(&user, "/:rw"), wire.token(&user, "/:rw"));
    let cookie = cookie(wire.request("POST /session").body(token.clone())).await;

    let wire = wire.restart().await;
    assert_eq!(problem(wire.request("POST /session").body(token)).await, "400 replayed");
    wire.config.clock.advance(Duration::from_secs(181));
    assert_eq!(problem(wire.request("POST /session").body(unused)).await, "400 clock_skew");
    for (wait, due) in [(DAY * 89, 201), (DAY, 401)] {
        wire.config.clock.advance(wait);
        assert_eq!(status(wire.storage(&user, "PUT /pub/a").header("cookie", &cookie)).await, due);
    }
}

#[tokio::test]
async fn altered_and_misplaced_tokens_are_refused() {
    let wire = Wire::start().await;
    let (user, stranger) = (wire.user().await, SecretKey::generate());
    let altered = |place: usize| {
        let mut token = wire.token(&user, "/:rw");
        token[place] ^= 1;
        token
    };
    for (line, token, due) in [
        ("POST /session", altered(0), "400 bad_signature"),
        ("POST /session", altered(64), "400 malformed"),
        ("POST /session", vec![], "400 malformed"),
        ("POST /session", wire.token(&stranger, "/:rw"), "404 unknown_account"),
        ("POST /signup", wire.token(&stranger, "/pub/notes/:rw"), "400 exceeds_authority"),
        ("POST /signup", wire.token(&user, "/:rw"), "409 account_exists"),
    ] {
        assert_eq!(problem(wire.request(line).body(token)).await, due);
    }
}
