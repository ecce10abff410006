//! The time that an author gives a file, beside the server's own.

use serde_json::{Value, json};

use crate::harness::{Server, noise};

#[tokio::test]
async fn an_authors_time_survives_copies_and_moves_and_decides_nothing() {
    let server = Server::start().await;
    let user = server.user().await;
    let app = user.app("/:rw").await;
    for (name, body) in [("small", noise(10)), ("large", noise(100_000))] {
        let put = app.put(&user.at(&format!("/priv/a/{name}")), body).header("x-oc-mtime", "1000.75");
        assert_eq!(put.expect(201).await.header("x-oc-mtime"), "accepted");
    }
    app.put(&user.at("/priv/a/undated"), "x").expect(201).await;
    for (route, from, to) in [("/v1/copy", "/priv/a/", "/priv/b/"), ("/v1/move", "/priv/b/", "/priv/c/")] {
        app.post(route, json!({ "owner": user.key, "from": from, "to": to })).expect(200).await;
    }
    let listing: Value = app.get(&user.at("/priv/c/")).header("accept", "application/json").read().await;
    let column =
        |name: &str| Value::from_iter(listing["items"].as_array().unwrap().iter().map(|it| it[name].clone()));
    assert_eq!(column("mtime"), json!([1000, 1000, null]));
    assert_eq!(column("modified_at"), json!(vec![server.now(); 3]));

    let file = user.at("/priv/c/small");
    let read = app.get(&file).header("if-modified-since", "Sun, 06 Nov 1994 08:49:37 GMT").expect(200).await;
    assert_eq!(read.header("x-oc-mtime"), "1000");
    app.put(&file, "new").expect(201).await;
    assert!(!app.get(&file).expect(200).await.headers.contains_key("x-oc-mtime"));
}

#[tokio::test]
async fn a_time_that_cannot_be_read_stores_nothing() {
    let server = Server::start().await;
    let user = server.user().await;
    let (app, file) = (user.app("/:rw").await, user.at("/pub/a"));
    for time in ["", "-1", "+1", "1e9", "1.", ".5", "yesterday", "253402300800", "1, 2"] {
        app.put(&file, "x").header("x-oc-mtime", time).refused(400, "malformed").await;
    }
    app.put(&file, "x").header("x-oc-mtime", "1").header("x-oc-mtime", "2").refused(400, "malformed").await;
    app.get(&file).expect(404).await;
}
