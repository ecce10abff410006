//! Writing, deleting, copying and moving.

use serde_json::Value;

use super::Drive;
use crate::{folders::transfer, harness::noise};

#[tokio::test]
async fn nothing_is_made_without_its_parent_and_a_parent_outlasts_its_last_child() {
    let (_server, drive) = Drive::with(&["/priv/a/only", "/priv/b/sub/only", "/priv/c/1", "/priv/c/2"]).await;
    for call in [
        drive.call("PUT", "/priv/none/a"),
        drive.call("PUT", "/priv/none/a").body(noise(40_000)),
        drive.call("MKCOL", "/priv/none/a"),
        drive.call("LOCK", "/priv/none/a").body(super::LOCK),
        drive.relocate("COPY", "/priv/c/1", "/priv/none/a"),
    ] {
        call.refused(409, "no_parent").await;
    }
    for path in ["/", "/priv/", "/priv/c", "/priv/c/1"] {
        drive.call("MKCOL", path).refused(405, "already_exists").await;
    }
    drive.call("PUT", "/priv/c").refused(409, "path_conflict").await;
    drive.call("DELETE", "/priv/c/1/").refused(404, "not_found").await;
    drive.call("DELETE", "/priv/c/").header("depth", "0").refused(400, "malformed").await;

    drive.call("DELETE", "/priv/a/only").expect(204).await;
    drive.relocate("MOVE", "/priv/b/sub", "/priv/sub").expect(201).await;
    drive.call("DELETE", "/priv/c/1").expect(204).await;
    assert_eq!(drive.list("/priv/").await, ["/priv/", "/priv/a/", "/priv/b/", "/priv/c/", "/priv/sub/"]);
    // Only the two that were left empty have cost anything.
    let used = 4 * 256 + "/priv/c/2/priv/b/sub/only".len();
    assert_eq!(drive.property("/", "quota-used-bytes").await, Some(used.to_string()));
}

#[tokio::test]
async fn a_copy_replaces_what_had_its_name_or_changes_nothing() {
    let (_server, drive) =
        Drive::with(&["/priv/a/1", "/priv/a/sub/2", "/priv/b/old", "/priv/c/deep/old", "/priv/f"]).await;
    let app = drive.user.app("/:r").await;
    let before = app.column(&drive.user.log(""), "path").await;
    for (call, status, code) in [
        (drive.relocate("MOVE", "/priv/a", "/priv/b").header("overwrite", "F"), 412, "destination_exists"),
        (drive.relocate("MOVE", "/priv/a", "/priv/b").header("overwrite", "no"), 400, "malformed"),
        (drive.relocate("MOVE", "/priv/a", "/priv/b").header("depth", "0"), 400, "malformed"),
        (drive.relocate("MOVE", "/priv/a", "/priv/a/sub"), 400, "malformed"),
        (drive.relocate("MOVE", "/priv/a/sub", "/priv/a"), 400, "malformed"),
        (drive.relocate("MOVE", "/priv/a/1", "/priv/a"), 400, "malformed"),
        (drive.relocate("MOVE", "/priv/f", "/priv/f/"), 400, "malformed"),
        (drive.relocate("MOVE", "/priv/none", "/priv/b"), 404, "not_found"),
        (
            drive.relocate("MOVE", "/priv/f", "/priv/b").header("if-match", "\"x\""),
            412,
            "precondition_failed",
        ),
        (drive.call("DELETE", "/priv/b").header("if-match", "\"x\""), 412, "precondition_failed"),
        (drive.call("DELETE", "/priv/b").header("if-none-match", "*"), 412, "precondition_failed"),
        (drive.call("MKCOL", "/priv/n").header("if-match", "*"), 412, "unsupported_header"),
        (drive.call("PUT", "/priv/f").header("content-range", "bytes 0-0/9"), 400, "unsupported_header"),
    ] {
        call.refused(status, code).await;
    }
    assert_eq!(app.column(&drive.user.log(""), "path").await, before);

    drive.relocate("COPY", "/priv/a", "/priv/b").expect(204).await;
    assert_eq!(drive.list("/priv/b").await, ["/priv/b/", "/priv/b/1", "/priv/b/sub/"]);
    drive.relocate("COPY", "/priv/f", "/priv/c/").expect(204).await;
    drive.relocate("MOVE", "/priv/a", "/priv/f").expect(204).await;
    drive.relocate("COPY", "/priv/b", "/priv/e").header("depth", "0").expect(201).await;
    assert_eq!(drive.list("/priv/").await, ["/priv/", "/priv/b/", "/priv/c", "/priv/e/", "/priv/f/"]);
    assert_eq!(
        [drive.read("/priv/c").await, drive.read("/priv/f/sub/2").await],
        ["/priv/f", "/priv/a/sub/2"]
    );

    // As editors save. No app hears that the file was deleted.
    let mut events = app.get(&drive.user.log("/stream")).events().await;
    drive.relocate("MOVE", "/priv/c", "/priv/b/1").expect(204).await;
    for (kind, path) in [("put", "/priv/b/1"), ("delete", "/priv/c")] {
        let event: Value = events.next().await.unwrap().1;
        assert_eq!([&event["kind"], &event["path"]], [kind, path]);
    }
}

#[tokio::test]
async fn an_uploads_conditions_are_decided_when_it_commits() {
    let (_server, drive) = Drive::with(&["/priv/a/file"]).await;
    let (app, file) = (drive.user.app("/:rw").await, drive.user.dav("/priv/a/file"));
    for header in ["If-Match: @", "If: ([@])"] {
        let tag = drive.property("/priv/a/file", "getetag").await.unwrap();
        let head =
            format!("{}\r\nContent-Length: 40000\r\nExpect: 100-continue\r\n", header.replace('@', &tag));
        let mut upload = app.begin("PUT", &file, &head).await;
        assert_eq!(upload.status().await, 100);
        drive.call("PUT", "/priv/a/file").body(header).expect(204).await;
        upload.send(&noise(40_000)).await;
        assert_eq!((upload.status().await, drive.read("/priv/a/file").await.as_str()), (412, header));
    }
}

#[tokio::test]
async fn a_huge_folder_is_neither_moved_nor_replaced_in_part_but_can_be_deleted() {
    let (_server, drive) = Drive::with(&["/pub/big/0/a", "/pub/small/a"]).await;
    let (user, app) = (&drive.user, drive.user.app("/:rw").await);
    // Made folders count towards the limit, and are the quickest rows to make.
    drive.call("DELETE", "/pub/big/0/a").expect(204).await;
    for round in 0..14 {
        transfer(&app, "copy", user, "/pub/big/", "/pub/spare/", false).expect(200).await;
        transfer(&app, "move", user, "/pub/spare/", &format!("/pub/big/r{round}/"), false).expect(200).await;
    }
    for (from, to) in [("/pub/big", "/pub/small"), ("/pub/small", "/pub/big")] {
        drive.relocate("MOVE", from, to).refused(400, "too_many_files").await;
    }
    drive.call("DELETE", "/pub/big").expect(204).await;
    assert_eq!(drive.list("/pub/").await, ["/pub/", "/pub/small/"]);
    assert_eq!(drive.read("/pub/small/a").await, "/pub/small/a");
}

#[tokio::test]
async fn a_change_that_is_only_partly_understood_changes_nothing() {
    let (_server, drive) = Drive::with(&["/priv/a/b"]).await;
    for (method, target) in [("DELETE", "/priv/a/?when_empty=true"), ("PUT", "/priv/a/b?.txt")] {
        drive.http.call(method, &format!("/dav/{}{target}", drive.user.key)).refused(400, "malformed").await;
    }
    drive.call("DELETE", "/priv/a/").body("<only>c</only>").expect(415).await;
    drive.relocate("MOVE", "/priv/a/", "/priv/c/").body("<keep/>").expect(415).await;
    drive.call("LOCK", "/priv/a/c").header("depth", "all").body(super::LOCK).refused(400, "malformed").await;
    let patch = super::SET_TIME.replace("</set>", "<prop><other/></prop></set>");
    assert!(drive.call("PROPPATCH", "/priv/a/b").body(patch).expect(207).await.text().contains("424"));
    let both = drive.user.at("/priv/a/") + "?recursive=true&when_empty=true";
    drive.user.app("/:rw").await.delete(&both).refused(400, "malformed").await;
    assert_eq!(drive.list("/priv/a/").await, ["/priv/a/", "/priv/a/b"]);
    assert_eq!(drive.read("/priv/a/b").await, "/priv/a/b");

    drive.call("PUT", "/priv/a/b").header("x-oc-mtime", "-86400").expect(204).await;
    assert_eq!(
        drive.property("/priv/a/b", "getlastmodified").await.unwrap(),
        "Thu, 01 Jan 1970 00:00:00 GMT"
    );
}
