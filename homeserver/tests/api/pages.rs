//! What a browser's tab gets, and the host that serves the authenticator.

use std::{fs, time::Duration};

use keystead_homeserver::{Config, Homeserver};
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::{
    harness::{App, Server},
    wire::{Answer, Call},
};

const ACCEPT: &str = "text/html,application/xhtml+xml,application/xml;q=0.9,*/*;q=0.8";
const AUTHENTICATOR: &str = "https://auth.example";

fn navigate(server: &Server, target: &str) -> Call {
    server.get(target).header("accept", ACCEPT).header("sec-fetch-mode", "navigate")
}

/// The HTML of a reply that must be one of our pages.
fn page(answer: &Answer) -> String {
    assert_eq!(answer.header("content-type"), "text/html; charset=utf-8");
    assert_eq!(
        (answer.header("referrer-policy"), answer.header("cache-control")),
        ("no-referrer", "no-store")
    );
    let policy = answer.header("content-security-policy");
    assert!(policy.starts_with("default-src 'none'") && policy.contains("frame-ancestors 'none'"));
    answer.text()
}

/// The target of the link with the words `label`, as a browser at `base` would resolve it.
fn follow(server: &Server, base: &str, html: &str, label: &str) -> String {
    let before = &html[..html.find(label).unwrap_or_else(|| panic!("no {label} in {html}"))];
    let href = before.rsplit("href=\"").next().unwrap().split('"').next().unwrap().replace("&amp;", "&");
    let url = server.url.as_url().join(base).unwrap().join(&href).unwrap();
    url.as_str().strip_prefix(server.url.as_str()).unwrap_or(url.as_str()).to_owned()
}

async fn share(manager: &App, terms: Value) -> String {
    manager.post("/v1/shares", terms).read::<Value>().await["secret"].as_str().unwrap().to_owned()
}

#[tokio::test]
async fn a_shared_folder_is_a_page_whose_links_lead_to_its_files_and_no_further() {
    let server = Server::start().await;
    let user = server.user().await;
    let manager = user.manager().await;
    for name in ["a 50% ?#.txt", "b.txt", "sub/c.txt"] {
        let put = manager.put(&user.at(&format!("/priv/team/{name}")), vec![b'x'; 1536]);
        put.header("x-oc-mtime", "86400").expect(201).await;
    }
    let secret = share(&manager, json!({ "path": "/priv/team/", "kind": "read" })).await;
    let first = format!("{}?limit=2&share={secret}", user.at("/priv/team/"));
    let html = page(&navigate(&server, &first).expect(200).await);
    assert!(html.contains("1.5 KiB") && html.contains(">1970-01-02<") && !html.contains("Up one"), "{html}");
    let file = navigate(&server, &follow(&server, &first, &html, "a 50% ?#.txt")).expect(200).await;
    assert_eq!(file.body, vec![b'x'; 1536]);
    assert!(file.header("content-security-policy").starts_with("sandbox"));

    let second = follow(&server, &first, &html, "Next page");
    let html = page(&navigate(&server, &second).expect(200).await);
    assert!(!html.contains("b.txt") && !html.contains("Next page"), "{html}");
    let below = follow(&server, &second, &html, "<bdi>sub");
    let html = page(&navigate(&server, &below).expect(200).await);
    assert!(html.contains("c.txt"));
    assert_eq!(follow(&server, &below, &html, "Up one"), first.replace("limit=2&", ""));
}

#[tokio::test]
async fn names_stay_text_on_a_page() {
    let server = Server::start().await;
    let user = server.user().await;
    let folder = "/pub/<img src=x onerror=\"a()\">/";
    let app = user.app("/:rw").await;
    for name in ["<script>a()", "javascript:a()", "photo\u{202e}gpj.exe"] {
        app.put(&user.at(&format!("{folder}{name}")), "x").expect(201).await;
    }
    let html = page(&navigate(&server, &user.at(folder)).expect(200).await);
    assert!(
        !["<script", "<img", "href=\"javascript", "\u{202e}"].iter().any(|live| html.contains(live)),
        "{html}"
    );
    assert!(html.contains("&lt;script&gt;a()") && html.contains(r"photo\u{202e}gpj.exe"), "{html}");
    let html = page(&navigate(&server, &format!("{}?limit=<b>", user.at("/pub/"))).expect(400).await);
    assert!(!html.contains("<b>"));
}

#[tokio::test]
async fn scripts_get_what_they_ask_for_even_if_they_accept_html() {
    let server = Server::start().await;
    let user = server.user().await;
    user.app("/:rw").await.put(&user.at("/pub/a"), "x").expect(201).await;
    let (folder, lines) = (user.at("/pub/"), format!("pubky://{}/pub/a", user.key));
    for script in [
        server.get(&folder),
        server.get(&folder).header("accept", "text/html, image/gif, image/jpeg, */*; q=.2"),
        server.get(&folder).header("accept", ACCEPT).header("sec-fetch-mode", "cors"),
    ] {
        assert_eq!(script.expect(200).await.text(), lines);
    }
    server.get(&user.at("/pub/none")).header("accept", "text/html").refused(404, "not_found").await;
    // Over plain HTTP, a browser does not say that it navigates.
    page(&server.get(&folder).header("accept", ACCEPT).expect(200).await);
}

#[tokio::test]
async fn a_join_link_explains_itself_and_an_ended_link_or_missing_file_gets_a_sentence() {
    let server = Server::with(|config| config.authenticator_url = AUTHENTICATOR.parse().ok()).await;
    let (user, other) = (server.user().await, server.user().await);
    let manager = user.manager().await;
    manager.put(&user.at("/priv/team/plan"), "x").expect(201).await;
    let terms = |kind: &str| json!({ "path": "/priv/team/", "kind": kind, "role": "writer", "lifetime": 60 });
    let link = |secret: &str| format!("{}?share={secret}", user.at("/priv/team/"));
    let (joining, both) = (share(&manager, terms("join")).await, share(&manager, terms("both")).await);
    for (secret, lists_files) in [(&joining, false), (&both, true)] {
        let html = page(&navigate(&server, &link(secret)).expect(200).await);
        assert!(html.contains("change and delete") && html.contains("keystead share join"), "{html}");
        assert_eq!(html.contains(">plan<"), lists_files);
        let onward = follow(&server, "/", &html, "Join in the authenticator");
        let fragment = onward.strip_prefix("https://auth.example/#").unwrap();
        let (name, value) = form_urlencoded::parse(fragment.as_bytes()).next().unwrap();
        assert_eq!((&*name, &*value), ("link", &*format!("{}{}", server.url, link(secret))));
    }
    for (target, status, sentence) in [
        (user.at("/pub/none"), 404, "There is no such file"),
        ("/nowhere".to_owned(), 404, "There is no such file"),
        (user.at("/priv/team/"), 401, "This is private"),
        (format!("{}?share={both}", user.at("/priv/")), 403, "does not open that"),
        (format!("{}?share={joining}", other.at("/priv/team/")), 401, "This link does not work"),
    ] {
        assert!(page(&navigate(&server, &target).expect(status).await).contains(sentence), "{target}");
    }
    server.clock.advance(Duration::from_secs(60));
    assert!(page(&navigate(&server, &link(&joining)).expect(401).await).contains("This link does not work"));
}

fn build() -> TempDir {
    let folder = tempfile::tempdir().unwrap();
    fs::create_dir(folder.path().join("assets")).unwrap();
    for (name, content) in [("index.html", "the page"), ("assets/app.js", "the code"), (".env", "hidden")] {
        fs::write(folder.path().join(name), content).unwrap();
    }
    folder
}

#[tokio::test]
async fn the_authenticators_host_serves_its_files_and_nothing_else() {
    let build = build();
    let server = Server::with(|config| {
        (config.authenticator_url, config.authenticator_dir) =
            (AUTHENTICATOR.parse().ok(), Some(build.path().into()))
    })
    .await;
    let user = server.user().await;
    let app = user.app("/:rw").await;
    app.put(&user.at("/pub/a.js"), "a user's code").expect(201).await;
    assert_eq!(server.get("/info").read::<Value>().await["authenticator"], AUTHENTICATOR);
    let link = format!("https://auth.example/#signup={}%3A", server.url.as_url().scheme());
    assert!(page(&navigate(&server, "/").expect(200).await).contains(&link));
    server.get("/assets/app.js").expect(404).await;

    for host in ["auth.example", "AUTH.example.:8443"] {
        let site = server.always_header("host", host);
        let index = site.get("/").expect(200).await;
        assert_eq!((index.text(), index.header("content-type")), ("the page".to_owned(), "text/html"));
        assert_eq!(index.header("content-security-policy"), "frame-ancestors 'none'");
        site.get("/").header("if-none-match", index.header("etag")).expect(304).await;
        assert_eq!(site.get("/assets/app.js").expect(200).await.header("content-type"), "text/javascript");
        let by_name = format!("/pub/a.js?pubky-host={}", user.key);
        for target in [&user.at("/pub/a.js"), &by_name, "/info", "/inbox/a", "/.env"] {
            site.get(target).refused(404, "not_found").await;
        }
        site.put("/inbox/a", "x").refused(405, "method_not_allowed").await;
    }
}

#[tokio::test]
async fn an_authenticator_that_would_share_an_origin_or_is_no_build_stops_the_start() {
    let (build, data) = (build(), tempfile::tempdir().unwrap());
    for (url, folder, fault) in [
        (Some("https://home.example"), None, "host name of its own"),
        (Some("https://home.example:8443"), Some(build.path()), "host name of its own"),
        (None, Some(build.path()), "also needs --authenticator-url"),
        (Some(AUTHENTICATOR), Some(data.path()), "no index.html"),
    ] {
        let mut config = Config::new(data.path());
        config.listen.set_port(0);
        config.public_url = "https://home.example".parse().ok();
        (config.authenticator_url, config.authenticator_dir) =
            (url.map(|url| url.parse().unwrap()), folder.map(Into::into));
        let refusal = Homeserver::start(config).await.unwrap_err().to_string();
        assert!(refusal.contains(fault), "{refusal}");
    }
}
