//! Signing in with a key, and the proxy's question.

use std::{fs, time::Duration};

use keystead_protocol::{PublicKey, SecretKey, Timestamp};
use keystead_sdk::service::GateKey;
use keystead_tests::{Authenticator, Process, Server};
use reqwest::header::HeaderMap;
use serde_json::json;
use tempfile::TempDir;

use super::support::{ALLOW, Browser, Gate, SITE, gate_command};
use crate::support::{answer, device_of, http, key_of, now};

#[tokio::test]
async fn the_sdk_accepts_the_gates_headers_and_nothing_else() {
    let relay = Server::relay();
    let gate = Gate::start(&relay, &[]);
    let headers = gate.signed_in().await.auth().await.headers().clone();
    let secret = fs::read_to_string(gate.folder.path().join("secret")).unwrap();
    let key = GateKey::new(&secret, "wiki.example").unwrap();
    assert_eq!(key.check(&headers, now()).unwrap(), gate.user.public_key());

    let refusal = |key: &GateKey, headers: &HeaderMap, at| key.check(headers, at).unwrap_err().code();
    assert_eq!(refusal(&key, &headers, now().plus(Duration::from_secs(300))), "expired");
    assert_eq!(refusal(&key, &headers, Timestamp::from_secs(1)), "too_long_lived");
    for other in [GateKey::new(&secret, "mail.example"), GateKey::new(&"x".repeat(32), "wiki.example")] {
        assert_eq!(refusal(&other.unwrap(), &headers, now()), "bad_signature");
    }
    for (name, value) in [
        ("keystead-user", PublicKey::from_bytes([7; 32]).to_string()),
        ("keystead-expires", (now().as_secs() + 330).to_string()),
        ("keystead-signature", "v1=".to_owned()),
    ] {
        let (mut changed, mut repeated) = (headers.clone(), headers.clone());
        changed.insert(name, value.parse().unwrap());
        assert_eq!(refusal(&key, &changed, now()), "bad_signature");
        repeated.append(name, value.parse().unwrap());
        assert_eq!(refusal(&key, &repeated, now()), "malformed");
        changed.remove(name);
        assert_eq!(refusal(&key, &changed, now()), "unauthenticated");
    }
    #[cfg(unix)]
    {
        use std::os::unix::fs::MetadataExt;
        assert_eq!(fs::metadata(gate.folder.path().join("secret")).unwrap().mode() & 0o777, 0o600);
    }
}

#[tokio::test]
async fn each_edit_of_the_allow_list_counts_from_the_next_request() {
    let relay = Server::relay();
    let gate = Gate::start(&relay, &[]);
    let (browser, user, other) = (gate.signed_in().await, gate.user.public_key(), SecretKey::generate());
    let refused = gate.browser().sign_in(&other).await;
    assert_eq!(refused, json!({ "state": "not_listed", "user": other.public_key() }));

    for (text, status) in [
        (other.public_key().to_string(), 401),
        (format!("\u{feff}# staff\r\n\r\n {user} Alice\r\n"), 204),
        (format!("# {user}\na slip\n"), 401),
        (format!("a slip\n{user}"), 204),
    ] {
        gate.allow(&text);
        assert_eq!(browser.status().await, status, "{text}");
    }
    fs::remove_file(gate.folder.path().join("allow")).unwrap();
    assert_eq!(browser.status().await, 503);
}

#[tokio::test]
async fn a_sign_in_belongs_to_the_browser_that_started_it_and_makes_one_session() {
    let relay = Server::relay();
    let gate = Gate::start(&relay, &["--typed-code", "off"]);
    let (mut own, mut other) = (gate.browser(), gate.browser());
    let view = own.start().await;
    assert_eq!(own.start().await, view);
    let mut copy = Browser { cookie: own.cookie.clone(), ..gate.browser() };
    answer(view["link"].as_str().unwrap(), &gate.user).await;

    assert_eq!(other.after("waiting", &view).await["code"], "no_cookie");
    other.start().await;
    let seen = json!({ "state": "waiting", "request_code": view["request_code"] });
    assert_eq!(other.post("wait", &seen).await["state"], "waiting");
    assert_eq!(own.status().await, 401);

    assert_eq!(own.after("waiting", &view).await["state"], "approved");
    assert_eq!(copy.after("waiting", &view).await["state"], "expired");
    assert_eq!([own.status().await, other.status().await, copy.status().await], [204, 401, 401]);
}

#[tokio::test]
async fn other_origins_and_bad_bodies_are_refused() {
    let relay = Server::relay();
    let gate = Gate::start(&relay, &[]);
    let browser = gate.signed_in().await;
    for route in ["start", "wait", "code", "sign-out"] {
        for origin in [None, Some("null"), Some("https://blog.wiki.example"), Some("http://wiki.example")] {
            let request = http().post(format!("{}/{route}", gate.url)).header("cookie", &browser.cookie);
            let request =
                origin.into_iter().fold(request, |request, origin| request.header("origin", origin));
            assert_eq!(request.send().await.unwrap().status(), 403, "{route} from {origin:?}");
        }
    }
    assert_eq!(browser.status().await, 204);

    let mut browser = gate.browser();
    browser.start().await;
    assert_eq!(browser.post("wait", &json!(7)).await["code"], "malformed");
    assert_eq!(browser.post("code", &json!({ "code": "1".repeat(300) })).await["code"], "too_large");
    assert_eq!(browser.post("code", &json!({ "code": "123456" })).await["code"], "no_code_needed");
}

#[tokio::test]
async fn a_flood_of_sign_ins_displaces_only_its_own_and_is_then_slowed() {
    let relay = Server::relay();
    let gate = Gate::start(&relay, &["--max-pending", "3", "--sign-in-rate", "5/24h"]);
    let mut patient = Browser { address: "127.0.0.3", ..gate.browser() };
    let view = patient.start().await;
    let mut flood: Vec<_> = (0..5).map(|_| gate.browser()).collect();
    for browser in &mut flood {
        browser.start().await;
    }
    assert_eq!(gate.browser().start().await["code"], "rate_limited");
    let mut states = Vec::new();
    for browser in &mut flood {
        states.push(browser.post("wait", &json!({ "state": "", "request_code": "" })).await["state"].take());
    }
    assert_eq!(states, ["expired", "expired", "expired", "waiting", "waiting"]);
    assert_eq!(patient.start().await, view);
}

#[tokio::test]
async fn sessions_are_bounded_in_number_and_in_time() {
    let relay = Server::relay();
    let gate = Gate::start(&relay, &["--rate-limits", "off"]);
    let mut browsers = Vec::new();
    for _ in 0..33 {
        browsers.push(gate.signed_in().await);
    }
    assert_eq!([browsers[0].status().await, browsers[1].status().await], [401, 204]);

    Gate::start(&relay, &["--session-life", "1s"]).signed_in().await.until_status(401).await;
}

#[tokio::test]
async fn a_devices_session_pauses_without_its_homeserver_and_ends_when_it_is_revoked() {
    let mut home = Server::homeserver();
    let root = Authenticator::signed_up(&home.url());
    let (device, device_key) = device_of(&root, &home);
    let gate = Gate::start(&home, &["--typed-code", "off", "--device-check-interval", "1s"]);
    gate.allow(&key_of(&root).to_string());
    let mut browser = gate.browser();
    let view = browser.start().await;
    device.run(&["approve", view["link"].as_str().unwrap(), "--yes"]).ok();
    assert_eq!(browser.after("waiting", &view).await["state"], "approved");

    home.kill();
    browser.until_status(503).await;
    home.restart();
    browser.until_status(204).await;
    root.run(&["device", "revoke", &device_key]).ok();
    browser.until_status(401).await;
}

#[tokio::test]
async fn a_sign_in_that_is_collected_after_its_device_was_revoked_opens_no_session() {
    let home = Server::homeserver();
    let root = Authenticator::signed_up(&home.url());
    let (device, device_key) = device_of(&root, &home);
    let gate = Gate::start(&home, &["--typed-code", "off"]);
    gate.allow(&key_of(&root).to_string());
    let (mut waiting, mut reloading) = (gate.browser(), gate.browser());
    let views = [waiting.start().await, reloading.start().await];
    for view in &views {
        let approval = device.run(&["approve", view["link"].as_str().unwrap(), "--yes", "--wait", "3m"]);
        assert!(approval.stderr.contains("The app collected the answer"), "{}", approval.stderr);
    }
    root.run(&["device", "revoke", &device_key]).ok();
    assert_eq!(waiting.after("waiting", &views[0]).await["state"], "device_revoked");
    assert_eq!(reloading.start().await["state"], "device_revoked");
    assert_eq!([waiting.status().await, reloading.status().await], [401, 401]);
}

#[tokio::test]
async fn a_header_that_the_gate_cannot_honour_changes_nothing() {
    let relay = Server::relay();
    let gate = Gate::start(&relay, &[]);
    let browser = gate.signed_in().await;
    for route in ["start", "wait", "code", "sign-out"] {
        for (name, value, status) in [
            ("if-none-match", "*", 412),
            ("content-encoding", "gzip", 415),
            ("content-range", "bytes 0-0/9", 400),
        ] {
            let request = gate.http.post(format!("{}/{route}", gate.url)).header("origin", SITE);
            let reply = request.header("cookie", &browser.cookie).header(name, value).send().await.unwrap();
            assert_eq!(reply.status(), status, "{route} with {name}");
        }
    }
    // A proxy may pass on the conditions that are meant for the app.
    let auth = gate.http.get(format!("{}/auth", gate.url)).header("cookie", &browser.cookie);
    assert_eq!(auth.header("if-match", "*").send().await.unwrap().status(), 204);
}

#[test]
fn bad_settings_stop_the_start_and_name_the_cause() {
    let folder = TempDir::new().unwrap();
    let failure = |flags: &[&str]| {
        Process::spawn(gate_command(&folder, "http://127.0.0.1/inbox").args(ALLOW).args(flags))
            .wait()
            .failed()
    };
    assert!(failure(&[]).contains("cannot read the allow-list allow"));
    fs::write(folder.path().join("allow"), "# staff\npasted-password\n").unwrap();
    let message = failure(&[]);
    assert!(message.contains("line 2 of the allow-list") && !message.contains("pasted"), "{message}");

    fs::write(folder.path().join("allow"), "").unwrap();
    assert!(failure(&["--site", "https://wiki.example/app"]).contains("must have no path"));
    assert!(failure(&["--link-life", "2h"]).contains("between a second and an hour"));
    fs::write(folder.path().join("secret"), "short\n").unwrap();
    assert!(failure(&[]).contains("at least 32 characters"));
}
