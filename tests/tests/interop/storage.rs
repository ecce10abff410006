//! Owner-relative routes, locks and events, where Pubky's client does not reach.

use std::time::Duration;

use crate::wire::{Wire, header, ok, problem, status, text};

#[tokio::test]
async fn the_owner_comes_from_a_header_the_host_or_the_query_and_gives_no_rights() {
    let wire = Wire::start().await;
    let (ann, anns) = wire.user_with(&["/pub/a", "/priv/a"]).await;
    let (bob, bobs) = wire.user_with(&[]).await;
    let (ann, bob) = (ann.public_key().to_string(), bob.public_key().to_string());
    for request in [
        wire.request("GET /pub/a").header("pubky-host", &ann).header("host", &bob),
        wire.request(&format!("GET /pub/a?pubky-host={bob}")).header("host", format!("_pubky.{ann}:443")),
        wire.request(&format!("GET /pub/a?pubky-host={ann}")),
    ] {
        let reply = ok(request).await;
        assert!(reply.headers().get_all("vary").iter().any(|name| name == "pubky-host"));
        assert_eq!(reply.text().await.unwrap(), "/pub/a");
    }
    assert_eq!(problem(wire.request("GET /pub/a")).await, "400 malformed");
    assert_eq!(problem(wire.request("GET /other")).await, "404 not_found");
    let at_ann =
        |line, bearer: &str| problem(wire.request(line).header("pubky-host", &ann).bearer_auth(bearer));
    assert_eq!(at_ann("GET /priv/a", &bobs).await, "403 wrong_account");
    assert_eq!(at_ann("PUT /other/a", &anns).await, "403 outside_storage");
}

#[tokio::test]
async fn underscore_and_percent_are_plain_characters_in_a_listing() {
    let wire = Wire::start().await;
    let (user, _) = wire.user_with(&["/pub/a_/1", "/pub/a%25/2", "/pub/ab/3"]).await;
    for (folder, only) in [("a_", "a_/1"), ("a%25", "a%/2")] {
        let listed = text(wire.storage(&user, &format!("GET /pub/{folder}/"))).await;
        assert_eq!(listed, format!("pubky://{}/pub/{only}", user.public_key()));
    }
}

#[tokio::test]
async fn a_lock_needs_write_access_is_exclusive_and_lapses() {
    let wire = Wire::start().await;
    let (user, bearer) = wire.user_with(&[]).await;
    let reader = wire.bearer(&wire.app(&user, "/:r")).await;
    let call = |line| wire.storage(&user, line).bearer_auth(&bearer);
    assert_eq!(status(wire.storage(&user, "LOCK /pub/a")).await, 401);
    assert_eq!(status(wire.storage(&user, "LOCK /pub/a").bearer_auth(reader)).await, 403);
    assert_eq!(status(call("LOCK /pub/a/")).await, 400);
    assert_eq!(status(call("LOCK /pub/a").body("<D:lockscope><D:shared/></D:lockscope>")).await, 400);
    assert_eq!(status(call("UNLOCK /pub/a")).await, 400);

    assert_eq!(header(&ok(call("LOCK /pub/a")).await, "timeout"), "Second-30");
    let relative = || wire.request("PUT /pub/a").header("pubky-host", user.public_key().to_string());
    assert_eq!(status(relative().bearer_auth(&bearer)).await, 423);
    wire.config.clock.advance(Duration::from_secs(31));
    assert_eq!(status(relative().bearer_auth(&bearer)).await, 201);
}

#[tokio::test]
async fn the_feed_pages_everyones_public_changes() {
    let wire = Wire::start().await;
    let (ann, bearer) = wire.user_with(&["/pub/a", "/priv/secret"]).await;
    let (bob, _) = wire.user_with(&["/pub/b"]).await;
    ok(wire.storage(&ann, "DELETE /pub/a").bearer_auth(bearer)).await;
    let (ann, bob) = (ann.public_key(), bob.public_key());
    let first = format!("PUT pubky://{ann}/pub/a\nPUT pubky://{bob}/pub/b\ncursor: 3");
    assert_eq!(text(wire.request("GET /events/?limit=2")).await, first);
    assert_eq!(
        text(wire.request("GET /events/?cursor=3")).await,
        format!("DEL pubky://{ann}/pub/a\ncursor: 4")
    );
    assert_eq!(text(wire.request("GET /events/?cursor=4")).await, "");
    assert_eq!(status(wire.request("GET /events/?cursor=x")).await, 400);
}

#[tokio::test]
async fn a_stream_of_many_users_has_no_gap_or_repeat_in_either_direction() {
    let wire = Wire::start().await;
    let mut users = Vec::new();
    for _ in 0..40 {
        users.push(wire.user_with(&[]).await);
    }
    // Three busy users, each with more events than one read takes for a user.
    for turn in [0, 0, 0, 1, 2, 0, 1].into_iter().cycle().take(77) {
        ok(wire.storage(&users[turn].0, "PUT /pub/a").bearer_auth(&users[turn].1)).await;
    }
    let query: String = users.iter().map(|(user, _)| format!("&user={}", user.public_key())).collect();
    let cursors = async |options: &str| -> Vec<u64> {
        let stream = text(wire.request(&format!("GET /events-stream?{options}{query}"))).await;
        stream.lines().filter_map(|line| line.strip_prefix("data: cursor: ")?.parse().ok()).collect()
    };
    assert_eq!(cursors("").await, Vec::from_iter(1..=77));
    assert_eq!(cursors("reverse=true").await, Vec::from_iter((1..=77).rev()));
    assert_eq!(cursors("live=true&limit=50").await, Vec::from_iter(1..=50));
}

#[tokio::test]
async fn a_stream_refuses_bad_queries_and_other_peoples_private_paths() {
    let wire = Wire::start().await;
    let ((ann, bearer), (bob, _)) = (wire.user_with(&[]).await, wire.user_with(&["/priv/a"]).await);
    let (ann, bob) = (ann.public_key(), bob.public_key());
    for (query, due) in [
        (String::new(), 400),
        (format!("user={ann}:x"), 400),
        (format!("user={ann}&limit=0"), 400),
        (format!("user={ann}&live=1&reverse=1"), 400),
        (format!("user={}", wire.server.public_key()), 404),
        (format!("user={bob}&path=/priv/"), 403),
        (format!("user={bob}&path=/"), 403),
        (format!("user={ann}&user={bob}&path=/priv/"), 403),
        (format!("user={ann}&path=/priv/"), 200),
    ] {
        assert_eq!(
            status(wire.request(&format!("GET /events-stream?{query}")).bearer_auth(&bearer)).await,
            due,
            "{query}"
        );
    }
}
