//! The `gate.redb` that a release wrote must open for ever.

use std::fs;

use keystead_tests::{Server, copy_files, facts, fixture};
use serde_json::{Value, json};

use super::support::{Browser, Gate, part};

/// The gate runs on the system's clock, so what the fixture holds lasts a century.
const FLAGS: [&str; 4] =
    ["--sign-links", "--session-life=36500d", "--offline-life=36500d", "--key-life=36500d"];

async fn link_keys(gate: &Gate) -> Value {
    let url = gate.url.replace("/_keystead", "/.well-known/keystead.json");
    gate.http.get(url).send().await.unwrap().json::<Value>().await.unwrap()["keys"].take()
}

#[tokio::test]
async fn a_file_of_format_1_keeps_its_session_its_refresh_token_and_its_keys() {
    let (relay, facts) = (Server::relay(), facts("gate-1"));
    let mut gate = Gate::provider(&relay, &FLAGS);
    gate.process.kill();
    copy_files(&fixture("gate-1"), gate.folder.path());
    gate.crash_and_restart();

    let browser = Browser { cookie: facts["cookie"].as_str().unwrap().to_owned(), ..gate.browser() };
    assert_eq!(browser.auth().await.headers()["keystead-id"], "p1");
    let tokens = gate.refresh(&facts, &[]).await;
    assert_eq!(gate.userinfo(&tokens).await["sub"], "p1");
    assert_eq!(part(&tokens["id_token"], 0)["kid"], facts["kid"]);
    assert_eq!(link_keys(&gate).await, facts["link_keys"]);
}

#[tokio::test]
#[ignore = "run it once for a release that changes a format, and rename what it writes"]
async fn write_new_fixtures() {
    let (relay, place) = (Server::relay(), fixture("new-gate"));
    let mut gate = Gate::provider(&relay, &FLAGS);
    let mut browser = gate.signed_in().await;
    let tokens = browser.tokens("openid offline_access").await;
    let facts = json!({
        "cookie": browser.cookie,
        "refresh_token": tokens["refresh_token"],
        "kid": part(&tokens["id_token"], 0)["kid"],
        "link_keys": link_keys(&gate).await,
    });
    gate.process.signal("TERM");
    gate.process.wait().ok();
    copy_files(&gate.folder.path().join("data"), &place.join("data"));
    fs::copy(gate.folder.path().join("people"), place.join("people")).unwrap();
    fs::write(place.join("facts.json"), format!("{facts:#}\n")).unwrap();
}
