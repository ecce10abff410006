use std::time::Duration;

use crate::support::{Client, Server};

#[tokio::test]
async fn connections_are_bounded_in_all_and_for_each_address() {
    for flags in ["--max-connections 2 --rate-limits off", "--max-connections-per-address 2"] {
        let server = Server::start(flags);
        let (first, _second) = (server.send("GET /wait", &[]).await, server.send("GET /wait", &[]).await);
        assert_eq!(server.send("GET /", &[]).await.rest().await, "");
        server.until_metric("connections_refused_total 1").await;
        drop(first);
        server.until_metric("connections 1").await;
        assert_eq!(server.ask("GET /", &[]).await.status(), 200);
    }
}

#[tokio::test]
async fn behind_a_proxy_each_client_has_its_own_bound() {
    let server = Server::start("--max-connections-per-address 1 --trusted-proxies 127.0.0.1");
    let mut held = server.send("GET /events", &["x-forwarded-for: 192.0.2.1"]).await;
    held.reply().await;
    let second = server.ask("GET /", &["x-forwarded-for: 192.0.2.1"]).await;
    assert_eq!(second.problem(), (429, "too_many_connections".into()));
    assert_eq!(server.ask("GET /", &["x-forwarded-for: 192.0.2.2"]).await.status(), 200);
}

#[tokio::test]
async fn large_headers_are_refused() {
    let server = Server::start("--max-header-size 2KiB");
    assert_eq!(server.ask("GET /", &[&format!("a: {}", "x".repeat(1900))]).await.status(), 200);
    assert_eq!(server.ask("GET /", &[&format!("a: {}", "x".repeat(2100))]).await.status(), 431);
}

#[tokio::test]
async fn dripping_a_head_does_not_hold_a_connection() {
    let server = Server::start("--header-timeout 1s --idle-timeout 1h");
    let mut silent = Client::connect(server.address).await;
    let mut client = server.send("GET /", &[]).await;
    client.reply().await;
    client.write("GET / HTTP/1.1\r\na: ").await;
    while client.write("x").await {
        tokio::time::sleep(Duration::from_millis(50)).await;
    }
    assert_eq!(silent.rest().await, "");
    server.until_metric("connections_timed_out_total 2").await;
}

#[tokio::test]
async fn idle_connections_close_while_polls_and_streams_stay() {
    let server = Server::start("--header-timeout 2s --idle-timeout 2500ms --stall-timeout 100ms");
    let mut poll = server.send("GET /wait", &[]).await;
    let mut stream = server.send("GET /events", &[]).await;
    stream.reply().await;
    let mut idle = server.send("GET /", &[]).await;
    idle.reply().await;
    assert_eq!(idle.rest().await, "");
    server.release.cancel();
    assert_eq!(poll.reply().await.status(), 200);
    assert!(stream.rest().await.contains("event"));
}

#[tokio::test]
async fn a_reader_that_stalls_is_dropped() {
    let server = Server::start("--stall-timeout 200ms --idle-timeout 1h --header-timeout 1h");
    let _client = server.send("GET /endless", &[]).await;
    server.until_metric("connections_timed_out_total 1").await;
    server.until_metric("connections 0").await;
}

#[tokio::test]
async fn a_slow_upload_outlasts_the_stall_timeout() {
    let server = Server::start("--stall-timeout 3s");
    let mut client = server.send("POST /count", &["content-length: 4000"]).await;
    for _ in 0..40 {
        tokio::time::sleep(Duration::from_millis(100)).await;
        client.write([0; 100]).await;
    }
    assert_eq!(client.reply().await.body, "4000");
}

#[tokio::test]
async fn a_body_that_only_drips_is_refused() {
    let server = Server::start("--stall-timeout 300ms");
    let mut client = server.send("POST /count", &["content-length: 1000"]).await;
    while !server.edge.metrics().contains("4xx\"} 1") && client.write("x").await {
        tokio::time::sleep(Duration::from_millis(50)).await;
    }
    assert_eq!(client.reply().await.problem(), (408, "body_stalled".into()));
}

#[tokio::test]
async fn oversize_and_broken_bodies_are_refused() {
    let server = Server::start("");
    let unread = server.ask("POST /count", &["content-length: 65537", "expect: 100-continue"]).await;
    assert_eq!(unread.problem(), (413, "too_large".into()));

    let mut eager = server.send("POST /count", &["content-length: 1000000"]).await;
    eager.write(vec![0; 1_000_000]).await;
    assert_eq!(eager.reply().await.status(), 413);

    let full = format!("10000\r\n{}\r\n", "x".repeat(65_536));
    for (tail, status) in [("0\r\n\r\n", 200), ("1\r\nx\r\n", 413), ("junk\r\n", 400)] {
        let mut chunked = server.send("POST /count", &["transfer-encoding: chunked"]).await;
        chunked.write(full.clone() + tail).await;
        assert_eq!(chunked.reply().await.status(), status);
    }
}
