//! What the operator sets for one account binds, whoever asks.

use keystead_test_support::wire::outcome;
use keystead_tests::Server;
use serde_json::json;

use crate::support::{Admin, body, name, resident};

#[tokio::test]
async fn writable_paths_stop_every_kind_of_change_outside_them() {
    let server = Server::homeserver();
    let (admin, ada) = (Admin::of(server.data_dir()), resident(&server.url()).await);
    let allowed = json!({ "allowed_write_paths": ["/pub/a/"] });
    body(admin.call("PATCH", &format!("/users/{}/quota", name(&ada))).json(&allowed)).await;
    let transfer = |route| {
        ada.call("POST", route)
            .json(&json!({ "owner": name(&ada), "from": "/pub/small", "to": "/pub/a/small" }))
    };
    for request in [
        ada.file("DELETE", "/pub/small"),
        ada.file("DELETE", "/pub/?recursive=true"),
        ada.file("LOCK", "/pub/small"),
        transfer("/v1/move"),
    ] {
        assert_eq!(outcome(request).await, "outside_storage");
    }
    body(transfer("/v1/copy")).await;
    body(ada.file("DELETE", "/pub/a/?recursive=true")).await;
    assert_eq!(body(ada.file("GET", "/pub/small")).await, "a small file");
}

#[tokio::test]
async fn an_accounts_read_rate_binds_strangers_without_using_up_the_owners() {
    let server =
        Server::homeserver_with(&["--rate-limits", "on", "--public-url", "https://home.example:8443"]);
    let (admin, ada) = (Admin::of(server.data_dir()), resident(&server.url()).await);
    body(ada.file("PUT", "/pub/a").body(vec![0; 1024])).await;
    body(admin.call("PATCH", &format!("/users/{}/quota", name(&ada))).json(&json!({ "rate_read": "1kb/h" })))
        .await;
    let anonymous = || ada.anonymous("GET", &format!("/storage/{}/pub/a", name(&ada)));
    for (request, due) in [
        (anonymous(), "ok"),
        (anonymous(), "rate_limited"),
        (ada.file("GET", "/pub/a"), "ok"),
        (ada.file("GET", "/pub/a"), "rate_limited"),
    ] {
        assert_eq!(outcome(request).await, due);
    }
    assert_eq!(admin.json("/info").await["pkarr_icann_domain"], "home.example:8443");
}
