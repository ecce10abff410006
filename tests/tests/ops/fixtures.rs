//! What earlier releases wrote, in `tests/fixtures/`, must open for ever. Never rewrite one: add another.

use std::{
    fs,
    path::Path,
    time::{Duration, SystemTime, UNIX_EPOCH},
};

use keystead_homeserver::{Clock, Homeserver};
use keystead_protocol::{DeviceCertificate, SecretKey, SecretText, Signed, Timestamp, text as codec};
use keystead_sdk::{Client, signer::Authenticator};
use keystead_test_support::wire::Http;
use keystead_tests::{Server, facts, files, fixture, homeserver_config, on_postgres};
use serde_json::{Value, json};

use crate::{
    person::{Person, http, outcome},
    support::{body, copy_folder, large, name, resident, rows_in, run, run_json, text},
};

const MTIME: &str = "1000000000";
const LOCK_OWNER: &str = "a word processor";
const NEW_HOME: &str = "https://new.example";

/// Saved state names the port that its server had. This changes that and nothing else.
fn with_port(saved: &Path, old: &str, new: u16) -> String {
    let saved = fs::read_to_string(saved).unwrap();
    let (head, state) = saved.trim().split_once('.').unwrap();
    let state = String::from_utf8(codec::from_base64url(state).unwrap()).unwrap();
    let moved = [":", "%3A"].iter().fold(state.clone(), |state, colon| {
        state.replace(&format!("127.0.0.1{colon}{old}"), &format!("127.0.0.1{colon}{new}"))
    });
    assert!(moved != state || old == new.to_string());
    format!("{head}.{}", codec::to_base64url(moved.as_bytes()))
}

#[tokio::test]
async fn a_data_folder_a_backup_a_session_and_a_sign_in_of_format_1_still_work() {
    opens_whole("format-1", 3, async |_| {}).await;
}

#[tokio::test]
async fn those_of_format_2_also_keep_times_empty_folders_lock_owners_and_moves() {
    let facts = facts("format-2");
    let fact = |name: &str| facts[name].as_str().unwrap();
    opens_whole("format-2", 4, async |server| {
        let (ada, user) = (server.with_bearer(fact("bearer")), fact("user"));
        let dated = ada.get(&format!("/storage/{user}/priv/dated")).expect(200).await;
        assert_eq!(dated.header("x-oc-mtime"), MTIME);
        let listing = ada.call("PROPFIND", &format!("/dav/{user}/priv/")).header("depth", "1");
        let listing = listing.expect(207).await.text();
        assert!(listing.contains("/priv/empty/<") && listing.contains(LOCK_OWNER), "{listing}");
        let account: Value = server.with_bearer(fact("moved")).get("/v1/account").read().await;
        assert_eq!(account["moved_to"], NEW_HOME);
    })
    .await;

    let restored = tempfile::tempdir().unwrap();
    run(restored.path(), &["restore", text(&fixture("format-2/backup"))]).await.ok();
    for (list, note) in [("user", "left the lab"), ("invite", "for the lab")] {
        let rows = run_json(restored.path(), &[list, "list"]).await;
        assert!(rows.as_array().unwrap().iter().any(|row| row["note"] == note), "{rows}");
    }
}

#[test]
fn a_saved_identity_still_names_its_user_and_device() {
    let saved = fs::read_to_string(fixture("format-2/identity")).unwrap();
    let identity = Client::new().restore_identity(&saved).unwrap();
    assert_eq!(identity.user().to_string(), facts("format-2")["user"]);
    assert_eq!(identity.device().unwrap().name.to_string(), "laptop");
}

/// Starts on the fixture's folder and on its backup, and uses what each format holds. `newer` uses the rest.
async fn opens_whole(format: &str, files: u64, newer: impl AsyncFn(Http)) {
    let (place, facts) = (fixture(format), facts(format));
    let fact = |name: &str| facts[name].as_str().unwrap();
    let (copied, restored) = (copy_folder(&place.join("data")), tempfile::tempdir().unwrap());
    run(restored.path(), &["restore", text(&place.join("backup"))]).await.ok();

    // On PostgreSQL, the backup has gone into a database.
    for folder in [restored.path()].into_iter().chain((!on_postgres()).then(|| copied.path())) {
        let report = run_json(folder, &["check"]).await;
        assert_eq!([&report["rows"], &report["files"]], [&facts["rows"], &json!(files)]);
        let (mut config, then) = (homeserver_config(folder), facts["time"].as_u64().unwrap());
        (config.clock, config.signup) = (Clock::manual(then), keystead_homeserver::SignupPolicy::Invite);
        let server = Homeserver::start(config).await.unwrap();
        assert_eq!(server.public_key().to_string(), fact("server"));
        let (url, port) = (server.url().to_string(), server.address().port());
        let client = Client::builder().clock(move || UNIX_EPOCH + Duration::from_secs(then)).build().unwrap();

        let session = client.resume_session(&with_port(&place.join("session"), fact("port"), port)).unwrap();
        assert_eq!(session.storage().get("/pub/small").await.unwrap(), "a small file");
        assert_eq!(session.storage().get("/priv/team/copy").await.unwrap(), large());
        assert_eq!(session.storage().put("/pub/small", "x").await.unwrap_err().code(), Some("locked"));
        let shared = format!("{url}/storage/{}/priv/team/copy?share={}", session.user(), fact("share"));
        assert_eq!(body(http().get(shared)).await, large());
        assert_eq!(outcome(http().get(format!("{url}/v1/session")).bearer_auth(fact("bearer"))).await, "ok");
        assert_eq!(
            outcome(http().post(format!("{url}/v1/sessions")).json(&facts["spent"])).await,
            "replayed"
        );

        newer(Http::new(url.parse().unwrap())).await;

        let home = client.homeserver(&url).await.unwrap();
        let user = Authenticator::new(&client, SecretKey::from_seed(&fact("seed").parse().unwrap()))
            .at(home.clone());
        let sign_in = client.resume_sign_in(&with_port(&place.join("sign-in"), fact("port"), port)).unwrap();
        user.review(sign_in.link()).await.unwrap().approve().await.unwrap();
        sign_in.wait().await.unwrap().storage().put("/pub/notes/new", "new").await.unwrap();
        let mut newcomer = Authenticator::new(&client, SecretKey::generate());
        newcomer.sign_up(home, Some(SecretText::new(fact("invite")))).await.unwrap();
        server.stop().await;
    }
}

#[tokio::test]
#[ignore = "run it once for a release that changes a format, and rename what it writes"]
async fn write_new_fixtures() {
    let (place, mut server) = (fixture("new"), Server::homeserver());
    let (url, now) = (server.url(), Timestamp::from(SystemTime::now()));
    let ada: Person = resident(&url).await;
    let post = async |route: &str, asked: Value| body(ada.call("POST", route).json(&asked)).await;
    let client = Client::new();
    let home = client.homeserver(&url).await.unwrap();
    let device = SecretKey::generate();
    let certificate = DeviceCertificate {
        user: ada.root.public_key(),
        device: device.public_key(),
        name: "laptop".parse().unwrap(),
        homeserver: home.clone(),
        capabilities: "/pub/:rw".parse().unwrap(),
        manage: false,
        issued_at: now,
        expires_at: now.plus(Duration::from_secs(86_400)),
    };
    let certificate = Signed::new(certificate, &ada.root);
    post("/v1/devices", json!({ "certificate": certificate })).await;
    post("/v1/copy", json!({ "owner": name(&ada), "from": "/priv/large", "to": "/priv/team/copy" })).await;
    post("/v1/members", json!({ "member": home.key, "path": "/priv/team/", "role": "reader" })).await;
    post("/v1/tokens", json!({ "name": "cron", "capabilities": "/pub/:r" })).await;
    let share = post("/v1/shares", json!({ "path": "/priv/team/", "kind": "read" })).await;
    let revoked = ada.sign_in(false).await.unwrap();
    body(ada.call("DELETE", &format!("/v1/grants/{}", revoked.id))).await;
    let invite =
        run(server.data_dir(), &["invite", "create", "--quota", "1MiB", "--note", "for the lab"]).await.ok();
    body(ada.file("LOCK", "/pub/small").header("timeout", "Second-60")).await;

    body(ada.file("PUT", "/priv/dated").header("x-oc-mtime", MTIME).body("dated")).await;
    body(ada.file("MKCOL", "/priv/empty/")).await;
    let lock = format!(
        "<lockinfo xmlns='DAV:'><lockscope><exclusive/></lockscope><locktype><write/></locktype>\
         <owner>{LOCK_OWNER}</owner></lockinfo>"
    );
    body(ada.call("LOCK", &format!("/dav/{}/priv/dated", name(&ada))).body(lock)).await;
    let moved = Person::sign_up(&url, None).await.unwrap();
    body(moved.call("PATCH", "/v1/account").json(&json!({ "moved_to": NEW_HOME }))).await;
    run(server.data_dir(), &["user", "note", &name(&moved), "left the lab"]).await.ok();
    let asking = client.identify(server.inbox_url(), "notes.example").start().unwrap();
    let laptop = Authenticator::for_device(&client, device, certificate);
    laptop.review(asking.link()).await.unwrap().approve().await.unwrap();
    let identity = asking.wait().await.unwrap();

    let ask = |capabilities| client.sign_in(server.inbox_url(), "notes.example", capabilities);
    let sign_in = ask("/pub/:rw,/priv/team/:r").service("search.example").start().unwrap();
    let user = Authenticator::new(&client, ada.root.clone()).at(home.clone());
    user.review(sign_in.link()).await.unwrap().approve().await.unwrap();
    let (session, pending) = (sign_in.wait().await.unwrap(), ask("/pub/notes/:rw").start().unwrap().save());

    server.terminate().ok();
    run(server.data_dir(), &["compact"]).await.ok();
    let facts = json!({
        "time": Timestamp::from(SystemTime::now()),
        "rows": run_json(server.data_dir(), &["check"]).await["rows"],
        "port": url.rsplit(':').next(),
        "server": home.key,
        "seed": ada.root.seed().to_text(),
        "user": name(&ada),
        "bearer": ada.bearer,
        "moved": moved.bearer,
        "spent": revoked.exchange,
        "share": serde_json::from_str::<Value>(&share).unwrap()["secret"],
        "invite": invite.trim(),
    });
    fs::create_dir_all(place.join("data/blobs")).unwrap();
    for file in files(server.data_dir()) {
        if !file.ends_with("admin.json") && !file.ends_with("relay.redb") {
            fs::copy(&file, place.join("data").join(file.strip_prefix(server.data_dir()).unwrap())).unwrap();
        }
    }
    run(server.data_dir(), &["backup", text(&place.join("backup"))]).await.ok();
    // Every table but that of deletions under way.
    assert_eq!(rows_in(&fs::read(place.join("backup")).unwrap()).len(), 18);
    fs::write(place.join("facts.json"), format!("{facts:#}\n")).unwrap();
    fs::write(place.join("session"), session.save().expose()).unwrap();
    fs::write(place.join("sign-in"), pending.expose()).unwrap();
    fs::write(place.join("identity"), identity.save().expose()).unwrap();
}
