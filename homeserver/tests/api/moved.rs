//! An account that its owner has closed after moving away.

use serde_json::{Value, json};

use crate::harness::{App, Server};

const NEW_HOME: &str = "https://new.example";

fn update(manager: &App, change: Value) -> crate::wire::Call {
    manager.call("PATCH", "/v1/account").json(change)
}

#[tokio::test]
async fn a_closed_account_tells_writers_and_new_apps_where_it_went_until_it_is_reopened() {
    let server = Server::start().await;
    let user = server.user().await;
    let (app, manager, file) = (user.app("/:rw").await, user.manager().await, user.at("/priv/a"));
    app.put(&file, "kept").expect(201).await;
    let mut upload = app.begin_upload(&user.at("/priv/large"), 1 << 20).await;

    let account: Value = update(&manager, json!({ "moved_to": NEW_HOME })).read().await;
    assert_eq!(account["moved_to"], NEW_HOME);
    assert_eq!(upload.status().await, 403);
    let transfer = json!({ "owner": user.key, "from": "/priv/a", "to": "/priv/b" });
    for call in [
        app.put(&file, "lost"),
        app.delete(&file),
        app.delete(&user.at("/priv/")).query("recursive", true),
        app.post("/v1/copy", &transfer),
        app.post("/v1/move", &transfer),
        app.call("LOCK", &file),
        user.approve("/:r").exchange(),
        user.device("/:rw", true).approve_with("", |token| token.manage = true).exchange(),
    ] {
        assert_eq!(call.refused(403, "account_moved").await["moved_to"], NEW_HOME);
    }
    assert_eq!(app.get(&file).expect(200).await.text(), "kept");

    update(&user.manager().await, json!({ "reopen": true })).expect(200).await;
    app.put(&file, "back").expect(201).await;
}

#[tokio::test]
async fn only_the_root_key_closes_or_reopens_an_account() {
    let server = Server::start().await;
    let user = server.user().await;
    let (root, device) = (user.manager().await, user.device("/:rw", true).manager().await);
    update(&device, json!({ "moved_to": NEW_HOME })).refused(403, "root_only").await;
    update(&user.app("/:rw").await, json!({ "moved_to": NEW_HOME })).refused(403, "not_manager").await;
    update(&root, json!({ "moved_to": "javascript:alert(1)" })).refused(400, "malformed").await;
    update(&root, json!({ "moved_to": NEW_HOME, "reopen": true })).refused(400, "malformed").await;
    update(&root, json!({ "moved_to": NEW_HOME })).expect(200).await;
    update(&device, json!({ "reopen": true })).refused(403, "root_only").await;
    let account: Value = update(&device, json!({ "refuse_v0_tokens": true })).read().await;
    assert_eq!(account["moved_to"], NEW_HOME);
}
