use keystead_edge::Clock;
use tokio::task::JoinSet;

use crate::support::{Server, is, outcome};

#[tokio::test]
async fn messages_ids_and_content_types_are_bounded() {
    let relay = Server::start("", None, Clock::manual(1));
    assert_eq!(relay.post("a", &"x".repeat(16_384)).await, is(200, ""));
    assert_eq!(relay.post("a", &"x".repeat(16_385)).await, is(413, "too_large"));
    assert_eq!(relay.post(&"i".repeat(256), "").await, is(200, ""));
    assert_eq!(relay.post(&"i".repeat(257), "").await, is(400, "invalid_inbox_id"));
    assert_eq!(relay.ask("GET /inbox/%ff").await, is(400, "invalid_inbox_id"));
    let typed = relay.request("POST /inbox/a").header("content-type", "t".repeat(257));
    assert_eq!(outcome(typed).await.unwrap(), is(400, "invalid_content_type"));
    assert_eq!(relay.ask("GET /inbox/a").await.1.len(), 16_384);
}

#[tokio::test]
async fn a_full_relay_refuses_new_messages_and_drops_none() {
    for relay in Server::each("--relay-max-inboxes 5").await {
        let mut posts = JoinSet::new();
        for n in 0..20 {
            let client = (*relay).clone();
            posts.spawn(async move { (client.post(&n.to_string(), "kept").await, n) });
        }
        let mut outcomes = posts.join_all().await;
        outcomes.sort();
        assert!(outcomes[5..].iter().all(|(outcome, _)| *outcome == is(503, "relay_full")));
        for (_, n) in &outcomes[..5] {
            assert_eq!(relay.ask(&format!("GET /inbox/{n}")).await, is(200, "kept"));
            assert_eq!(relay.post(&n.to_string(), "replaced").await, is(200, ""));
        }
        assert_eq!(relay.request("POST /inbox/new").send().await.unwrap().headers()["retry-after"], "5");
        relay.advance(300);
        assert_eq!(relay.post("new", "").await, is(200, ""));
    }
}

#[tokio::test]
async fn bytes_are_bounded_and_an_acknowledgement_frees_them() {
    for relay in Server::each("--relay-max-bytes 1000").await {
        let body = "x".repeat(600);
        assert_eq!(relay.post("a", &body).await, is(200, ""));
        assert_eq!(relay.post("b", &body).await, is(503, "relay_full"));
        assert_eq!(relay.post("a", &body.repeat(2)).await, is(503, "relay_full"));
        assert_eq!(relay.ask("GET /inbox/a").await, is(200, &body));
        relay.ask("DELETE /inbox/a").await;
        assert_eq!(relay.post("b", &body).await, is(200, ""));
    }
}

#[tokio::test]
async fn waiters_are_bounded_and_freed_when_they_hang_up() {
    let flags = "--relay-max-waiters 3 --relay-max-waiters-per-inbox 2 --relay-poll-timeout 1h";
    let relay = Server::start(flags, None, Clock::manual(1));
    let leaving = [relay.begin("GET /inbox/a", ""), relay.begin("GET /link/a", "")];
    relay.until_gauge("waiters", 2).await;
    assert_eq!(relay.ask("GET /inbox/a").await, is(503, "too_many_waiters"));
    let _staying = relay.begin("GET /inbox/b", "");
    relay.until_gauge("waiters", 3).await;
    assert_eq!(relay.ask("GET /inbox/c").await, is(503, "too_many_waiters"));
    assert_eq!(relay.ask("POST /link/c").await, is(503, "too_many_waiters"));
    assert_eq!(relay.ask("GET /inbox/c/ack").await.0, 404);
    relay.post("c", "ready").await;
    assert_eq!(relay.ask("GET /inbox/c").await, is(200, "ready"));

    leaving.iter().for_each(|waiter| waiter.abort());
    relay.until_gauge("waiters", 1).await;
    let next = relay.begin("GET /inbox/a", "");
    relay.until_gauge("waiters", 2).await;
    relay.post("a", "one").await;
    assert_eq!(next.await.unwrap(), is(200, "one"));
}

#[tokio::test]
async fn posts_from_one_address_are_limited_by_size() {
    for (limits, third) in [("on", is(429, "rate_limited")), ("off", is(200, ""))] {
        let relay =
            Server::start(&format!("--relay-post-rate 3/1m --rate-limits {limits}"), None, Clock::manual(1));
        assert_eq!(relay.post("a", &"x".repeat(4097)).await, is(200, ""));
        assert_eq!(relay.post("b", "one").await, is(200, ""));
        assert_eq!(relay.post("c", "").await, third);
        assert_eq!(relay.ask("GET /inbox/b").await, is(200, "one"));
    }
}

#[tokio::test]
async fn a_crowd_that_posts_to_one_inbox_takes_turns() {
    for relay in Server::each("").await {
        let posts: Vec<_> = (0..400).map(|_| relay.begin("POST /inbox/a", "mine")).collect();
        for post in posts {
            assert_eq!(post.await.unwrap(), is(200, ""));
        }
    }
}
