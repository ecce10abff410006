use axum::http::StatusCode;
use axum::response::IntoResponse;
use keystead_edge::{Problem, read_body};
use serde_json::json;
use tokio::io::AsyncReadExt;

use crate::support::{Client, Server, listen, routes};

#[tokio::test]
async fn a_problem_has_the_standard_members_and_hides_its_cause() {
    let problem = Problem::new(StatusCode::CONFLICT, "clash", "It \"clashes\".");
    let response = problem.with("at", 7).with("status", 200).retry_after(3).caused_by("disk").into_response();
    assert_eq!(response.headers()["content-type"], "application/problem+json");
    assert_eq!(response.headers()["cache-control"], "no-store");
    assert_eq!(response.headers()["retry-after"], "3");
    let body = read_body(response.into_body(), 1000).await.unwrap();
    assert_eq!(
        serde_json::from_slice::<serde_json::Value>(&body).unwrap(),
        json!({"type": "about:blank", "title": "Conflict", "status": 409, "code": "clash",
               "detail": "It \"clashes\".", "at": 7})
    );
}

#[tokio::test]
async fn cors_is_on_successes_errors_and_refusals() {
    let server = Server::start("--address-rate 3/1h");
    let mut ids = std::collections::HashSet::new();
    for (line, status) in [("GET /", 200), ("GET /missing", 404), ("GET /panic", 500), ("GET /", 429)] {
        let reply = server.ask(line, &["origin: https://app.example"]).await;
        assert_eq!(reply.status(), status);
        assert_eq!(reply.header("access-control-allow-origin"), "https://app.example");
        assert_eq!(reply.header("access-control-allow-credentials"), "true");
        assert_eq!(reply.header("vary"), if status == 200 { "Cookie, Origin" } else { "Origin" });
        assert!(reply.header("access-control-expose-headers").contains("ETag, Retry-After"));
        assert!(!reply.body.contains("secret"));
        assert_eq!(reply.header("x-request-id").len(), 16);
        assert!(ids.insert(reply.header("x-request-id")));
    }
    let asked =
        ["origin: null", "access-control-request-method: LOCK", "access-control-request-headers: a, b"];
    let preflight = server.ask("OPTIONS /anything", &asked).await;
    assert_eq!(preflight.status(), 200);
    assert_eq!(preflight.header("access-control-allow-methods"), "LOCK");
    assert_eq!(preflight.header("access-control-allow-headers"), "a, b");
    server.until_metric("responses_total{class=\"4xx\"} 2").await;
    server.until_metric("rate_limited_total 1").await;
}

#[tokio::test]
async fn the_admin_listener_has_no_cors_and_works_while_the_server_is_full() {
    let server = Server::start("--max-connections 1 --address-rate 1/1h");
    let _held = server.send("GET /wait", &[]).await;
    server.until_metric("requests_total 1").await;
    let (listener, address) = listen();
    let (edge, router, shutdown) =
        (server.edge.clone(), routes(server.release.clone()), server.shutdown.clone());
    tokio::spawn(async move { edge.serve_admin(listener, router, shutdown).await });
    let mut client = Client::connect(address).await;
    for (line, status) in [("GET /", 200), ("OPTIONS /", 405)] {
        client.send(line, &["origin: https://app.example"]).await;
        let reply = client.reply().await;
        assert_eq!(reply.status(), status);
        assert!(!reply.head.contains("access-control"));
    }
}

#[tokio::test]
async fn a_wrapped_listener_shares_the_limits_and_bounds_its_handshake() {
    let server = Server::start("--address-rate 1/1h --header-timeout 2s");
    let (listener, address) = listen();
    let (edge, router, shutdown) =
        (server.edge.clone(), routes(server.release.clone()), server.shutdown.clone());
    let handshake = |mut stream: tokio::net::TcpStream| async move { stream.read_u8().await.map(|_| stream) };
    tokio::spawn(async move { edge.serve_with(listener, router, shutdown, handshake).await });
    let mut client = Client::connect(address).await;
    client.send("!GET /", &[]).await;
    assert_eq!(client.reply().await.body, "hello");
    assert_eq!(server.ask("GET /", &[]).await.status(), 429);
    assert_eq!(Client::connect(address).await.rest().await, "");
}

#[tokio::test]
async fn shutdown_lets_open_requests_finish_and_drops_the_rest() {
    let server = Server::start("--shutdown-timeout 1h --header-timeout 1h");
    let mut half = Client::connect(server.address).await;
    half.write("GET / HT").await;
    let mut idle = server.send("GET /", &[]).await;
    idle.reply().await;
    let mut open = server.send("GET /wait", &[]).await;
    server.until_metric("requests_total 2").await;
    server.shutdown.cancel();
    assert_eq!(idle.rest().await + &half.rest().await, "");
    server.release.cancel();
    assert_eq!(open.reply().await.status(), 200);
    server.task.await.unwrap();
}

#[tokio::test]
async fn shutdown_has_a_bound() {
    let server = Server::start("--shutdown-timeout 50ms");
    let mut open = server.send("GET /wait", &[]).await;
    server.until_metric("requests_total 1").await;
    server.shutdown.cancel();
    assert_eq!(open.rest().await, "");
    server.task.await.unwrap();
}
