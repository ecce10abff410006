//! Header fields that change what a request means, and the types that files are served with.

use std::time::{Duration, SystemTime};

use serde_json::json;

use crate::{files::setup, folders::transfer, harness::noise};

const LONG_AGO: &str = "Thu, 01 Jan 2015 00:00:00 GMT";

#[tokio::test]
async fn a_write_with_a_field_that_would_be_ignored_is_refused_and_changes_nothing() {
    let (_server, user, app) = setup().await;
    let (file, whole) = (user.at("/pub/a/file"), noise(100_000));
    app.put(&file, whole.clone()).expect(201).await;
    let lock = "<opaquelocktoken:00000000-0000-4000-8000-000000000000>";
    for (name, value, status, code) in [
        ("content-range", "bytes 60000-99999/100000", 400, "unsupported_header"),
        ("range", "bytes=60000-", 400, "unsupported_header"),
        ("x-update-range", "append", 400, "unsupported_header"),
        ("content-encoding", "gzip", 415, "unsupported_header"),
        ("content-encoding", "identity, br", 415, "unsupported_header"),
        ("expect", "a-miracle", 417, "unsupported_header"),
        ("if-unmodified-since", "yesterday", 400, "malformed"),
        ("if", &format!("(Not {lock})"), 400, "malformed"),
        ("if", &format!("({lock} [\"tag\"])"), 400, "malformed"),
        ("if", "([\"tag\"])", 400, "malformed"),
    ] {
        for call in [app.put(&file, whole[60_000..].to_vec()), app.put(&file, "small"), app.delete(&file)] {
            let problem = call.header(name, value).refused(status, code).await;
            assert!(problem["detail"].as_str().unwrap().starts_with(name), "{problem}");
        }
    }
    let mut coded = app.begin("PUT", &file, "Transfer-Encoding: gzip, chunked\r\n").await;
    assert_eq!(coded.status().await, 400);
    assert!(app.get(&file).expect(200).await.body == whole);
    app.put(&file, "plain").header("content-encoding", "Identity").expect(201).await;
}

#[tokio::test]
async fn a_condition_is_refused_by_each_request_that_would_not_evaluate_it() {
    let (_server, user, app) = setup().await;
    let (manager, file) = (user.manager().await, user.at("/pub/a/file"));
    app.put(&file, "kept").expect(201).await;
    for (name, value) in [("if-match", "\"x\""), ("if-none-match", "*"), ("if-unmodified-since", LONG_AGO)] {
        for call in [
            app.delete(&user.at("/pub/a/")).query("recursive", true),
            app.call("LOCK", &file),
            transfer(&app, "move", &user, "/pub/a/", "/pub/b/", true),
            app.delete("/v1/session"),
            app.delete("/auth/grant/session"),
            manager.delete("/v1/account"),
            manager.call("PATCH", "/v1/account").json(json!({ "refuse_v0_tokens": true })),
        ] {
            let answer = call.header(name, value).send().await;
            assert!(matches!(
                (answer.status, &*answer.outcome()),
                (412, "unsupported_header") | (400, "malformed")
            ));
        }
    }
    assert_eq!(app.get(&file).expect(200).await.text(), "kept");
    app.put(&file, "not locked").expect(201).await;
}

#[tokio::test]
async fn a_file_that_changed_after_the_date_is_neither_read_nor_changed() {
    let (server, user, app) = setup().await;
    let file = user.at("/pub/file");
    let etag = app
        .put(&file, "first")
        .header("if-unmodified-since", LONG_AGO)
        .expect(201)
        .await
        .header("etag")
        .to_owned();
    let since = |method: &str, date: &str| app.call(method, &file).header("if-unmodified-since", date);
    for method in ["GET", "HEAD", "PUT", "DELETE"] {
        since(method, LONG_AGO).expect(412).await;
    }
    since("PUT", LONG_AGO).body(noise(100_000)).expect(412).await;
    assert_eq!(since("GET", "no date").expect(200).await.text(), "first");
    since("GET", LONG_AGO).header("if-match", &etag).expect(200).await;

    let then = httpdate::fmt_http_date(SystemTime::from(server.now()));
    server.clock.advance(Duration::from_secs(1));
    since("PUT", &then).body("second").expect(201).await;
    since("DELETE", &then).expect(412).await;
    since("DELETE", &httpdate::fmt_http_date(server.now().into())).expect(204).await;
}

#[tokio::test]
async fn head_of_a_folder_answers_as_get_does() {
    let (server, user, app) = setup().await;
    app.put(&user.at("/priv/a/file"), "x").expect(201).await;
    for (http, folder, name, value, status) in [
        (&*app, "/priv/a/", "accept", "*/*", 200),
        (&*app, "/priv/a/", "accept", "Application/JSON", 200),
        (&*app, "/priv/none/", "accept", "*/*", 404),
        (&**server, "/priv/a/", "accept", "*/*", 401),
        (&*app, "/priv/a/", "if-match", "\"x\"", 412),
        (&*app, "/priv/a/", "if-none-match", "*", 304),
    ] {
        let ask = |method| http.call(method, &user.at(folder)).header(name, value).expect(status);
        let (get, head) = (ask("GET").await, ask("HEAD").await);
        for field in ["content-type", "content-length"].into_iter().filter(|_| status != 304) {
            assert_eq!(head.header(field), get.header(field), "{folder} {name}");
        }
    }
}

#[tokio::test]
async fn a_files_type_follows_its_name_unless_its_bytes_know_better() {
    let (_server, user, app) = setup().await;
    let (zip, png) = (&b"PK\x03\x04\x14\0\0\0"[..], &b"\x89PNG\r\n\x1a\n\0\0"[..]);
    let (late, cut) = ("a".repeat(40_000) + "é", "a".to_owned() + &"é".repeat(20_000));
    let legacy = [b"<meta charset=windows-1252>", &[b'a'; 40_000][..], b"caf\xe9"].concat();
    for (name, body, expected) in [
        ("bmi.csv", &b"BMI,age\n22,40"[..], "text/csv"),
        ("latin.csv", b"BMI,\xe2ge\n22,40", "text/csv"),
        ("gift.txt", b"GIFT ideas", "text/plain"),
        ("dos.csv", b"BMI,\xe2ge\r\n22,40\r\n\x1a", "text/csv"),
        ("mz.log", b"MZ started 1\x082", "text/plain"),
        ("tab.txt", "GIFT café\x0bthé".as_bytes(), "text/plain; charset=utf-8"),
        ("legacy.html", &legacy, "text/html"),
        ("a.tgz", b"\x1f\x8b\x08\0", "application/gzip"),
        ("gift", b"GIFT ideas", "application/octet-stream"),
        ("MZ notes", b"MZ is a prefix", "application/octet-stream"),
        ("a.docx", zip, "application/vnd.openxmlformats-officedocument.wordprocessingml.document"),
        ("a.EPUB", zip, "application/epub+zip"),
        ("archive", zip, "application/zip"),
        ("archive.txt", zip, "application/zip"),
        ("a.cjs", b"exports.a = 1", "text/javascript"),
        ("a.mjs", "export default 'é'".as_bytes(), "text/javascript; charset=utf-8"),
        ("a.ts", b"let a: number", "text/plain"),
        ("film.ts", b"\x47\x40\0\x10", "video/vnd.dlna.mpeg-tts"),
        ("a.woff", b"wOFF\0\x01\0\0", "font/woff"),
        ("a.woff2", b"wOF2\0\x01\0\0", "font/woff2"),
        ("a.otf", b"OTTO\0\x01", "font/otf"),
        ("font", b"\0\x01\0\0\0\x01", "font/ttf"),
        ("café.txt", "café".as_bytes(), "text/plain; charset=utf-8"),
        ("late.md", late.as_bytes(), "text/markdown; charset=utf-8"),
        ("cut.html", cut.as_bytes(), "text/html; charset=utf-8"),
        ("wide.txt", b"\xff\xfec\0a\0", "text/plain"),
        ("a.json", "\"é\"".as_bytes(), "application/json"),
        ("really-a-png.jpg", png, "image/png"),
        ("a.bin", png, "image/png"),
        ("paper", b"%PDF-1.4 all text", "application/pdf"),
        ("css.d/.css", b"", "application/octet-stream"),
    ] {
        let file = user.at(&format!("/pub/{name}"));
        app.put(&file, body.to_vec()).expect(201).await;
        for method in ["GET", "HEAD"] {
            assert_eq!(app.call(method, &file).expect(200).await.header("content-type"), expected, "{name}");
        }
    }
    transfer(&app, "move", &user, "/pub/archive", "/pub/a.odt", false).expect(200).await;
    let renamed = app.get(&user.at("/pub/a.odt")).expect(200).await;
    assert_eq!(renamed.header("content-type"), "application/vnd.oasis.opendocument.text");
}

#[tokio::test]
async fn a_body_that_was_chunked_twice_is_refused() {
    let (_server, user, app) = setup().await;
    let file = user.at("/pub/file");
    for head in [
        "Transfer-Encoding: chunked, chunked\r\n",
        "Transfer-Encoding: chunked\r\nTransfer-Encoding: chunked\r\n",
    ] {
        app.put(&file, "kept").expect(201).await;
        let mut raw = app.begin("PUT", &file, head).await;
        raw.send(b"d\r\n3\r\nnew\r\n0\r\n\r\n\r\n0\r\n\r\n").await;
        let status = raw.status().await;
        assert_eq!((status, app.get(&file).send().await.text().as_str()), (400, "kept"));
    }
}

#[tokio::test]
async fn a_weak_tag_or_a_star_does_not_satisfy_if_range() {
    let (_server, user, app) = setup().await;
    let (file, mut statuses) = (user.at("/pub/file"), Vec::new());
    let etag = app.put(&file, "0123456789").expect(201).await.header("etag").to_owned();
    for value in [format!("W/{etag}"), "*".to_owned()] {
        statuses
            .push(app.get(&file).header("range", "bytes=5-").header("if-range", &value).send().await.status);
    }
    assert_eq!(statuses, [200, 200]);
}

#[tokio::test]
async fn other_ways_to_send_a_part_and_a_misspelt_star_change_nothing() {
    let (_server, user, app) = setup().await;
    let file = user.at("/pub/file");
    app.put(&file, "kept").expect(201).await;
    for (name, value, code) in [
        ("content-type", "Multipart/Byteranges; boundary=x", "unsupported_header"),
        ("content-type", "message/byterange", "unsupported_header"),
        ("upload-offset", "4", "unsupported_header"),
        ("upload-complete", "?0", "unsupported_header"),
        ("if-none-match", "\"*\"", "malformed"),
        ("if-none-match", "W/*", "malformed"),
    ] {
        app.put(&file, "new").header(name, value).refused(400, code).await;
    }
    assert_eq!(app.get(&file).send().await.text(), "kept");
}
