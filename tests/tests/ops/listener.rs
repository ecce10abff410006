//! The admin listener: who gets in, Pubky's routes, and metrics.

use std::fs;

use axum::{Router, http::HeaderMap};
use keystead_tests::{Process, Server, command, on_postgres};
use serde_json::{Value, json};

use crate::{
    person::{Person, outcome},
    support::{Admin, HOMESERVER, body, copy_folder, mode, name, resident, run, run_json, status},
};

#[tokio::test]
async fn it_needs_the_secret_which_outlasts_a_restart_and_is_on_loopback_only() {
    let mut server = Server::homeserver();
    let admin = Admin::of(server.data_dir());
    assert_eq!(mode(&server.data_dir().join("admin.json")), 0o600);
    for target in ["/info", "/users", "/generate_signup_token", "/events-stream", "/v1/backup", "/v1/usage"] {
        assert_eq!(status(admin.anonymous("GET", target)).await, 401);
        for wrong in ["", "admin", &admin.secret[1..]] {
            assert_eq!(status(admin.anonymous("GET", target).header("X-Admin-Password", wrong)).await, 401);
        }
        assert_eq!(status(admin.call("GET", target)).await, 200);
    }
    assert_eq!(status(admin.anonymous("GET", "/")).await, 200);
    let from_a_page =
        admin.anonymous("GET", "/metrics").header("origin", "https://a.example").send().await.unwrap();
    assert!(!from_a_page.headers().contains_key("access-control-allow-origin"));
    let public =
        crate::person::http().get(server.url() + "/v1/backup").header("X-Admin-Password", &admin.secret);
    assert_ne!(status(public).await, 200);

    server.restart();
    assert_eq!(Admin::of(server.data_dir()).secret, admin.secret);
    let flags = ["--admin-listen", "0.0.0.0:0", "--print-config"];
    assert!(
        Process::spawn(command(HOMESERVER).args(flags)).wait().failed().contains("only a loopback address")
    );
}

#[tokio::test]
async fn a_stale_address_never_gets_the_secret() {
    if on_postgres() {
        return;
    }
    let mut server = Server::homeserver();
    server.kill();
    let (folder, admin) = (server.data_dir(), Admin::of(server.data_dir()));
    let (sender, mut requests) = tokio::sync::mpsc::unbounded_channel();
    let stranger = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let file = json!({ "format": 1, "address": stranger.local_addr().unwrap(), "secret": admin.secret });
    fs::write(folder.join("admin.json"), file.to_string()).unwrap();
    let record = async move |uri: axum::http::Uri, headers: HeaderMap| {
        sender.send(format!("{uri} {headers:?}")).unwrap()
    };
    tokio::spawn(axum::serve(stranger, Router::new().fallback(record)).into_future());

    // As while another command runs: the folder is in use, but not by the server that the file names.
    let lock = fs::File::open(folder).unwrap();
    lock.lock().unwrap();
    let (finished, mut seen) = tokio::join!(run(folder, &["usage"]), async {
        let seen = vec![requests.recv().await.unwrap(), requests.recv().await.unwrap()];
        drop(lock);
        seen
    });
    assert!(finished.ok().starts_with("users"));
    seen.extend(std::iter::from_fn(|| requests.try_recv().ok()));
    assert!(seen.iter().all(|request| request.starts_with("/v1/hello?") && !request.contains(&admin.secret)));
}

#[tokio::test]
async fn a_copy_of_a_folder_does_not_lead_to_the_original_server() {
    let server = Server::homeserver();
    assert_eq!(run(server.data_dir(), &["health"]).await.ok(), "ok\n");
    let copy = copy_folder(server.data_dir());
    assert!(run(copy.path(), &["health"]).await.failed().contains("another program listens"));
    assert_eq!(run_json(server.data_dir(), &["usage"]).await["invites"], 0);
}

#[tokio::test]
async fn pubky_tools_can_hand_out_codes_and_manage_users() {
    let server = Server::homeserver_with(&["--signup", "invite"]);
    server.process().line_with("--invite");
    let (admin, url) = (Admin::of(server.data_dir()), server.url());
    let quota = json!({ "storage_quota_mb": 5, "rate_read": "200mb/m", "allowed_write_paths": ["/pub/a/"] });
    let limited = body(admin.call("POST", "/generate_signup_token").json(&quota)).await;
    let plain = body(admin.call("GET", "/generate_signup_token")).await;
    let ada = Person::sign_up(&url, Some(&limited)).await.unwrap();
    let user = name(&ada);

    let used = admin.json("/signup_tokens?state=used").await["items"][0].clone();
    assert_eq!([&used["token"], &used["used_by"], &used["quota"]], [&json!(limited), &json!(user), &quota]);
    let unused = admin.json("/signup_tokens?state=unused").await;
    assert_eq!((unused["items"].as_array().unwrap().len(), &unused["items"][0]["token"]), (1, &json!(plain)));
    let first = admin.json("/signup_tokens?limit=1").await;
    let second = admin
        .json(&format!("/signup_tokens?limit=1&cursor={}", first["next_cursor"].as_str().unwrap()))
        .await;
    assert!(second["items"][0]["token"] != first["items"][0]["token"] && second["next_cursor"].is_null());

    assert_eq!(outcome(ada.file("PUT", "/pub/b").body("b")).await, "outside_storage");
    let patch = |change: Value| admin.call("PATCH", &format!("/users/{user}/quota")).json(&change);
    assert_eq!(status(patch(json!({ "storage_quota_mb": 1, "rate_write": "fast" }))).await, 422);
    body(patch(json!({ "allowed_write_paths": null, "rate_read": null }))).await;
    let effective = json!({ "storage_quota_mb": 5, "rate_read": "unlimited", "rate_write": "unlimited" });
    let shown = admin.json(&format!("/users/{user}/quota")).await;
    assert_eq!(shown, json!({ "effective": effective, "overrides": { "storage_quota_mb": 5 } }));
    body(ada.file("PUT", "/pub/b").body("b")).await;

    let bob = name(&Person::sign_up(&url, Some(&plain)).await.unwrap());
    assert_eq!(body(admin.call("POST", &format!("/users/{bob}/disable"))).await, "Ok");
    assert_eq!(admin.json("/users?state=disabled").await["items"][0]["pubky"], bob);
    let fullest = "/users?sort_by=used_bytes&reverse=true&limit=1";
    let first = admin.json(fullest).await;
    let second = admin.json(&format!("{fullest}&cursor={}", first["next_cursor"].as_str().unwrap())).await;
    assert_eq!([&first["items"][0]["pubky"], &second["items"][0]["pubky"]], [&user, &bob]);
    assert!(second["next_cursor"].is_null());
    for bad in ["/users?state=x", "/users?cursor=x", "/users/x", "/events-stream?live=true&reverse=true"] {
        assert_eq!(status(admin.call("GET", bad)).await, 400, "{bad}");
    }

    assert_eq!(admin.json(&format!("/users/{user}")).await["used_bytes"], 257);
    assert_eq!(status(admin.call("DELETE", &format!("/webdav/{user}/pub/b"))).await, 204);
    assert_eq!(outcome(ada.file("GET", "/pub/b")).await, "not_found");
    let info = admin.json("/info").await;
    assert_eq!([&info["num_users"], &info["num_disabled_users"], &info["num_signup_codes"]], [2, 1, 3]);
}

#[tokio::test]
async fn the_admin_stream_has_everyones_events_in_order_and_metrics_count_them() {
    let server = Server::homeserver();
    let (admin, ada, bob) =
        (Admin::of(server.data_dir()), resident(&server.url()).await, resident(&server.url()).await);
    let cursors = async |query: &str| -> Vec<String> {
        let events = body(admin.call("GET", &format!("/events-stream?{query}"))).await;
        events.lines().filter_map(|line| Some(line.strip_prefix("data: cursor: ")?.to_owned())).collect()
    };
    assert_eq!(cursors("").await, ["1", "2", "3", "4"]);
    assert_eq!(cursors("reverse=true&cursor=4&limit=2").await, ["3", "2"]);
    assert_eq!(cursors(&format!("user={}", name(&bob))).await, ["3", "4"]);
    assert_eq!(cursors("path=/priv/").await, ["2", "4"]);

    let live = admin.call("GET", "/events-stream?live=true&cursor=4&limit=1").send().await.unwrap();
    assert_eq!(admin.metric("keystead_event_streams").await, 1);
    body(ada.file("DELETE", "/priv/large")).await;
    assert!(
        live.text()
            .await
            .unwrap()
            .contains(&format!("event: DEL\ndata: pubky://{}/priv/large\n", name(&ada)))
    );
    for (metric, value) in [("healthy", 1), ("users", 2), ("files", 3), ("relay_inboxes", 0)] {
        assert_eq!(admin.metric(&format!("keystead_{metric}")).await, value, "{metric}");
    }
    assert!(admin.metric("keystead_http_requests_total").await > 10);
}
