//! Behind the shipped recipes for nginx and Caddy; what the logs hold; and the page of settings.

use std::{
    fs,
    io::{Read, Write},
    net::{IpAddr, TcpStream},
    time::Duration,
};

use keystead_protocol::{Inbox, Request, SecretKey};
use keystead_sdk::{Capabilities, Client, signer::Authenticator};
use keystead_tests::{Caddy, Nginx, PATIENCE, Process, Server, adapted, command};
use serde_json::{Value, json};

use crate::{
    person::{Person, http, outcome},
    support::{Admin, HOMESERVER, body, large, name, run, status, until},
};

const PROXIED: [&str; 2] = ["--trusted-proxies", "127.0.0.1"];

/// Signs an app in by its link, and returns the link.
async fn whole_flow(url: &str, admin: &Admin, invite: Option<&str>) -> String {
    let client = Client::new();
    let mut user = Authenticator::new(&client, SecretKey::generate());
    let invite = invite.map(keystead_protocol::SecretText::new);
    user.sign_up(client.homeserver(url).await.unwrap(), invite).await.unwrap();
    let sign_in = client.sign_in(format!("{url}/inbox"), "notes.example", "/priv/notes/:rw").start().unwrap();
    let (session, ()) = tokio::join!(sign_in.wait(), async {
        until("the app polls", async || admin.metric("keystead_relay_waiters").await > 0).await;
        user.review(sign_in.link()).await.unwrap().approve().await.unwrap();
    });
    let session = session.unwrap();
    let (storage, path) = (session.storage(), "/priv/notes/a b%2Fc?.txt");
    let mut events = storage.events().under("/priv/notes/").live().await.unwrap();
    storage.put(path, large().repeat(50)).await.unwrap();
    let event = tokio::time::timeout(PATIENCE, events.next()).await.unwrap().unwrap().unwrap();
    assert_eq!(event.path.as_str(), path);
    assert!(storage.get(path).await.unwrap() == large().repeat(50));
    session.sign_out().await.unwrap();
    sign_in.link().to_owned()
}

#[tokio::test]
async fn the_whole_flow_works_through_nginx_which_logs_no_inbox() {
    let server = Server::homeserver_with(&PROXIED);
    let Some(nginx) = Nginx::proxy(&[server.address()]) else { return };
    let link = whole_flow(&nginx.url(), &Admin::of(server.data_dir()), None).await;
    let inbox = link.parse::<Request>().unwrap().inbox_url(Inbox::Answer).to_string();
    let log = fs::read_to_string(nginx.folder().join("keystead.log")).unwrap();
    assert!(log.contains(" PUT 201 ") && !log.contains(inbox.rsplit('/').next().unwrap()), "{log}");
}

#[tokio::test]
async fn a_client_that_takes_gzip_gets_events_at_once_long_polls_and_working_etags() {
    let server = Server::homeserver_with(&[&PROXIED[..], &["--relay-poll-timeout", "2s"]].concat());
    let Some(nginx) = Nginx::proxy(&[server.address()]) else { return };
    let ada = Person::sign_up(&nginx.url(), None).await.unwrap();
    let gzip = async |request: reqwest::RequestBuilder| {
        request.header("accept-encoding", "gzip").send().await.unwrap()
    };

    let mut streams = [
        gzip(ada.call("GET", &format!("/v1/events/{}/stream", name(&ada)))).await,
        gzip(ada.call("GET", &format!("/events-stream?live=true&user={}", name(&ada)))).await,
    ];
    body(ada.file("PUT", "/pub/a.txt").body(large())).await;
    for stream in &mut streams {
        let mut text = String::new();
        while !text.contains("/pub/a.txt") {
            text += str::from_utf8(&stream.chunk().await.unwrap().unwrap()).unwrap();
        }
    }

    let file = gzip(ada.file("GET", "/pub/a.txt")).await;
    assert_eq!(file.headers()["content-encoding"], "gzip");
    let etag = file.headers()["etag"].clone();
    assert!(file.bytes().await.unwrap().len() < large().len() / 10);
    assert_eq!(status(ada.file("GET", "/pub/a.txt").header("if-none-match", &etag)).await, 304);
    for due in ["ok", "precondition_failed"] {
        assert_eq!(outcome(ada.file("PUT", "/pub/a.txt").header("if-match", &etag).body("new")).await, due);
    }

    assert_eq!(gzip(ada.anonymous("GET", "/inbox/quiet")).await.status(), 408);
    let (polled, _) = tokio::join!(gzip(ada.anonymous("GET", "/link/late")), async {
        tokio::time::sleep(Duration::from_millis(100)).await;
        body(ada.anonymous("POST", "/link/late").body("answer")).await
    });
    assert_eq!(polled.text().await.unwrap(), "answer");
}

#[tokio::test]
async fn behind_nginx_a_forged_forwarded_address_earns_no_fresh_allowance() {
    let server =
        Server::homeserver_with(&[&PROXIED[..], &["--rate-limits", "on", "--address-rate", "2/1h"]].concat());
    let Some(nginx) = Nginx::proxy(&[server.address()]) else { return };
    for (number, due) in [200, 200, 429].into_iter().enumerate() {
        let request =
            http().get(nginx.url() + "/info").header("x-forwarded-for", format!("192.0.2.{number}"));
        assert_eq!(status(request).await, due);
    }
}

/// The compose file's nginx with `server` as both nodes, below an `http` block that compresses.
fn compose_nginx(server: &Server) -> Option<Nginx> {
    Nginx::with_config(|address| {
        let changes = [
            ("8080", "ADDRESS"),
            ("node1:6286", "NODE"),
            ("node2:6286", "NODE"),
            ("/dev/stdout", "access.log"),
        ];
        let site = adapted(include_str!("../../../deploy/compose.nginx.conf"), &changes);
        "gzip on; gzip_types *;\n".to_owned()
            + &site.replace("ADDRESS", address).replace("NODE", server.address())
    })
}

#[tokio::test]
async fn behind_each_recipe_head_tells_a_text_files_size_and_etag() {
    let server = Server::homeserver_with(&PROXIED);
    let Some((nginx, compose)) = Nginx::proxy(&[server.address()]).zip(compose_nginx(&server)) else {
        return;
    };
    let Some(caddy) = Caddy::proxy(server.address()) else { return };
    let ada = Person::sign_up(&server.url(), None).await.unwrap();
    let stored = ada.file("PUT", "/pub/a%2541.txt").body(large()).send().await.unwrap();
    for url in [nginx.url(), compose.url(), caddy.url()] {
        let head = http().head(format!("{url}/storage/{}/pub/a%2541.txt", name(&ada)));
        let head = head.header("accept-encoding", "gzip, zstd").send().await.unwrap();
        assert_eq!(head.headers()["content-length"], large().len().to_string(), "{url}");
        assert_eq!(head.headers()["etag"], stored.headers()["etag"], "{url}");
    }
}

#[tokio::test]
async fn the_whole_flow_works_through_caddy() {
    let server = Server::homeserver_with(&PROXIED);
    let Some(caddy) = Caddy::proxy(server.address()) else { return };
    whole_flow(&caddy.url(), &Admin::of(server.data_dir()), None).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn behind_each_proxy_a_refused_upload_says_why_and_spoils_no_other_call() {
    let server = Server::homeserver_with(&["--quota", "4MiB", "--max-file-size", "16MiB"]);
    let Some((caddy, nginx)) = Caddy::proxy(server.address()).zip(Nginx::proxy(&[server.address()])) else {
        return;
    };
    for url in [caddy.url(), nginx.url()] {
        let client = Client::new();
        let mut user = Authenticator::new(&client, SecretKey::generate());
        user.sign_up(client.homeserver(&url).await.unwrap(), None).await.unwrap();
        let storage = user.sign_in(Capabilities::root()).await.unwrap().storage();
        for (mebibytes, code) in [(8, "quota_exceeded"), (64, "too_large")].repeat(20) {
            let parts = std::iter::repeat_n(keystead_sdk::Bytes::from(vec![0; 1 << 20]), mebibytes).map(Ok);
            let put = storage.put_stream(
                "/pub/a",
                futures_util::stream::iter(parts),
                Some((mebibytes as u64) << 20),
            );
            let error = put.await.unwrap_err();
            assert_eq!((error.code(), error.is_retryable()), (Some(code), false), "{url}: {error}");
            storage.put("/pub/b", "small").await.unwrap();
        }
    }
}

#[tokio::test]
async fn one_address_cannot_fill_a_worker_of_debians_nginx_with_polls() {
    let server = Server::homeserver_with(&[&PROXIED[..], &["--relay-poll-timeout", "1h"]].concat());
    let Some(nginx) = Nginx::proxy(&[server.address()]) else { return };
    let admin = Admin::of(server.data_dir());
    let poll = |number: usize| {
        let mut socket = TcpStream::connect(nginx.url().trim_start_matches("http://")).unwrap();
        socket.set_read_timeout(Some(PATIENCE)).unwrap();
        write!(socket, "GET /inbox/{number} HTTP/1.1\r\nHost: localhost\r\n\r\n").unwrap();
        socket
    };
    let _waiting: Vec<TcpStream> = (0..256).map(poll).collect();
    until("the polls wait", async || admin.metric("keystead_relay_waiters").await == 256).await;
    for number in 256..800 {
        let mut start = [0; 12];
        poll(number).read_exact(&mut start).unwrap();
        assert_eq!(&start, b"HTTP/1.1 429");
    }
    assert_eq!(status(http().get(nginx.url() + "/info")).await, 200);
    let other =
        reqwest::Client::builder().no_proxy().local_address(IpAddr::from([127, 0, 0, 2])).build().unwrap();
    assert_eq!(status(other.post(nginx.url() + "/inbox/0")).await, 200);
}

#[tokio::test]
async fn the_compose_nginx_passes_on_the_address_from_a_tls_proxy_and_from_nobody_else() {
    let server =
        Server::homeserver_with(&[&PROXIED[..], &["--rate-limits", "on", "--address-rate", "1/1h"]].concat());
    let Some(nginx) = compose_nginx(&server) else { return };
    // 127.0.0.1 stands for the trusted host, and 127.0.0.2 for a stranger.
    for (peer, client, due) in [(1, 1, 200), (1, 2, 200), (1, 1, 429), (2, 3, 200), (2, 4, 429)] {
        let from = reqwest::Client::builder().no_proxy().local_address(IpAddr::from([127, 0, 0, peer]));
        let request = from.build().unwrap().get(nginx.url() + "/info");
        assert_eq!(status(request.header("x-forwarded-for", format!("192.0.2.{client}"))).await, due);
    }
}

#[tokio::test]
async fn debug_logs_have_request_ids_and_no_secret_or_inbox_id() {
    let mut server =
        Server::homeserver_with(&["--log-level", "debug", "--log-format", "json", "--signup", "invite"]);
    let (admin, folder) = (Admin::of(server.data_dir()), server.data_dir());
    let invite = run(folder, &["invite", "create", "--uses", "2"]).await.ok().trim().to_owned();
    let request: Request = whole_flow(&server.url(), &admin, Some(&invite)).await.parse().unwrap();
    let ada = Person::sign_up(&server.url(), Some(&invite)).await.unwrap();
    let app = ada.sign_in(false).await.unwrap();
    body(ada.file("PUT", "/priv/team/diary").body("dear diary")).await;
    let mint = async |route: &str, asked: Value, member: &str| {
        let reply: Value = serde_json::from_str(&body(ada.call("POST", route).json(&asked)).await).unwrap();
        reply[member].as_str().unwrap().to_owned()
    };
    let share = mint("/v1/shares", json!({ "path": "/priv/team/", "kind": "read" }), "secret").await;
    let ticket = mint("/v1/tickets", json!({ "kind": "file", "path": "/priv/team/diary" }), "token").await;
    for query in [format!("share={share}"), format!("ticket={ticket}")] {
        body(ada.anonymous("GET", &format!("/storage/{}/priv/team/diary?{query}", name(&ada)))).await;
    }
    for misplaced in [format!("/{}", app.bearer), format!("/signup_tokens/{invite}"), format!("/{invite}")] {
        status(ada.anonymous("GET", &misplaced)).await;
    }
    run(folder, &["invite", "revoke", &invite]).await.ok();
    let refusal = ada.anonymous("POST", "/v1/sessions").json(&app.exchange).send().await.unwrap();
    let key = fs::read_to_string(folder.join("server.key")).unwrap();

    let log = server.terminate().stderr;
    let lines: Vec<Value> = log.lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    let id = refusal.headers()["x-request-id"].to_str().unwrap();
    assert!(lines.iter().any(|line| line["request_id"] == id && line["code"] == "replayed"), "{log}");
    assert!(lines.iter().any(|line| line["area"] == "inbox"), "{log}");
    let inbox = request.inbox_url(Inbox::Answer).to_string();
    let token = app.exchange["token"].as_str().unwrap();
    let secrets =
        [&ada.bearer, &app.bearer, token, &invite, &share, &ticket, &admin.secret, key.trim(), "diary"];
    for secret in secrets.into_iter().chain(inbox.rsplit('/').next()) {
        assert!(!log.contains(secret), "the log holds {secret}");
    }
}

/// With `KEYSTEAD_BLESS` set, this writes the page's table instead.
#[test]
fn the_page_of_settings_matches_the_binary() {
    let template = Process::spawn(command(HOMESERVER).arg("--print-config")).wait().ok();
    let mut table = "| Setting | Default | Meaning |\n|---|---|---|\n".to_owned();
    for block in template.trim_end().split("\n\n").skip(1) {
        let (comments, setting) = block.rsplit_once("\n# ").unwrap();
        let (name, default) = setting.split_once(" = ").unwrap();
        let (meaning, variable) = comments.rsplit_once("\n## Variable: ").unwrap();
        assert_eq!(variable, format!("KEYSTEAD_{}", name.to_uppercase().replace('-', "_")));
        let default = match default.trim_matches('"') {
            "" | "[]" => "none".to_owned(),
            value => format!("`{value}`"),
        };
        let meaning = meaning.replace("\n## ", ". ").replace("## ", "").replace('|', "\\|");
        table += &format!("| `{name}` | {default} | {meaning} |\n");
    }
    let path = concat!(env!("CARGO_MANIFEST_DIR"), "/../docs/configuration.md");
    let page = fs::read_to_string(path).unwrap();
    let (prose, listed) = page.split_at(page.find("| Setting |").unwrap());
    if std::env::var_os("KEYSTEAD_BLESS").is_some() {
        return fs::write(path, prose.to_owned() + &table).unwrap();
    }
    assert!(listed == table, "docs/configuration.md is out of date; run this test with KEYSTEAD_BLESS=1");
}

#[tokio::test]
async fn the_shipped_settings_file_starts_a_server() {
    let file = concat!(env!("CARGO_MANIFEST_DIR"), "/../deploy/keystead.toml");
    let server = Server::homeserver_with(&["--config", file, "--admin-listen", "127.0.0.1:0"]);
    server.process().line_with("https://keystead.example/inbox");
}
