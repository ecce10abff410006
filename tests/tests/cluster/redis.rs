//! Inboxes and rate limits that are shared through Redis.

use keystead_tests::{Process, Service, command};

use crate::{
    wire::Http,
    world::{Cluster, Node, redis_url, until, winners},
};

struct Relay {
    http: Http,
    metrics: Http,
    _process: Process,
}

impl Relay {
    fn start(url: &str, flags: &str) -> Self {
        let own =
            ["--listen", "127.0.0.1:0", "--metrics-listen", "127.0.0.1:0", "--relay-poll-timeout", "1h"];
        let process = Process::spawn(
            command("keystead-relay").args(own).args(["--redis-url", url]).args(flags.split_whitespace()),
        );
        let at = |needle| Http::new(process.line_with(needle).rsplit(' ').next().unwrap().parse().unwrap());
        Self { http: at("listening on"), metrics: at("metrics on"), _process: process }
    }

    async fn until_waiters(&self, count: usize) {
        let line = format!("\nkeystead_relay_waiters {count}\n");
        until(async || self.metrics.get("/metrics").expect(200).await.text().contains(&line)).await;
    }
}

#[tokio::test]
async fn a_waiter_wakes_when_another_relay_takes_the_post() {
    let redis = Service::redis();
    let url = redis_url(&redis);
    let [one, other] = [&url, &format!("{url}?protocol=resp3")].map(|url| Relay::start(url, ""));
    for (id, cut) in [("/inbox/a", false), ("/inbox/b", true)] {
        let reader = tokio::spawn(one.http.get(id).expect(200));
        one.until_waiters(1).await;
        if cut {
            // Ends the connections that wait for news, and no others.
            let cli = |words: &[&str]| {
                Process::spawn(
                    std::process::Command::new("redis-cli")
                        .args(["-u", &url.replace("//:", "//default:")])
                        .args(words),
                )
                .wait()
                .ok()
            };
            for client in cli(&["client", "list"]).lines().filter(|line| line.contains("cmd=xread")) {
                cli(&["client", "kill", "id", client.split([' ', '=']).nth(1).unwrap()]);
            }
        }
        other.http.call("POST", id).header("content-type", "a/b").body("sealed").expect(200).await;
        let message = reader.await.unwrap();
        assert_eq!((message.header("content-type"), &*message.text()), ("a/b", "sealed"));

        let sender = tokio::spawn(other.http.get(&format!("{id}/await")).expect(200));
        other.until_waiters(1).await;
        one.http.delete(id).expect(200).await;
        sender.await.unwrap();
    }
}

#[tokio::test]
async fn relays_share_write_once_inboxes_and_their_room() {
    let redis = Service::redis();
    let relays = [(); 2].map(|()| Relay::start(&redis_url(&redis), "--relay-max-inboxes 5"));
    let posts = |id: fn(usize) -> String| {
        let turns = relays.iter().cycle().take(12).enumerate();
        turns.map(move |(turn, relay)| {
            relay.http.call("POST", &id(turn)).header("if-none-match", "*").body(turn.to_string())
        })
    };
    assert_eq!(winners("inbox_taken", posts(|_| "/inbox/one".to_owned())).await, 1);
    assert_eq!(winners("relay_full", posts(|turn| format!("/inbox/{turn}"))).await, 4);

    let apart = Relay::start(&format!("{}?prefix=apart", redis_url(&redis)), "");
    apart.http.get("/inbox/one/ack").refused(404, "inbox_not_found").await;
}

#[tokio::test]
async fn rates_are_counted_across_nodes() {
    let cluster = Cluster::new().with_redis();
    let rates = ["--user-rate", "5/1d", "--relay-post-rate", "3/1d", "--address-rate", "40/1d"];
    let nodes: [Node; 2] = cluster.nodes(&[&["--rate-limits", "on"][..], &rates].concat());
    let turns = || nodes.iter().cycle().take(12);
    let user = nodes[0].user().await;
    let app = user.app("/:rw").await;
    let writes = turns().map(|node| node.as_app(&app).put(&user.at("/pub/a"), "x"));
    assert_eq!(winners("rate_limited", writes).await, 5);
    assert_eq!(winners("rate_limited", turns().map(|node| node.call("POST", "/inbox/a").body("x"))).await, 3);
    assert_eq!(winners("rate_limited", turns().chain(turns()).map(|node| node.get("/info"))).await, 40 - 26);
    let refusal = nodes[1].get("/info").expect(429).await;
    assert_eq!((refusal.header("ratelimit-limit"), refusal.header("ratelimit-remaining")), ("40", "0"));
    assert!((1800..=2160).contains(&refusal.header("retry-after").parse::<u64>().unwrap()));
}
