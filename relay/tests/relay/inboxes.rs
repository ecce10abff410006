use keystead_edge::Clock;
use tokio::task::JoinSet;

use crate::support::{Server, is};

#[tokio::test]
async fn a_message_can_be_read_until_it_is_acknowledged() {
    for relay in Server::each("--relay-poll-timeout 50ms").await {
        for line in ["DELETE /inbox/a", "GET /inbox/a/ack", "GET /inbox/a/await"] {
            assert_eq!(relay.ask(line).await, is(404, "inbox_not_found"));
        }
        assert_eq!(relay.post("a", "one").await, is(200, ""));
        for (line, expected) in [
            ("GET /inbox/a", is(200, "one")),
            ("GET /inbox/a", is(200, "one")),
            ("GET /inbox/A", is(408, "poll_timeout")),
            ("GET /inbox/a/ack", is(200, "false")),
            ("GET /inbox/a/await", is(408, "poll_timeout")),
            ("DELETE /inbox/a", is(200, "")),
            ("DELETE /inbox/a", is(200, "")),
            ("GET /inbox/a/ack", is(200, "true")),
            ("GET /inbox/a/await", is(200, "")),
            ("GET /inbox/a", is(408, "poll_timeout")),
            ("PUT /inbox/a", is(405, "method_not_allowed")),
        ] {
            assert_eq!(relay.ask(line).await, expected, "{line}");
        }
        relay.post("a", "two").await;
        assert_eq!(relay.ask("GET /inbox/a/ack").await, is(200, "false"));
        assert_eq!(relay.ask("GET /inbox/a").await, is(200, "two"));
    }
}

#[tokio::test]
async fn waiters_are_woken() {
    for relay in Server::each("--relay-poll-timeout 1h").await {
        let readers = [relay.begin("GET /inbox/a", ""), relay.begin("GET /inbox/a", "")];
        relay.until_gauge("waiters", 2).await;
        relay.post("a", "one").await;
        for reader in readers {
            assert_eq!(reader.await.unwrap(), is(200, "one"));
        }
        for (line, expected) in
            [("POST /inbox/a", is(404, "inbox_replaced")), ("DELETE /inbox/a", is(200, ""))]
        {
            let sender = relay.begin("GET /inbox/a/await", "");
            relay.until_gauge("waiters", 1).await;
            relay.ask(line).await;
            assert_eq!(sender.await.unwrap(), expected);
        }
    }
}

#[tokio::test]
async fn a_message_lives_five_minutes_and_is_then_swept() {
    for relay in Server::each("--relay-poll-timeout 1h").await {
        relay.post("a", "one").await;
        relay.advance(299);
        assert_eq!(relay.ask("GET /inbox/a").await, is(200, "one"));
        let sender = relay.begin("GET /inbox/a/await", "");
        relay.until_gauge("waiters", 1).await;
        relay.advance(1);
        assert_eq!(relay.ask("GET /inbox/a/ack").await, is(404, "inbox_not_found"));
        assert_eq!(sender.await.unwrap(), is(404, "inbox_not_found"));
        relay.until_gauge("inboxes", 0).await;
        relay.until_gauge("bytes", 0).await;
    }
}

#[tokio::test]
async fn a_write_once_inbox_keeps_its_first_message_until_it_expires() {
    for relay in Server::each("").await {
        assert_eq!(relay.post_once("a", "first").await, is(200, ""));
        relay.advance(299);
        for acknowledged in ["false", "true"] {
            assert_eq!(relay.post_once("a", "other").await, is(412, "inbox_taken"));
            assert_eq!(relay.post("a", "other").await, is(412, "inbox_taken"));
            assert_eq!(relay.ask("POST /link/a").await, is(412, "inbox_taken"));
            assert_eq!(relay.post_once("a", "first").await, is(200, ""));
            assert_eq!(relay.ask("GET /inbox/a/ack").await, is(200, acknowledged));
            relay.ask("DELETE /inbox/a").await;
        }
        relay.advance(1);
        assert_eq!(relay.post_once("a", "other").await, is(200, ""));
    }
}

#[tokio::test]
async fn a_write_once_post_learns_of_any_earlier_post() {
    for relay in Server::each("").await {
        relay.post("a", "onlooker").await;
        assert_eq!(relay.post_once("a", "mine").await, is(412, "inbox_taken"));
        relay.ask("DELETE /inbox/a").await;
        assert_eq!(relay.post_once("a", "mine").await, is(412, "inbox_taken"));
    }
}

#[tokio::test]
async fn of_twenty_racing_write_once_posts_one_wins() {
    for relay in Server::each("").await {
        let mut posts = JoinSet::new();
        for n in 0..20 {
            let client = (*relay).clone();
            posts.spawn(async move { (client.post_once("a", &n.to_string()).await.0, n) });
        }
        let mut outcomes = posts.join_all().await;
        outcomes.sort();
        assert!(outcomes[0].0 == 200 && outcomes[1..].iter().all(|(status, _)| *status == 412));
        assert_eq!(relay.ask("GET /inbox/a").await, is(200, &outcomes[0].1.to_string()));
    }
}

#[tokio::test]
async fn replies_are_uncached_inert_and_open_to_pages() {
    let relay = Server::start("", None, Clock::manual(1));
    let ask = async |line| relay.request(line).header("origin", "https://app.example").send().await.unwrap();
    let page = relay.request("POST /inbox/a").header("content-type", "text/html").body("<script>");
    page.send().await.unwrap();
    let message = ask("GET /inbox/a").await;
    assert_eq!(message.headers()["content-type"], "text/html");
    assert_eq!(message.headers()["content-security-policy"], "sandbox; default-src 'none'");
    assert_eq!(message.headers()["content-disposition"], "attachment");
    for line in ["GET /inbox/a", "GET /inbox/a/ack", "DELETE /inbox/a", "DELETE /inbox/b", "POST /inbox/a"] {
        let reply = ask(line).await;
        assert_eq!(reply.headers()["cache-control"], "no-store");
        assert_eq!(reply.headers()["x-content-type-options"], "nosniff");
        assert_eq!(reply.headers()["access-control-allow-origin"], "https://app.example");
    }
}

#[tokio::test]
async fn a_restart_keeps_each_inboxs_expiry() {
    let relay = Server::start("", Some(tempfile::tempdir().unwrap()), Clock::manual(1_000));
    relay.post("old", "").await;
    relay.advance(200);
    relay.post("new", "").await;
    relay.relay.close().await;
    assert_eq!(relay.post("late", "").await, is(503, "store_unavailable"));
    relay.advance(100);
    let relay = Server::start("", relay.folder, relay.clock);
    assert_eq!(relay.ask("GET /inbox/old/ack").await.0, 404);
    assert_eq!(relay.ask("GET /inbox/new/ack").await, is(200, "false"));
    relay.until_gauge("inboxes", 1).await;
    relay.relay.close().await;

    // With the clock set back, only erasing can have kept the old one away.
    let relay = Server::start("", relay.folder, Clock::manual(1_000));
    assert_eq!(relay.ask("GET /inbox/old/ack").await.0, 404);
}

/// The fixture was written by the first release. It must never be made anew.
#[tokio::test]
async fn a_file_of_format_1_opens() {
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join("relay.redb"), include_bytes!("../fixtures/format-1.redb")).unwrap();
    let relay = Server::start("", Some(folder), Clock::manual(1));
    let plain = relay.request("GET /inbox/plain").send().await.unwrap();
    assert_eq!(plain.headers()["content-type"], "text/plain");
    assert_eq!(plain.text().await.unwrap(), "hello");
    assert_eq!(relay.post("once", "other").await, is(412, "inbox_taken"));
    assert_eq!(relay.post_once("once", "first").await, is(200, ""));
    assert_eq!(relay.ask("GET /inbox/once/ack").await, is(200, "true"));
}
