use std::time::Duration;

use keystead_protocol::{
    Digest,
    api::{EventKind, EventPage},
};

use crate::{
    files::setup,
    harness::{Server, race},
};

#[tokio::test]
async fn the_feed_is_ordered_paged_and_says_what_happened() {
    let (server, user, app) = setup().await;
    app.put(&user.at("/pub/a"), "one").expect(201).await;
    app.put(&user.at("/pub/b"), "two").expect(201).await;
    app.delete(&user.at("/pub/a")).expect(204).await;
    let first: EventPage = server.get(&user.log("?limit=2")).read().await;
    let second: EventPage = server.get(&user.log("?limit=2")).query("cursor", first.cursor).read().await;
    assert!(first.more && !second.more);
    let story: Vec<_> = first
        .items
        .iter()
        .chain(&second.items)
        .map(|event| (event.kind, event.path.as_str(), event.etag.clone()))
        .collect();
    let put = |path, body: &str| (EventKind::Put, path, Some(Digest::of(body.as_bytes()).etag()));
    assert_eq!(story, [put("/pub/a", "one"), put("/pub/b", "two"), (EventKind::Delete, "/pub/a", None)]);
    assert_eq!((first.items[0].author, first.items[0].at), (Some(user.key), Some(server.now())));
    server.get(&user.log("?cursor=x")).refused(400, "malformed").await;
    server.get(&format!("/v1/events/{}", server.key)).refused(404, "unknown_account").await;
}

#[tokio::test]
async fn no_private_name_reaches_those_who_cannot_read_it() {
    let (server, user, app) = setup().await;
    let (narrow, stranger) = (user.app("/priv/a/:r,/priv/b/:w").await, server.user().await.app("/:rw").await);
    let mut streams = Vec::new();
    for reader in [&**server, &*stranger, &*narrow] {
        streams.push(reader.get(&user.log("/stream")).events().await);
    }
    for path in ["/priv/b/hidden", "/priv/a/seen", "/priv/a-hidden", "/pub/open"] {
        app.put(&user.at(path), "").expect(201).await;
    }
    assert_eq!([streams[0].path().await, streams[1].path().await], ["/pub/open", "/pub/open"]);
    assert_eq!([streams[2].path().await, streams[2].path().await], ["/priv/a/seen", "/pub/open"]);
    assert_eq!(narrow.column(&user.log(""), "path").await, ["/priv/a/seen", "/pub/open"]);
    assert_eq!(stranger.column(&user.log(""), "path").await, ["/pub/open"]);
    assert_eq!(
        app.column(&user.log("?path=/priv/b/&path=/pub/open"), "path").await,
        ["/priv/b/hidden", "/pub/open"]
    );
    for rest in ["?path=/priv/", "/stream?path=/pub/&path=/priv/b/"] {
        server.get(&user.log(rest)).refused(401, "unauthenticated").await;
        narrow.get(&user.log(rest)).refused(403, "missing_capability").await;
    }
    server.with_bearer("stale").get(&user.log("")).refused(401, "invalid_session").await;
}

#[tokio::test]
async fn a_stream_that_keeps_resuming_under_load_has_no_gap_and_no_repeat() {
    let (server, user, app) = setup().await;
    let writes = async {
        for round in 0..10 {
            race((0..20).map(|n| app.put(&user.at(&format!("/pub/{round}-{n}")), ""))).await;
        }
    };
    let reads = async {
        let (mut seen, mut cursor) = (Vec::new(), 0);
        while seen.len() < 200 {
            let mut stream = server
                .get(&user.log("/stream?cursor=0"))
                .header("last-event-id", &cursor.to_string())
                .events()
                .await;
            for _ in 0..8 {
                let (_, event) = stream.next().await.unwrap();
                cursor = event["cursor"].as_u64().unwrap();
                seen.push(event["path"].clone());
            }
        }
        seen
    };
    let ((), seen) = tokio::join!(writes, reads);
    assert_eq!(seen, app.column(&user.log("?limit=1000"), "path").await);
}

#[tokio::test]
async fn a_stream_starts_at_the_present_and_ends_with_its_session() {
    let (server, user, app) = setup().await;
    app.put(&user.at("/priv/old"), "").expect(201).await;
    let (revoked, expiring) = (user.app("/priv/:r").await, user.app("/priv/:r").await);
    let mut streams =
        [revoked.get(&user.log("/stream")).events().await, expiring.get(&user.log("/stream")).events().await];
    app.put(&user.at("/priv/new"), "").expect(201).await;
    for stream in &mut streams {
        assert_eq!(stream.path().await, "/priv/new");
    }
    let [first, second] = streams;
    user.manager().await.revoke(&revoked.id).await;
    first.expect_cut_off().await;
    server.clock.advance(Duration::from_secs(3600));
    user.app("/:rw").await.put(&user.at("/priv/late"), "").expect(201).await;
    second.expect_cut_off().await;
}

#[tokio::test]
async fn the_log_is_bounded_and_a_lost_cursor_is_an_error_rather_than_a_gap() {
    let server = Server::with(|config| config.limits.max_events = 3).await;
    let user = server.user().await;
    let app = user.app("/:rw").await;
    for n in 1..=6 {
        app.put(&user.at(&format!("/pub/{n}")), "").expect(201).await;
    }
    for start in ["", "?cursor=3"] {
        assert_eq!(app.column(&user.log(start), "path").await, ["/pub/4", "/pub/5", "/pub/6"]);
    }
    for lost in ["?cursor=2", "/stream?cursor=2", "?cursor=7"] {
        server.get(&user.log(lost)).refused(410, "cursor_expired").await;
    }
}
