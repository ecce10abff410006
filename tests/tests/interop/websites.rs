//! Users' websites, and what keeps them apart from the API.

use keystead_tests::{Process, command};

use crate::wire::{Wire, cookie, header, ok, status, text};

const SITE: [&str; 6] = [
    "/pub/website/_/index.html",
    "/pub/website/_/docs/index.html",
    "/pub/website/_/404.html",
    "/pub/website/blog/index.html",
    "/pub/website/_pubky/index.html",
    "/priv/diary",
];

#[tokio::test]
async fn a_site_is_served_at_its_own_host() {
    let wire = Wire::start().await;
    let key = wire.user_with(&SITE).await.0.public_key().to_string();
    let get = |host: &str, path: &str| wire.request(&format!("GET {path}")).header("host", host);

    let home = ok(get(&key, "/")).await;
    let headers = ["content-type", "cache-control", "x-content-type-options", "content-security-policy"];
    assert_eq!(headers.map(|name| header(&home, name)), ["text/html", "no-cache", "nosniff", ""]);
    assert_eq!(status(get(&key, "/").header("if-none-match", header(&home, "etag"))).await, 304);
    assert_eq!(home.text().await.unwrap(), SITE[0]);
    assert_eq!(text(get(&key, "/docs/")).await, SITE[1]);
    assert_eq!(text(get(&format!("Blog.{key}:443"), "/")).await, SITE[3]);

    let moved = get(&key, "//docs?a=1").send().await.unwrap();
    assert_eq!((moved.status().as_u16(), header(&moved, "location")), (301, "/docs/?a=1"));
    let missing = get(&key, "/nothing").header("if-none-match", "*").send().await.unwrap();
    assert_eq!((missing.status().as_u16(), &*missing.text().await.unwrap()), (404, SITE[2]));
    assert_eq!(status(get(&format!("blog.{key}"), "/nothing")).await, 404);
    assert!(text(get(&key, "/info")).await.contains("\"websites\""));
}

#[tokio::test]
async fn no_page_runs_on_an_origin_that_gets_credentials() {
    let wire = Wire::start().await;
    let (user, _) = wire.user_with(&SITE).await;
    let key = user.public_key().to_string();
    for request in [
        wire.request("GET /").header("pubky-host", &key),
        wire.request(&format!("GET /?pubky-host={key}")),
        wire.request("GET /").header("host", format!("_pubky.{key}")),
        wire.request("GET /").header("host", format!("{key}.home.example")),
    ] {
        assert_eq!(text(request).await, "Pubky Homeserver");
    }
    for request in [
        wire.request(&format!("GET {}?pubky-host={key}", SITE[0])),
        wire.storage(&user, &format!("GET {}", SITE[0])).header("host", wire.server.public_key().to_string()),
    ] {
        assert!(header(&ok(request).await, "content-security-policy").starts_with("sandbox"));
    }
}

#[tokio::test]
async fn a_site_reaches_neither_private_files_nor_its_visitors_sessions() {
    let wire = Wire::start().await;
    let ((owner, bearer), (visitor, _)) =
        (wire.user_with(&SITE).await, wire.user_with(&["/priv/diary"]).await);
    let host = owner.public_key().to_string();
    let escape = wire.request("GET /%2e%2e%2f%2e%2e%2f%2e%2e%2fpriv/diary").header("host", &host);
    assert_eq!(status(escape.bearer_auth(bearer)).await, 400);

    let sign_in = wire.request("POST /session").header("origin", "https://notes.example");
    let jar = cookie(sign_in.body(wire.token(&visitor, "/:rw"))).await;
    let from_site = |line| wire.storage(&visitor, line).header("host", &host).header("cookie", &jar);
    assert_eq!(status(from_site("GET /priv/diary")).await, 401);
    for line in ["GET /priv/diary", "PUT /pub/a"] {
        assert_eq!(status(from_site(line).header("origin", format!("https://{host}"))).await, 401);
    }
}

#[tokio::test]
async fn a_disabled_account_has_no_site_and_takes_no_lock() {
    let wire = Wire::start().await;
    let (user, bearer) = wire.user_with(&SITE[..1]).await;
    let key = user.public_key().to_string();
    let mut disable = command("keystead-homeserver");
    disable.args(["users", "disable", &key, "--data-dir"]).arg(&wire.config.data_dir);
    Process::spawn(&mut disable).finished().await.ok();
    assert_eq!(status(wire.request("GET /").header("host", key)).await, 403);
    assert_eq!(status(wire.storage(&user, "LOCK /pub/a").bearer_auth(bearer)).await, 403);
}
