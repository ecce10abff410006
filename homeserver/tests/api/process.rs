//! The built binary: its first words, a hard kill, and a clean stop.

use std::{
    io::{BufRead, BufReader},
    path::Path,
    process::{Child, Command, Stdio},
};

use keystead_homeserver::Clock;
use keystead_protocol::{
    Operation, SecretKey, Timestamp,
    pubky::{SignedGrant, Token},
};
use serde_json::{Value, json};

use crate::{
    guest::Guest,
    harness::{Approval, DAY, Site, User, noise},
};

struct Process {
    child: Child,
    site: Site,
    greeting: std::io::Lines<BufReader<std::process::ChildStdout>>,
}

impl Process {
    fn start(folder: &Path) -> Self {
        let mut command = Command::new(env!("CARGO_BIN_EXE_keystead-homeserver"));
        command
            .env_clear()
            .arg("--data-dir")
            .arg(folder)
            .args(["--listen", "127.0.0.1:0"])
            .stdout(Stdio::piped());
        let mut child = command.spawn().unwrap();
        let mut greeting = BufReader::new(child.stdout.take().unwrap()).lines();
        let mut value = |label: &str| {
            greeting.find_map(|line| Some(line.unwrap().strip_prefix(label)?.trim().to_owned())).unwrap()
        };
        let site = Site::new(
            value("listening on").parse().unwrap(),
            value("public key").parse().unwrap(),
            Clock::system(),
        );
        Self { child, site, greeting }
    }

    /// Signs up with the command that the first start prints.
    async fn first_user(&mut self) -> User {
        let prefix = format!("keystead signup {} --invite ", self.site.url);
        let invite = self
            .greeting
            .find_map(|line| Some(line.unwrap().trim().strip_prefix(&prefix)?.to_owned()))
            .unwrap();
        let user = User::new(&self.site, SecretKey::generate());
        self.site.sign_up(&user.signer, Some(&invite)).expect(201).await;
        user
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.child.kill().unwrap();
        self.child.wait().unwrap();
    }
}

#[tokio::test]
async fn after_kill_9_writes_stand_and_bad_tokens_still_get_nothing() {
    let folder = tempfile::tempdir().unwrap();
    let mut first = Process::start(folder.path());
    let user = first.first_user().await;
    let (used, revoked) = (user.approve("/:rw"), user.app("/:rw").await);
    let replay = used.body();
    let app = used.session(&first.site, first.site.post("/v1/sessions", &replay)).await;
    app.put(&user.at("/priv/small"), "kept").expect(201).await;
    app.put(&user.at("/priv/large"), noise(100_000)).expect(201).await;
    user.manager().await.revoke(&revoked.id).await;
    drop(first);

    let second = Process::start(folder.path());
    let site = &second.site;
    let (user, bearer) = (User::new(site, user.signer), app.bearer.clone().unwrap());
    assert_eq!(site.with_bearer(&bearer).get(&user.at("/priv/small")).expect(200).await.text(), "kept");
    assert!(site.with_bearer(&bearer).get(&user.at("/priv/large")).expect(200).await.body == noise(100_000));
    site.post("/v1/sessions", &replay).refused(401, "replayed").await;
    site.with_bearer(revoked.bearer.as_ref().unwrap())
        .get("/v1/session")
        .refused(401, "invalid_session")
        .await;

    let here = |approval: &Approval| Approval { site: site.clone(), ..approval.clone() };
    let stale =
        user.approve_with("/:rw", |token| token.issued_at = Timestamp::from_secs(site.now().as_secs() - 200));
    let misaddressed = user.approve_with("/:rw", |token| token.audience = user.key);
    let stolen = Approval { client: SecretKey::generate(), ..here(&used) };
    let mut altered = user.approve("/pub/a/:r");
    let mut bytes = altered.token.to_bytes().to_vec();
    let action = bytes.windows(3).position(|window| window == b"/:r").unwrap() + 2;
    bytes[action] = b'w';
    altered.token = keystead_protocol::Signed::from_bytes(&bytes).unwrap();
    for (approval, code) in [
        (here(&revoked.approval), "grant_revoked"),
        (stale, "clock_skew"),
        (misaddressed, "wrong_audience"),
        (stolen, "bad_signature"),
        (altered, "bad_signature"),
    ] {
        approval.exchange().refused(401, code).await;
    }
    let again = json!({ "token": used.token, "proof": site.proof(&used.client, Operation::Exchange, used.token.digest()) });
    assert_eq!(used.session(site, site.post("/v1/sessions", again)).await.id, app.id);

    let stored = std::fs::read(folder.path().join("homeserver.redb")).unwrap();
    assert!(
        !stored.windows(bearer.len()).any(|window| window == bearer.as_bytes()),
        "a bearer is stored in the clear"
    );
}

#[tokio::test]
async fn sigterm_closes_streams_and_long_polls_and_exits_zero() {
    let folder = tempfile::tempdir().unwrap();
    let mut server = Process::start(folder.path());
    let user = server.first_user().await;
    let mut poll = server.site.begin("GET", "/inbox/waiting", "").await;
    let mut stream = server.site.get(&user.log("/stream")).events().await;
    server.site.get("/info").read::<Value>().await;
    assert!(Command::new("kill").args(["-TERM", &server.child.id().to_string()]).status().unwrap().success());
    assert_eq!(poll.status().await, 503);
    assert!(stream.next().await.is_none());
    assert!(server.child.wait().unwrap().success());
}

#[tokio::test]
async fn a_stranger_s_writes_never_reach_the_disk() {
    let folder = tempfile::tempdir().unwrap();
    let mut server = Process::start(folder.path());
    let user = server.first_user().await;
    let manager = user.manager().await;
    let terms = serde_json::json!({ "path": "/priv/a/", "kind": "read", "uses": 1 });
    let link = manager.post("/v1/shares", terms).read::<Value>().await["secret"].clone();
    let read_with_link = || server.site.get(&user.at("/priv/a/b")).query("share", &link);
    manager.put(&user.at("/priv/a/b"), "").expect(201).await;
    read_with_link().expect(200).await;
    let stranger = server.site.with_bearer("guess").always_header("pubky-host", &user.key.to_string());
    // Even a commit that changes no row rewrites the file's header.
    let database = || std::fs::read(folder.path().join("homeserver.redb")).unwrap();
    let before = database();
    for (method, path) in [
        ("PUT", "/pub/a"),
        ("DELETE", "/pub/a"),
        ("DELETE", "/pub/"),
        ("LOCK", "/pub/a"),
        ("UNLOCK", "/pub/a"),
    ] {
        stranger.call(method, &user.at(path)).query("recursive", true).expect(401).await;
    }
    crate::folders::transfer(&stranger, "copy", &user, "/pub/a/", "/pub/b/", true).expect(401).await;
    for (route, status) in
        [("/v1/session", 401), ("/v1/account", 401), ("/session", 200), ("/auth/grant/session", 200)]
    {
        stranger.delete(route).expect(status).await;
    }
    stranger.delete("/auth/grant/session/x").expect(401).await;
    read_with_link().expect(401).await;
    Guest::generate().knock(&user, "/priv/:r", Some("guess")).expect(403).await;

    let (nobody, now) = (User::new(&server.site, SecretKey::generate()), server.site.now());
    let (root, client) = ("/:rw".parse().unwrap(), SecretKey::generate());
    let grant = SignedGrant::sign(&nobody.signer, "a", client.public_key(), &root, now, DAY).unwrap();
    let token = Token::sign(&nobody.signer, &root, now.into()).unwrap();
    for call in [
        nobody.approve("/:rw").exchange(),
        stranger.post("/auth/grant/session", grant.prove(&client, server.site.key, now).unwrap()),
        stranger.call("POST", "/session").body(token.to_bytes().to_vec()),
    ] {
        call.refused(404, "unknown_account").await;
    }
    // Nor does a refusal of someone who is known.
    manager.delete(&user.at("/pub/none")).expect(404).await;
    assert!(database() == before);
}
