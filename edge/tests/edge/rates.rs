use std::time::Duration;

use keystead_edge::{Clock, RateLimiter};

use crate::support::Server;

#[tokio::test]
async fn an_address_is_limited_and_told_when_to_return() {
    let server = Server::start("--address-rate 2/1m");
    assert_eq!(server.ask("GET /", &[]).await.header("ratelimit-remaining"), "1");
    assert_eq!(server.ask("GET /", &[]).await.header("ratelimit-remaining"), "0");
    let refused = server.ask("GET /", &["x-forwarded-for: 192.0.2.1"]).await;
    assert_eq!(refused.problem(), (429, "rate_limited".into()));
    let headers = ["retry-after", "ratelimit-limit", "ratelimit-remaining", "ratelimit-reset"];
    assert_eq!(headers.map(|name| refused.header(name)), ["30", "2", "0", "60"]);
    server.clock.advance(Duration::from_secs(29));
    assert_eq!(server.ask("GET /", &[]).await.header("retry-after"), "1");
    server.clock.advance(Duration::from_secs(1));
    assert_eq!(server.ask("GET /", &[]).await.status(), 200);
}

#[tokio::test]
async fn limits_can_be_switched_off() {
    let server = Server::start("--address-rate 1/1h --max-connections-per-address 1 --rate-limits OFF");
    let _held = server.send("GET /wait", &[]).await;
    for _ in 0..3 {
        let reply = server.ask("GET /", &[]).await;
        assert_eq!((reply.status(), reply.header("ratelimit-limit")), (200, String::new()));
    }
}

#[tokio::test]
async fn forwarded_addresses_count_only_as_far_as_proxies_vouch() {
    let server = Server::start("--trusted-proxies 127.0.0.1,10.0.0.0/8");
    for (lines, client) in [
        (&[][..], "127.0.0.1"),
        (&["x-forwarded-for: 192.0.2.9, 192.0.2.1"], "192.0.2.1"),
        (&["x-forwarded-for: 192.0.2.9, 192.0.2.1:443", "x-forwarded-for: 10.1.1.1"], "192.0.2.1"),
        (&["x-forwarded-for: é,::ffff:192.0.2.1"], "192.0.2.1"),
        (&["x-forwarded-for: 192.0.2.9, junk"], "127.0.0.1"),
    ] {
        assert_eq!(server.ask("GET /who", lines).await.body, client);
    }
    let elsewhere = Server::start("--trusted-proxies 10.0.0.0/8");
    assert_eq!(elsewhere.ask("GET /who", &["x-forwarded-for: 192.0.2.1"]).await.body, "127.0.0.1");
}

#[tokio::test]
async fn ipv6_is_counted_by_its_64_bit_prefix() {
    let server = Server::start("--trusted-proxies 127.0.0.1 --address-rate 1/1h");
    for (client, status) in [
        ("2001:db8::1", 200),
        ("2001:db8::ffff:2", 429),
        ("2001:db8:0:1::1", 200),
        ("192.0.2.1", 200),
        ("192.0.2.2", 200),
    ] {
        assert_eq!(server.ask("GET /", &[&format!("x-forwarded-for: {client}")]).await.status(), status);
    }
}

#[tokio::test]
async fn a_cost_above_the_burst_passes_once_and_is_paid_off() {
    let clock = Clock::manual(1);
    let limiter = RateLimiter::new("1KiB/s".parse().unwrap(), clock.clone());
    limiter.check(b"user", 10 * 1024).await.unwrap();
    limiter.check(b"other", 1024).await.unwrap();
    clock.advance(Duration::from_secs(9));
    assert!(limiter.check(b"user", 1024).await.is_err());
    clock.advance(Duration::from_secs(1));
    limiter.check(b"user", 1024).await.unwrap();
    limiter.check(b"huge", u64::MAX).await.unwrap();
    assert!(limiter.check(b"huge", 1).await.is_err());
}
