use serde_json::{Value, json};

use crate::{
    files::setup,
    harness::{App, User, noise},
    wire::Call,
};

async fn fill(app: &App, user: &User, paths: &[&str]) {
    for path in paths {
        app.put(&user.at(path), path.to_string()).expect(201).await;
    }
}

async fn lines(call: Call, user: &User) -> Vec<String> {
    call.expect(200)
        .await
        .text()
        .lines()
        .map(|line| line.strip_prefix(&format!("pubky://{}", user.key)).unwrap().to_owned())
        .collect()
}

pub(crate) fn transfer(
    app: &crate::wire::Http,
    verb: &str,
    owner: &User,
    from: &str,
    to: &str,
    overwrite: bool,
) -> Call {
    app.post(
        &format!("/v1/{verb}"),
        json!({ "owner": owner.key, "from": from, "to": to, "overwrite": overwrite }),
    )
}

#[tokio::test]
async fn listings_are_deep_shallow_reversed_and_paged() {
    let (server, user, app) = setup().await;
    fill(
        &app,
        &user,
        &["/pub/d/a.txt", "/pub/d/a/1", "/pub/d/a/2", "/pub/d/a0", "/pub/d/b/c/3", "/pub/d.txt", "/pub/d0/x"],
    )
    .await;
    let list = async |query: &str| {
        lines(server.get(&format!("{}?{query}", user.at("/pub/d/"))), &user)
            .await
            .join(" ")
            .replace("/pub/d/", "")
    };
    assert_eq!(list("").await, "a.txt a/1 a/2 a0 b/c/3");
    assert_eq!(list("reverse&limit=2").await, "b/c/3 a0");
    assert_eq!(list("shallow").await, "a.txt a/ a0 b/");
    assert_eq!(list("shallow=1&reverse=yes").await, "b/ a0 a/ a.txt");
    assert_eq!(list(&format!("cursor=pubky://{}/pub/d/a/1", user.key)).await, "a/2 a0 b/c/3");
    assert_eq!(list(&format!("shallow&cursor={}/pub/d/a/", user.key)).await, "a0 b/");
    assert_eq!(list("shallow&reverse&cursor=/pub/d/a/").await, "a.txt");
    assert_eq!(list("shallow&reverse&cursor=/pub/d/a/0").await, "a/ a.txt");
    assert_eq!(list("cursor=/pub/d/zz").await, "");
    assert_eq!(list("limit=0").await, "");
    assert_eq!(list("limit=junk&cursor=").await, "a.txt a/1 a/2 a0 b/c/3");
    for query in ["reverse=maybe", "cursor=junk", &format!("cursor={}/pub/d/", server.key)] {
        server.get(&format!("{}?{query}", user.at("/pub/d/"))).refused(400, "malformed").await;
    }
    server.get(&user.at("/pub/none/")).refused(404, "not_found").await;
    let empty: Value = server.get(&user.at("/pub/none/")).header("accept", "application/json").read().await;
    assert_eq!(empty, json!({ "items": [], "next": null }));
}

#[tokio::test]
async fn a_cursor_cannot_widen_a_listing_and_wildcards_are_plain_characters() {
    let (_server, user, app) = setup().await;
    fill(&app, &user, &["/priv/a/secret", "/priv/m_/1", "/priv/mx/secret", "/priv/%/2", "/priv/z/secret"])
        .await;
    let narrow = user.app("/priv/m_/:r,/priv/%/:r").await;
    for query in [
        "",
        "cursor=/",
        "cursor=/priv/a/",
        "shallow&cursor=/priv/a/b",
        "reverse&cursor=/pub/",
        "reverse&shallow&cursor=/priv/z/z",
    ] {
        assert_eq!(
            lines(narrow.get(&format!("{}?{query}", user.at("/priv/m_/"))), &user).await,
            ["/priv/m_/1"],
            "{query}"
        );
    }
    assert_eq!(lines(narrow.get(&user.at("/priv/%/")), &user).await, ["/priv/%/2"]);
    narrow.get(&user.at("/priv/")).refused(403, "missing_capability").await;
}

#[tokio::test]
async fn a_folder_is_deleted_only_on_request_and_only_within_itself() {
    let (_server, user, app) = setup().await;
    fill(&app, &user, &["/pub/a/1", "/pub/a/b/2", "/pub/a.txt"]).await;
    app.delete(&user.at("/pub/a/")).refused(400, "malformed").await;
    assert_eq!(
        app.delete(&user.at("/pub/a/")).query("recursive", true).read::<Value>().await,
        json!({ "files": 2 })
    );
    assert_eq!(lines(app.get(&user.at("/pub/")), &user).await, ["/pub/a.txt"]);
}

#[tokio::test]
async fn copies_share_a_body_until_the_last_is_gone() {
    let (server, user, app) = setup().await;
    let (small, large) = (noise(10), noise(100_000));
    app.put(&user.at("/priv/a/small"), small.clone()).expect(201).await;
    app.put(&user.at("/priv/a/sub/large"), large.clone()).expect(201).await;
    assert_eq!(
        transfer(&app, "copy", &user, "/priv/a/", "/priv/b/", false).read::<Value>().await["files"],
        2
    );
    transfer(&app, "move", &user, "/priv/b/", "/pub/c/", false).expect(200).await;
    transfer(&app, "copy", &user, "/priv/a/", "/pub/c/", true).expect(200).await;
    app.get(&user.at("/priv/b/")).refused(404, "not_found").await;
    app.delete(&user.at("/priv/a/")).query("recursive", true).expect(200).await;
    assert!(server.get(&user.at("/pub/c/small")).expect(200).await.body == small);
    assert!(server.get(&user.at("/pub/c/sub/large")).expect(200).await.body == large);
    app.delete(&user.at("/pub/c/sub/large")).expect(204).await;
    server.expect_blobs(0).await;
}

#[tokio::test]
async fn a_refused_transfer_changes_nothing() {
    let (_server, user, app) = setup().await;
    let files = ["/priv/a/1", "/priv/a/2", "/priv/b/2", "/priv/c/2/deep"];
    fill(&app, &user, &files).await;
    let long = format!("/priv/{}/", ["x".repeat(240).as_str(); 4].join("/"));
    for (from, to, status, code) in [
        ("/priv/a/", "/priv/b/", 409, "destination_exists"),
        ("/priv/a/", "/priv/c/", 409, "path_conflict"),
        ("/priv/a/", "/priv/a/sub/", 400, "malformed"),
        ("/priv/a/1", "/priv/a/1", 400, "malformed"),
        ("/priv/a/", "/priv/file", 400, "malformed"),
        ("/priv/c/", &long, 400, "malformed"),
        ("/priv/none/", "/priv/d/", 404, "not_found"),
        ("/priv/a/", "/elsewhere/", 403, "outside_storage"),
    ] {
        transfer(&app, "move", &user, from, to, false).refused(status, code).await;
    }
    let narrow = user.app("/priv/a/:r,/priv/b/:w,/pub/:rw").await;
    for (verb, from, to, needed) in [
        ("move", "/priv/a/", "/pub/x/", "/priv/a/:w"),
        ("move", "/priv/b/", "/pub/x/", "/priv/b/:r"),
        ("copy", "/priv/a/", "/priv/d/", "/priv/d/:w"),
    ] {
        assert_eq!(
            transfer(&narrow, verb, &user, from, to, false).refused(403, "missing_capability").await["needed"],
            needed
        );
    }
    assert_eq!(lines(app.get(&user.at("/priv/")), &user).await, files);
    assert_eq!(app.column(&user.log(""), "path").await, files);
}

#[tokio::test]
async fn a_huge_folder_is_too_much_to_copy_but_can_be_deleted() {
    let (_server, user, app) = setup().await;
    fill(&app, &user, &["/pub/big/0/a"]).await;
    for round in 0..14 {
        transfer(&app, "copy", &user, "/pub/big/", "/pub/spare/", false).expect(200).await;
        transfer(&app, "move", &user, "/pub/spare/", &format!("/pub/big/r{round}/"), false).expect(200).await;
    }
    transfer(&app, "copy", &user, "/pub/big/", "/pub/spare/", false).refused(400, "too_many_files").await;
    assert_eq!(lines(app.get(&user.at("/pub/big/")), &user).await.len(), 100);
    assert_eq!(lines(app.get(&user.at("/pub/big/")).query("limit", 5_000), &user).await.len(), 1_000);
    assert_eq!(
        app.delete(&user.at("/pub/")).query("recursive", true).read::<Value>().await["files"],
        1 << 14
    );
}
