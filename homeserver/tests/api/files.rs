use std::time::Duration;

use keystead_protocol::Digest;
use serde_json::{Value, json};

use crate::harness::{App, Server, User, noise, race, split};

pub(crate) async fn setup() -> (Server, User, App) {
    let server = Server::start().await;
    let user = server.user().await;
    let app = user.app("/:rw").await;
    (server, user, app)
}

pub(crate) fn chunked(bytes: &[u8]) -> reqwest::Body {
    let chunks: Vec<std::io::Result<Vec<u8>>> = bytes.chunks(7_001).map(|chunk| Ok(chunk.to_vec())).collect();
    reqwest::Body::wrap_stream(futures_util::stream::iter(chunks))
}

#[tokio::test]
async fn bodies_of_every_size_round_trip_declared_or_chunked() {
    let (server, user, app) = setup().await;
    let file = user.at("/priv/data");
    for size in [0, 1, 32 * 1024, 32 * 1024 + 1, 256 * 1024, 1_500_000] {
        let bytes = noise(size);
        for body in [bytes.clone().into(), chunked(&bytes)] {
            assert_eq!(app.put(&file, body).expect(201).await.header("etag"), Digest::of(&bytes).etag());
            assert!(app.get(&file).expect(200).await.body == bytes, "{size}");
        }
        assert_eq!(app.call("HEAD", &file).expect(200).await.header("content-length"), size.to_string());
    }
    server.expect_blobs(1).await;
    app.delete(&file).expect(204).await;
    app.delete(&file).refused(404, "not_found").await;
    app.get(&file).refused(404, "not_found").await;
    server.expect_blobs(0).await;
}

#[tokio::test]
async fn awkward_names_round_trip() {
    let (_server, user, app) = setup().await;
    let mut names = ["a b", "100%", "%2F", "a+b", "#1", "why?", "é", "e\u{301}", "_", "a:b,c", "A", "a"]
        .map(|name| format!("/pub/{name}"));
    for name in &names {
        app.put(&user.at(name), name.clone()).expect(201).await;
    }
    for name in &names {
        assert_eq!(app.get(&user.at(name)).expect(200).await.text(), *name);
    }
    names.sort();
    let listed: Value = app.get(&user.at("/pub/")).header("accept", "application/json").read().await;
    assert_eq!(
        listed["items"]
            .as_array()
            .unwrap()
            .iter()
            .map(|item| item["path"].as_str().unwrap())
            .collect::<Vec<_>>(),
        names
    );
}

#[tokio::test]
async fn no_spelling_of_a_path_leaves_the_capability() {
    let (server, user, _) = setup().await;
    let (app, victim) = (user.app("/pub/app/:rw").await, server.user().await);
    let long = "x".repeat(256);
    for (path, status) in [
        ("/pub/app/../other/a", 403),
        ("/pub/app/%2e%2e/other/a", 403),
        ("/pub/app%2F..%2Fother/a", 403),
        ("/pub/app-2/a", 403),
        ("/pub/app", 403),
        ("/other/a", 403),
        ("/PUB/app/a", 403),
        (&format!("/../{}/pub/app/a", victim.key), 400),
        ("/pub/app/a%00", 400),
        ("/pub/app/a%0Ab", 400),
        ("/pub/app/a%5Cb", 400),
        ("/pub/app/a%20", 400),
        ("/pub/app/%ff", 400),
        (&format!("/pub/app/{long}"), 400),
        ("/pub/app/a/", 400),
        ("/pub/other/..//app/./a", 201),
    ] {
        let mut request =
            app.begin("PUT", &format!("/storage/{}{path}", user.key), "Content-Length: 0\r\n").await;
        assert_eq!(request.status().await, status, "{path}");
    }
    assert_eq!(
        app.put(&user.at("/pub/b"), "").refused(403, "missing_capability").await["needed"],
        "/pub/b:w"
    );
    server.get("/storage/nobody/pub/a").refused(400, "malformed").await;
    server.get(&user.at("/")).refused(403, "outside_storage").await;
}

#[tokio::test]
async fn a_name_cannot_be_both_a_file_and_a_folder() {
    let (_server, user, app) = setup().await;
    app.put(&user.at("/pub/a/b"), "").expect(201).await;
    app.put(&user.at("/pub/a"), "").refused(409, "path_conflict").await;
    app.put(&user.at("/pub/a/b/c/d"), "").refused(409, "path_conflict").await;
    app.put(&user.at("/pub/a.txt"), "").expect(201).await;
}

#[tokio::test]
async fn conditional_reads_follow_the_entity_tag_before_the_date() {
    let (server, user, app) = setup().await;
    let file = user.at("/pub/a");
    app.put(&file, "one").expect(201).await;
    let first = server.get(&file).expect(200).await;
    let (etag, date) = (first.header("etag"), first.header("last-modified"));
    for tags in [etag, "*", &format!("\"other\", W/{etag}")] {
        assert!(server.get(&file).header("if-none-match", tags).expect(304).await.body.is_empty());
    }
    server.get(&file).header("if-modified-since", date).expect(304).await;
    server
        .get(&file)
        .header("if-modified-since", date)
        .header("if-none-match", "\"other\"")
        .expect(200)
        .await;
    server.get(&file).header("if-match", "\"other\"").refused(412, "precondition_failed").await;
    server.clock.advance(Duration::from_secs(1));
    app.put(&file, "two").expect(201).await;
    server.get(&file).header("if-modified-since", date).expect(200).await;
}

#[tokio::test]
async fn of_twenty_racing_conditional_writers_one_wins() {
    let (server, user, app) = setup().await;
    let file = user.at("/priv/a");
    app.put(&file, "").header("if-match", "*").refused(412, "precondition_failed").await;
    let creators = (0..20).map(|n| app.put(&file, n.to_string()).header("if-none-match", "*"));
    assert_eq!(race(creators).await, split(1, 19, "precondition_failed"));
    for size in [100, 50_000] {
        let etag = app.get(&file).expect(200).await.header("etag").to_owned();
        let writers = (0..20).map(|n| app.put(&file, noise(size + n)).header("if-match", &etag));
        assert_eq!(race(writers).await, split(1, 19, "precondition_failed"));
        app.delete(&file).header("if-match", &etag).refused(412, "precondition_failed").await;
    }
    app.put(&file, "").header("if-match", "garbled").refused(412, "precondition_failed").await;
    server.expect_blobs(1).await;
}

#[tokio::test]
async fn a_writer_who_cannot_read_cannot_test_guesses_at_the_content() {
    let (_server, user, app) = setup().await;
    app.put(&user.at("/priv/pin"), "1234").expect(201).await;
    let writer = user.app("/priv/:w").await;
    let guess = writer.put(&user.at("/priv/pin"), "").header("if-none-match", &Digest::of(b"1234").etag());
    assert_eq!(guess.refused(403, "missing_capability").await["needed"], "/priv/pin:r");
}

#[tokio::test]
async fn ranges_are_served_from_small_and_large_files() {
    let (server, user, app) = setup().await;
    for size in [1_000, 600_000] {
        let (file, bytes) = (user.at("/pub/a"), noise(size));
        let etag = app.put(&file, bytes.clone()).expect(201).await.header("etag").to_owned();
        for (range, part) in [
            ("0-0", 0..1),
            ("10-", 10..size),
            ("-5", size - 5..size),
            ("7-99999999999999999999999", 7..size),
            ("-9999999", 0..size),
        ] {
            let answer = server
                .get(&file)
                .header("range", &format!("bytes={range}"))
                .header("if-range", &etag)
                .expect(206)
                .await;
            assert_eq!(
                answer.header("content-range"),
                format!("bytes {}-{}/{size}", part.start, part.end - 1)
            );
            assert!(answer.body == bytes[part], "{range}");
        }
        for range in [format!("bytes={size}-"), "bytes=-0".to_owned()] {
            assert_eq!(
                server.get(&file).header("range", &range).expect(416).await.header("content-range"),
                format!("bytes */{size}")
            );
        }
        for ignored in ["bytes=5-1", "bytes=0-1,3-4", "lines=1-2", "bytes=-"] {
            assert_eq!(server.get(&file).header("range", ignored).expect(200).await.body.len(), size);
        }
        server.get(&file).header("range", "bytes=0-0").header("if-range", "\"old\"").expect(200).await;
    }
}

#[tokio::test]
async fn stored_pages_are_served_inert_and_private_files_uncached() {
    let (_server, user, app) = setup().await;
    for (name, body, content_type) in [
        ("a.html", &b"<script>alert(1)</script>"[..], "text/html"),
        ("a.svg", b"<?xml version=\"1.0\"?><svg/>", "image/svg+xml"),
        ("a.txt", b"<html><script></script>", "text/plain"),
        ("picture", b"\x89PNG\r\n\x1a\n....", "image/png"),
        ("unknown", b"....", "application/octet-stream"),
    ] {
        let file = user.at(&format!("/priv/{name}"));
        app.put(&file, body).header("content-type", "text/html").expect(201).await;
        let answer = app.get(&file).expect(200).await;
        assert_eq!(
            ["content-type", "x-content-type-options", "cache-control"].map(|name| answer.header(name)),
            [content_type, "nosniff", "no-store"]
        );
        assert!(answer.header("content-security-policy").starts_with("sandbox;"));
    }
}

#[tokio::test]
async fn revocation_stops_an_upload_in_flight() {
    let (server, user, _) = setup().await;
    let manager = user.manager().await;
    for size in [10, 500_000] {
        let app = user.app("/:rw").await;
        let mut upload = app.begin_upload(&user.at("/pub/a"), size).await;
        upload.send(&noise(size / 2)).await;
        if size > 10 {
            server.expect_blobs(1).await;
        }
        manager.revoke(&app.id).await;
        // A large upload is cut off unfinished; a small one is refused at its commit.
        if size == 10 {
            upload.send(&noise(5)).await;
        }
        assert_eq!(upload.status().await, 401);
        server.get(&user.at("/pub/a")).refused(404, "not_found").await;
    }
    server.expect_blobs(0).await;
}

#[tokio::test]
async fn revocation_stops_a_private_download_in_flight() {
    let (_server, user, app) = setup().await;
    app.put(&user.at("/priv/a"), vec![0; 40 << 20]).expect(201).await;
    let download = app.get(&user.at("/priv/a")).open().await;
    user.manager().await.revoke(&app.id).await;
    assert!(download.bytes().await.is_err());
}

#[tokio::test]
async fn an_upload_outlives_its_bearer_but_one_that_is_cut_off_leaves_the_old_file() {
    let (server, user, app) = setup().await;
    let (file, bytes) = (user.at("/pub/a"), noise(200_000));
    let mut slow = app.begin_upload(&file, bytes.len()).await;
    let mut broken = app.begin_upload(&file, bytes.len()).await;
    server.clock.advance(Duration::from_secs(2 * 3600));
    slow.send(&bytes).await;
    assert_eq!(slow.status().await, 201);
    broken.send(&[0; 100_000]).await;
    server.expect_blobs(2).await;
    drop(broken);
    server.expect_blobs(1).await;
    assert!(server.get(&file).expect(200).await.body == bytes);
}

#[tokio::test]
async fn a_file_that_is_being_replaced_always_reads_whole() {
    let (server, user, app) = setup().await;
    let file = user.at("/pub/a");
    app.put(&file, noise(40_000)).expect(201).await;
    let writes = async {
        for size in 40_001..40_040 {
            app.put(&file, noise(size)).expect(201).await;
        }
    };
    let reads = async {
        for _ in 0..150 {
            let answer = server.get(&file).expect(200).await;
            assert_eq!(answer.header("etag"), Digest::of(&answer.body).etag());
        }
    };
    tokio::join!(writes, reads);
    assert_eq!(
        user.manager().await.get("/v1/account").read::<Value>().await["used_bytes"],
        json!(40_039 + 256)
    );
}
