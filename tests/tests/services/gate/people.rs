//! The people file, and what forward auth passes on from it.

use std::fs;

use keystead_protocol::{Manifest, Request, SecretKey, Standing};
use keystead_sdk::service::GateKey;
use keystead_tests::{Process, Server};
use serde_json::json;
use tempfile::TempDir;

use super::support::{ALLOW, Gate, PEOPLE, gate_command, location, p1};
use crate::support::now;

#[tokio::test]
async fn a_persons_headers_are_signed_and_none_can_be_changed() {
    let relay = Server::relay();
    let gate = Gate::provider(&relay, &[]);
    let browser = gate.signed_in().await;
    let headers = browser.auth().await.headers().clone();
    let key = GateKey::new(&fs::read_to_string(gate.folder.path().join("secret")).unwrap(), "wiki.example")
        .unwrap();
    let person = key.check_person(&headers, now()).unwrap();
    assert_eq!(headers["keystead-name"], "Zo%C3%AB 100%25");
    assert_eq!((&*person.id, &*person.username, person.name.as_deref()), ("p1", "p1", Some("Zoë 100%")));
    assert_eq!(
        (person.email.unwrap(), person.groups.join("|")),
        ("p1@example.com".into(), "staff|r d".into())
    );
    assert_eq!(key.check(&headers, now()).unwrap(), gate.user.public_key());

    for name in ["keystead-id", "keystead-username", "keystead-name", "keystead-email", "keystead-groups"] {
        let mut changed = headers.clone();
        changed.insert(name, "admin".parse().unwrap());
        assert_eq!(key.check_person(&changed, now()).unwrap_err().code(), "bad_signature");
        changed.remove(name);
        assert!(key.check_person(&changed, now()).is_err(), "{name}");
    }

    gate.write("people", &format!("[[person]]\nid = 'p1'\n{}", gate.key_line()));
    let mut headers = browser.auth().await.headers().clone();
    assert_eq!(headers.remove("keystead-groups").unwrap(), "");
    assert_eq!(key.check_person(&headers, now()).unwrap(), keystead_sdk::service::Person::new("p1"));
}

#[tokio::test]
async fn a_path_can_require_a_group() {
    let relay = Server::relay();
    let gate = Gate::provider(
        &relay,
        &["--require-group", "/=staff;/lab=admins,r d", "--require-group", "/admin/=admins"],
    );
    let mut browser = gate.signed_in().await;
    let mut status = async |uri: Option<&str>| {
        let request = gate.http.get(format!("{}/auth", gate.url));
        let reply = browser
            .send(uri.into_iter().fold(request, |request, uri| request.header("x-original-uri", uri)))
            .await;
        assert_eq!(reply.headers().contains_key("keystead-id"), reply.status() == 204);
        reply.status().as_u16()
    };
    for (uri, expected) in
        [(Some("/"), 204), (Some("/lab"), 204), (Some("/Admin"), 403), (Some("//x/admin/"), 403), (None, 403)]
    {
        assert_eq!(status(uri).await, expected, "{uri:?}");
    }
    gate.write("people", &p1(&gate.key_line()).replace("staff", "admins"));
    assert_eq!(status(Some("/admin/")).await, 403);
}

#[tokio::test]
async fn a_lost_key_is_replaced_by_one_edit_and_apps_see_the_same_subject() {
    let relay = Server::relay();
    let gate = Gate::provider(&relay, &[]);
    let (mut old, mut new, key) = (gate.signed_in().await, gate.browser(), SecretKey::generate());
    let tokens = old.tokens("openid offline_access").await;
    let line = format!("keys = [\"{}\"]", key.public_key());
    assert_eq!(
        new.sign_in(&key).await,
        json!({ "state": "not_listed", "user": key.public_key(), "line": line })
    );

    gate.write("people", &p1(&line));
    assert_eq!(old.status().await, 401);
    assert_eq!(gate.refresh(&tokens, &[]).await["error"], "invalid_grant");
    assert_eq!(new.sign_in(&key).await["state"], "approved");
    assert_eq!(gate.userinfo(&new.tokens("openid").await).await["sub"], "p1");

    gate.write("people", &format!("{}[[person]]\nid = 'p2'\n{line}", p1(&line)));
    assert_eq!(new.status().await, 401);
    gate.process.line_with("line 9 of the people file has a key or login that line 6 gives");
}

#[tokio::test]
async fn a_return_address_that_is_too_long_is_refused_in_words() {
    let relay = Server::relay();
    let gate = Gate::start(&relay, &[]);
    for (length, is_kept) in [(7000, true), (8000, false)] {
        let (mut browser, wanted) = (gate.browser(), format!("/{}", "a".repeat(length)));
        let reply =
            browser.send(gate.http.get(format!("{}/auth", gate.url)).header("x-original-uri", &wanted)).await;
        let query = location(&reply).unwrap().query().unwrap().to_owned();
        let page = browser.visit("sign-in", &query).await.text().await.unwrap();
        assert_eq!(page.contains("too long to keep"), !is_kept);
        browser.sign_in(&gate.user).await;
        assert_eq!(
            location(&browser.visit("sign-in", &query).await).unwrap().path(),
            if is_kept { &wanted } else { "/" }
        );
    }
}

#[tokio::test]
async fn signed_links_hold_against_the_manifest_across_a_restart() {
    let relay = Server::relay();
    let manifest = async |gate: &Gate| {
        gate.http.get(gate.url.replace("/_keystead", "/.well-known/keystead.json")).send().await.unwrap()
    };
    assert_eq!(manifest(&Gate::start(&relay, &[])).await.status(), 404);
    let mut gate = Gate::provider(&relay, &["--sign-links"]);
    let manifest = Manifest::from_json(&manifest(&gate).await.bytes().await.unwrap()).unwrap();
    gate.crash_and_restart();
    let request: Request = gate.browser().start().await["link"].as_str().unwrap().parse().unwrap();
    assert_eq!(manifest.verify(&request).unwrap(), Standing::Current);
    assert!(manifest.capabilities.is_empty());
}

#[test]
fn a_bad_list_or_a_pointless_setting_stops_the_start() {
    let folder = TempDir::new().unwrap();
    let write = |name, text: &str| fs::write(folder.path().join(name), text).unwrap();
    let run = |flags: &[&[&str]]| {
        Process::spawn(gate_command(&folder, "http://127.0.0.1/inbox").args(flags.concat())).wait()
    };
    write("allow", "");
    write("people", &format!("{}[[person]]\nid = 'p2'\nlogins = ['CORP:1']", p1("logins = ['corp:1']")));
    write("clients", "[[client]]\nid = 'app'\nsecret = 'pasted'\n");
    assert!(
        run(&[&PEOPLE])
            .failed()
            .contains("line 9 of the people file people has a key or login that line 6 gives")
    );
    write("people", "");
    let message = run(&[&PEOPLE]).failed();
    assert!(message.contains("line 3 of the clients file") && !message.contains("pasted"), "{message}");

    write("clients", "[[provider]]\nid = 'corp'\nissuer = 'https://corp.example'\nclient-id = 'gate'");
    for (flags, cause) in [
        (&[&ALLOW[..], &PEOPLE][..], "one of --people FILE and --allow FILE"),
        (&[], "one of --people FILE and --allow FILE"),
        (&[&ALLOW, &["--solana"]], "need --people"),
        (&[&ALLOW, &["--require-group", "/=staff"]], "need --people"),
        (&[&ALLOW, &["--clients", "clients"]], "need --people"),
        (&[&PEOPLE, &["--key-life", "1m"]], "at least --token-life"),
    ] {
        assert!(run(flags).failed().contains(cause), "{flags:?}");
    }
    assert!(run(&[&PEOPLE, &["--check-config"]]).ok().contains("valid"));
    assert!(!folder.path().join("data").exists());
}
