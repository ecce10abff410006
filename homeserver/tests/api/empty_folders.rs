//! Folders that were made, on the native routes.

use keystead_protocol::api::{Entry, Page};
use serde_json::{Value, json};

use crate::{
    files::setup,
    folders::transfer,
    harness::{App, Server, User},
};

/// Lists `/priv/d/`, `limit` entries at a time.
async fn listed(app: &App, user: &User, query: &str, limit: usize) -> String {
    let (mut paths, mut cursor) = (Vec::new(), Some(String::new()));
    while let Some(after) = cursor {
        let call = app.get(&format!("{}?{query}", user.at("/priv/d/"))).header("accept", "application/json");
        let page: Page<Entry> = call.query("limit", limit).query("cursor", after).read().await;
        paths.extend(page.items.iter().map(|entry| entry.path.as_str().replace("/priv/", "")));
        cursor = page.next;
    }
    paths.join(" ")
}

#[tokio::test]
async fn a_made_folder_is_listed_only_on_request_and_makes_no_event() {
    let (_server, user, app) = setup().await;
    for folder in ["d/", "d/a/", "d/b/x/", "d/b/y/", "d/z/", "d/z/"] {
        app.call("MKCOL", &user.at(&format!("/priv/{folder}"))).expect(201).await;
    }
    app.get(&user.at("/priv/d/")).refused(404, "not_found").await;
    let files = ["/priv/d/a.txt", "/priv/d/a/1", "/priv/d/c/2"];
    for file in files {
        app.put(&user.at(file), "").expect(201).await;
    }
    for (query, expected) in [
        ("", "d/a.txt d/a/1 d/c/2"),
        ("shallow", "d/a.txt d/a/ d/c/"),
        ("folders", "d/ d/a.txt d/a/ d/a/1 d/b/x/ d/b/y/ d/c/2 d/z/"),
        ("folders&shallow", "d/a.txt d/a/ d/b/ d/c/ d/z/"),
    ] {
        let backwards = expected.rsplit(' ').collect::<Vec<&str>>().join(" ");
        for limit in [1, 2, 3, 100] {
            assert_eq!(listed(&app, &user, query, limit).await, expected, "{query}");
            assert_eq!(listed(&app, &user, &format!("{query}&reverse"), limit).await, backwards, "{query}");
        }
    }
    assert_eq!(app.column(&user.log(""), "path").await, files);
}

#[tokio::test]
async fn a_made_folder_costs_quota_keeps_its_name_and_follows_copies_and_moves() {
    let server = Server::with(|config| config.limits.quota = 4 * 256).await;
    let user = server.user().await;
    let app = user.manager().await;
    let (make, used) = (
        |path: &str| app.call("MKCOL", &user.at(path)),
        async || app.get("/v1/account").read::<Value>().await["used_bytes"].as_u64().unwrap() / 256,
    );
    make("/priv/a/empty/").expect(201).await;
    make("/priv/").expect(201).await;
    app.put(&user.at("/priv/file"), "").expect(201).await;
    for call in [app.put(&user.at("/priv/a"), ""), make("/priv/file/"), make("/priv/file/below/")] {
        call.refused(409, "path_conflict").await;
    }
    transfer(&app, "copy", &user, "/priv/a/empty/", "/priv/file/", true).refused(409, "path_conflict").await;
    make("/priv/no-slash").refused(400, "malformed").await;
    make("/priv/b/").body("<x/>").refused(415, "malformed").await;

    transfer(&app, "copy", &user, "/priv/a/", "/priv/b/", false).expect(200).await;
    transfer(&app, "move", &user, "/priv/b/", "/priv/d/", false).expect(200).await;
    make("/priv/d/").expect(201).await;
    assert_eq!((listed(&app, &user, "folders", 9).await.as_str(), used().await), ("d/ d/empty/", 4));
    make("/priv/one-too-many/").refused(507, "quota_exceeded").await;

    app.delete(&user.at("/priv/d/")).query("when_empty", true).expect(204).await;
    assert_eq!(listed(&app, &user, "folders", 9).await, "d/empty/");
    let deleted: Value = app.delete(&user.at("/priv/")).query("recursive", true).read().await;
    assert_eq!((deleted, used().await), (json!({ "files": 1, "folders": 2 }), 0));
}
