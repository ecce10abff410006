//! Who gets in, and what they see.

use futures_util::{StreamExt, stream};

use super::{Drive, as_password, texts};
use crate::harness::{Server, noise};

#[tokio::test]
async fn a_token_walks_down_from_the_root_and_sees_only_the_way_to_its_folder() {
    let files = ["/priv/a/secret", "/priv/a/notes-old/x", "/priv/b/x", "/priv/one", "/pub/other/x"];
    let (_server, all) = Drive::with(&files).await;
    assert_eq!(all.list("/").await, ["/", "/priv/", "/pub/"]);
    let notes = Drive::new(&all.user, "/priv/a/notes/:rw").await;
    assert_eq!(notes.list("/").await, ["/", "/priv/"]);
    assert_eq!(notes.list("/priv").await, ["/priv/", "/priv/a/"]);
    assert_eq!(notes.list("/priv/a/").await, ["/priv/a/", "/priv/a/notes/"]);
    assert_eq!(notes.list("/priv/a/notes").await, ["/priv/a/notes/"]);
    notes.call("PUT", "/priv/a/notes/new").expect(201).await;

    // What exists and what does not get the same answer.
    for path in ["/priv/a/secret", "/priv/a/none", "/priv/a/notes-old/", "/priv/b", "/priv/none/"] {
        for method in ["PROPFIND", "GET", "DELETE", "MKCOL", "PROPPATCH", "LOCK", "UNLOCK", "MOVE"] {
            notes.call(method, path).header("depth", "0").refused(403, "missing_capability").await;
        }
    }
    all.call("PROPPATCH", "/priv/a/").body(super::SET_TIME).expect(207).await;
    assert_eq!(notes.property("/priv/a/", "getlastmodified").await, None);
    notes.call("MKCOL", "/priv/a/").refused(405, "already_exists").await;
    for call in [notes.call("DELETE", "/priv/a/"), notes.relocate("COPY", "/priv/a/", "/priv/a/notes/all/")] {
        call.refused(403, "missing_capability").await;
    }

    let mixed = Drive::new(&all.user, "/pub/site/:rw,/priv/one:r,/priv/none:r,/priv/b:r,/priv/a/:w").await;
    assert_eq!(mixed.list("/pub/").await, ["/pub/", "/pub/site/"]);
    assert_eq!(mixed.list("/priv/").await, ["/priv/", "/priv/a/", "/priv/one"]);
    // An empty listing would tell a sync tool that all was deleted.
    mixed.find("/priv/a/", "1").refused(403, "missing_capability").await;
}

#[tokio::test]
async fn a_destination_is_checked_like_any_path_and_stays_in_the_account() {
    let (server, all) = Drive::with(&["/priv/in/a", "/priv/out/kept", "/priv/f/kept"]).await;
    let (drive, other) = (Drive::new(&all.user, "/priv/in/:rw,/priv/f:rw").await, server.user().await);
    let own = all.user.dav("/priv/in/");
    for (destination, status, code) in [
        (all.user.dav("/priv/out/a"), 403, "missing_capability"),
        (all.user.dav("/priv/in"), 403, "missing_capability"),
        (format!("{own}../out/a"), 403, "missing_capability"),
        (format!("{own}%2e%2e%2fout/a"), 403, "missing_capability"),
        (all.user.dav("/priv/f"), 409, "path_conflict"),
        (other.dav("/priv/in/b"), 403, "wrong_account"),
        (format!("{own}../../../{}/priv/in/b", other.key), 400, "malformed"),
        (format!("http://elsewhere.example{own}b"), 400, "malformed"),
        (format!("http://127.0.0.1:1{own}b"), 400, "malformed"),
        (all.user.at("/priv/in/b"), 400, "malformed"),
        (format!("{own}b#c"), 400, "malformed"),
        (format!("{own}b%00"), 400, "malformed"),
        (String::new(), 400, "malformed"),
    ] {
        drive.call("MOVE", "/priv/in/a").header("destination", &destination).refused(status, code).await;
    }
    drive.call("MOVE", "/priv/in/a").refused(400, "malformed").await;
    let (app, unescaped) = (all.user.app("/priv/in/:rw").await, format!("Destination: {own}é\r\n"));
    assert_eq!(app.begin("MOVE", &format!("{own}a"), &unescaped).await.status().await, 201);
    assert_eq!(
        [drive.read("/priv/in/é").await, all.read("/priv/f/kept").await],
        ["/priv/in/a", "/priv/f/kept"]
    );
}

#[tokio::test]
async fn a_password_counts_only_on_this_route_and_never_from_a_web_page() {
    let (server, drive) = Drive::with(&["/priv/a", "/pub/a"]).await;
    let (file, app) = (drive.user.dav("/priv/a"), drive.user.app("/priv/:r").await);
    for http in
        [(**server).clone(), as_password(&server, "guess"), server.always_header("authorization", "Basic !")]
    {
        let refusal = http.get(&drive.user.dav("/pub/a")).expect(401).await;
        assert_eq!(refusal.header("www-authenticate"), "Basic realm=\"Keystead\"");
    }
    drive.http.get(&drive.user.at("/priv/a")).refused(401, "unauthenticated").await;
    for (name, value) in
        [("origin", "https://evil.example"), ("origin", "null"), ("sec-fetch-site", "cross-site")]
    {
        let refusal = drive.http.get(&file).header(name, value).expect(401).await;
        assert_eq!(refusal.header("www-authenticate"), "Bearer");
        app.get(&file).header(name, value).expect(200).await;
    }
    let typed = drive.http.get(&file).header("sec-fetch-site", "none").expect(200).await;
    assert_eq!(typed.header("cross-origin-resource-policy"), "same-origin");
    assert!(typed.header("content-security-policy").starts_with("sandbox;"));
}

#[tokio::test]
async fn options_tells_a_client_from_a_preflight_and_a_website_keeps_its_own_dav() {
    let (server, drive) = Drive::with(&["/pub/website/_/dav/index.html"]).await;
    let (root, host) = (drive.user.dav("/"), drive.user.key.to_string());
    let options = server.call("OPTIONS", &root).expect(200).await;
    assert!(options.header("dav") == "1, 2" && options.header("allow").contains("PROPFIND"));
    let preflight =
        server.call("OPTIONS", &root).header("access-control-request-method", "MOVE").expect(200).await;
    assert_eq!([preflight.header("access-control-allow-methods"), preflight.header("dav")], ["MOVE", ""]);
    for path in ["/", "/v1/session", "/pub/a", &drive.user.at("/pub/a"), "/nowhere"] {
        server.call("OPTIONS", path).expect(200).await;
    }

    let page = drive.http.get("/dav/index.html").header("host", &host).expect(200).await;
    assert_eq!(page.text(), "/pub/website/_/dav/index.html");
    drive.call("GET", "/pub/website/_/dav/index.html").header("host", &host).refused(404, "not_found").await;
    drive.find("/", "1").header("host", &host).refused(405, "method_not_allowed").await;
}

#[tokio::test]
async fn below_a_proxys_path_urls_have_that_path() {
    let server =
        Server::with(|config| config.public_url = "https://home.example/keystead".parse().ok()).await;
    let drive = Drive::new(&server.user().await, "/:rw").await;
    let public = |path: &str| format!("/keystead{}", drive.user.dav(path));
    drive.call("PUT", "/priv/a").expect(201).await;
    let destination = format!("https://HOME.example:443{}", public("/priv/b"));
    drive.call("MOVE", "/priv/a").header("destination", &destination).expect(201).await;
    assert_eq!(
        texts(&drive.find("/priv/", "1").expect(207).await, "href"),
        [public("/priv/"), public("/priv/b")]
    );
}

#[tokio::test]
async fn quota_byte_rates_and_the_rate_of_listings_apply() {
    let server = Server::with(|config| {
        (config.limits.quota, config.limits.read_rate) = (2_000, "1000/1h".parse().ok());
        (config.limits.write_rate, config.limits.api_rate) =
            ("1000/1h".parse().ok(), "20/1h".parse().unwrap());
    })
    .await;
    let user = server.user().await;
    let drive = Drive::new(&user, "/priv/:rw").await;
    drive.call("PUT", "/priv/a").body(noise(900)).expect(201).await;
    drive.call("PUT", "/priv/a").body(noise(900)).refused(429, "rate_limited").await;
    drive.call("GET", "/priv/a").expect(200).await;
    drive.call("GET", "/priv/a").refused(429, "rate_limited").await;
    drive.find("/priv/", "1").refused(429, "rate_limited").await;
    let server = server.restart(|config| config.limits.read_rate = None).await;
    drive.relocate("COPY", "/priv/a", "/priv/b").refused(507, "quota_exceeded").await;
    drive.call("MKCOL", "/priv/c").expect(201).await;
    assert_eq!(drive.property("/", "quota-used-bytes").await.unwrap(), "1412");
    assert_eq!(drive.property("/priv/c", "quota-available-bytes").await.unwrap(), "588");

    let app = Drive { http: (*user.app("/:rw").await).clone(), user: user.clone(), id: String::new() };
    for other in [app, Drive::new(&user, "/:r").await] {
        assert_eq!(other.property("/priv/c/", "quota-used-bytes").await, None);
    }
    let manager = user.manager().await;
    let member = server.user().await;
    let terms = serde_json::json!({ "member": member.key, "path": "/priv/c/", "role": "writer" });
    manager.post("/v1/members", terms).expect(204).await;
    let visit = member.visitor(&user, "/:rw").await.visit(&user, None).await;
    let guest = Drive { http: (*visit).clone(), user, id: String::new() };
    assert_eq!(guest.property("/priv/c/", "quota-used-bytes").await, None);

    let mut statuses = Vec::new();
    for _ in 0..20 {
        statuses.push(drive.find("/priv/", "1").send().await.status);
    }
    assert_eq!((statuses[0], statuses[19]), (207, 429));
}

#[tokio::test]
async fn a_long_listing_is_whole_or_breaks_off_when_its_token_is_revoked() {
    const ENTRIES: usize = 2_600;
    let server = Server::with(|config| config.edge.rate_limits = keystead_edge::Switch::Off).await;
    let drive = Drive::new(&server.user().await, "/:rw").await;
    let make = |number: usize| {
        let method = if number.is_multiple_of(100) { "MKCOL" } else { "PUT" };
        drive.call(method, &format!("/priv/{number:04}{}", "&".repeat(250))).expect(201)
    };
    stream::iter(0..ENTRIES).map(make).buffer_unordered(100).count().await;
    let listed = drive.list("/priv/").await;
    assert!(listed.len() == ENTRIES + 1 && listed.is_sorted_by(|one, other| one < other));

    // With these the reply has 15 MB, which is more than the sockets between us hold.
    let unknown = format!("<{}/>", "x".repeat(3_900));
    let body = format!("<propfind xmlns='DAV:'><prop><displayname/>{unknown}</prop></propfind>");
    let begun = drive.find("/priv/", "1").body(body).open().await;
    drive.revoke().await;
    assert!(begun.status() == 207 && begun.bytes().await.is_err());
}

#[tokio::test]
async fn a_slowed_listing_breaks_off_when_its_token_is_revoked() {
    let server = Server::with(|config| config.limits.read_rate = "4KiB/1s".parse().ok()).await;
    let drive = Drive::new(&server.user().await, "/:rw").await;
    for number in 0..30 {
        drive.call("PUT", &format!("/priv/{number}")).expect(201).await;
    }
    let begun = drive.find("/priv/", "1").open().await;
    drive.revoke().await;
    assert!(begun.status() == 207 && begun.bytes().await.is_err());
}
