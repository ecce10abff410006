use crate::support::{Server, is};

#[tokio::test]
async fn a_link_post_waits_until_it_is_read() {
    for relay in Server::each("").await {
        let sender = relay.begin("POST /link/a", "one");
        relay.until_gauge("inboxes", 1).await;
        assert_eq!(relay.request("HEAD /link/a").send().await.unwrap().status(), 405);
        assert_eq!(relay.ask("GET /inbox/a").await, is(200, "one"));
        assert!(!sender.is_finished());
        let read = relay.request("GET /link/a").send().await.unwrap();
        assert_eq!(read.headers()["deprecation"], "true");
        assert_eq!(read.text().await.unwrap(), "one");
        assert_eq!(sender.await.unwrap(), is(200, ""));
        assert_eq!(relay.ask("GET /inbox/a/ack").await, is(200, "true"));
    }
}

#[tokio::test]
async fn each_message_goes_to_one_link_reader() {
    for relay in Server::each("").await {
        let [first, second] = [relay.begin("GET /link/a", ""), relay.begin("GET /link/a", "")];
        relay.until_gauge("waiters", 2).await;
        for body in ["one", "two"] {
            assert_eq!(relay.begin("POST /link/a", body).await.unwrap(), is(200, ""));
        }
        let mut read = [first.await.unwrap(), second.await.unwrap()];
        read.sort();
        assert_eq!(read, [is(200, "one"), is(200, "two")]);
    }
}

#[tokio::test]
async fn a_link_post_learns_that_it_was_replaced_or_expired() {
    for relay in Server::each("").await {
        let (replaced, expired) = (relay.begin("POST /link/a", "one"), relay.begin("POST /link/b", "one"));
        relay.until_gauge("inboxes", 2).await;
        relay.post("a", "two").await;
        assert_eq!(replaced.await.unwrap(), is(404, "inbox_replaced"));
        relay.advance(300);
        assert_eq!(expired.await.unwrap(), is(408, "poll_timeout"));
    }
}

#[tokio::test]
async fn link_requests_time_out() {
    for relay in Server::each("--relay-link-timeout 50ms").await {
        assert_eq!(relay.ask("GET /link/a").await, is(408, "poll_timeout"));
        assert_eq!(relay.ask("POST /link/a").await, is(408, "poll_timeout"));
    }
}
