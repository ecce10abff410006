//! Locks, and the `If` header.

use std::time::Duration;

use super::{Drive, LOCK, SET_TIME, texts};
use crate::folders::transfer;

impl Drive {
    /// Takes a lock, and gives the `If` header that names it.
    async fn lock(&self, path: &str, status: u16) -> String {
        let answer = self.call("LOCK", path).body(LOCK).expect(status).await;
        format!("<{}> ({})", self.user.dav(path), answer.header("lock-token"))
    }
}

#[tokio::test]
async fn a_folders_lock_holds_for_all_below_it_on_every_route() {
    let (_server, drive) = Drive::with(&["/priv/a/deep/1", "/priv/a0", "/priv/a.txt"]).await;
    let (user, app) = (&drive.user, drive.user.app("/:rw").await);
    let held = drive.lock("/priv/a", 200).await;
    for call in [
        app.put(&user.at("/priv/a/deep/er/new"), ""),
        app.delete(&user.at("/priv/")).query("recursive", true),
        app.call("MKCOL", &user.at("/priv/a/new/")),
        app.call("LOCK", &user.at("/priv/a/deep/1")),
        transfer(&app, "copy", user, "/priv/a0", "/priv/a/new", true),
        transfer(&app, "move", user, "/priv/a/deep/", "/priv/new/", true),
        drive.call("PROPPATCH", "/priv/a/deep").body(SET_TIME),
        drive.relocate("COPY", "/priv/a0", "/priv/a"),
        drive.call("LOCK", "/priv/").body(LOCK),
    ] {
        call.refused(423, "locked").await;
    }
    for beside in ["/priv/a0", "/priv/a.txt"] {
        drive.call("PUT", beside).expect(204).await;
    }
    drive.relocate("MOVE", "/priv/a0", "/priv/a/new").header("if", &held).expect(201).await;
    // The lock goes with its folder, and does not follow it.
    drive.relocate("MOVE", "/priv/a", "/priv/b").header("if", &held).expect(201).await;
    drive.call("MKCOL", "/priv/a").expect(201).await;
    drive.call("DELETE", "/priv/b").expect(204).await;
}

#[tokio::test]
async fn an_ended_lock_neither_blocks_nor_hides_another() {
    let (server, drive) = Drive::with(&["/priv/a/1", "/priv/a/2"]).await;
    let other = Drive::new(&drive.user, "/priv/a/:rw").await;
    let long = other.call("LOCK", "/priv/a/1").header("timeout", "Infinite").body(LOCK).expect(200).await;
    assert_eq!(texts(&long, "timeout"), ["Second-3600"]);
    drive.call("LOCK", "/priv/a/").body(LOCK).refused(423, "locked").await;
    other.revoke().await;
    drive.lock("/priv/a/", 200).await;
    drive.call("PUT", "/priv/a/2").refused(423, "locked").await;

    server.clock.advance(Duration::from_secs(601));
    let held = drive.lock("/priv/a/new", 201).await;
    assert_eq!(drive.read("/priv/a/new").await, "");
    drive.call("PUT", "/priv/a/2").expect(204).await;
    server.clock.advance(Duration::from_secs(500));
    drive.call("LOCK", "/priv/a/new").header("if", &held).expect(200).await;
    server.clock.advance(Duration::from_secs(500));
    drive.call("DELETE", "/priv/a/").refused(423, "locked").await;
    drive.call("DELETE", "/priv/a/new").header("if", &held).expect(204).await;
    drive.call("PUT", "/priv/a/new").expect(201).await;
}

#[tokio::test]
async fn only_its_holder_is_told_a_locks_token_and_a_narrower_token_cannot_end_it() {
    let (_server, drive) = Drive::with(&["/priv/a/sub/1"]).await;
    let other = Drive::new(&drive.user, "/priv/a/sub/:rw").await;
    let lock = drive.call("LOCK", "/priv/a/").body(LOCK).expect(200).await;
    let token = lock.header("lock-token");
    let ours = drive.find("/priv/a/sub/1", "0").expect(207).await;
    assert_eq!(texts(&ours, "locktoken"), [token.trim_matches(['<', '>'])]);
    assert_eq!([texts(&ours, "owner"), texts(&ours, "depth")], [["me & <you>"], ["infinity"]]);
    let theirs = other.find("/priv/a/sub/", "1").expect(207).await;
    assert_eq!([texts(&theirs, "activelock").len(), texts(&theirs, "locktoken").len()], [2, 0]);

    other
        .call("UNLOCK", "/priv/a/sub/1")
        .header("lock-token", token)
        .refused(403, "missing_capability")
        .await;
    drive.call("UNLOCK", "/priv/a").header("lock-token", "<opaquelocktoken:guess>").expect(409).await;
    drive.call("UNLOCK", "/priv/a").header("lock-token", token).expect(204).await;
    other.call("PUT", "/priv/a/sub/1").expect(204).await;
}

#[tokio::test]
async fn a_condition_that_cannot_be_read_or_would_test_a_guess_changes_nothing() {
    let (_server, drive) = Drive::with(&["/priv/secret", "/priv/in/a"]).await;
    let (writer, secret) = (Drive::new(&drive.user, "/priv/in/:w").await, drive.user.dav("/priv/secret"));
    let tag = drive.property("/priv/secret", "getetag").await.unwrap();
    for guess in
        [format!("<{secret}> ([{tag}])"), format!("<{secret}> (Not [\"x\"])"), "([\"x\"])".to_owned()]
    {
        writer.call("PUT", "/priv/in/a").header("if", &guess).refused(403, "missing_capability").await;
    }
    for value in
        ["", "()", "(<a>", "<a>", "(Not)", "(<a>) x", "<http://other.example/> (<a>)", &"(<a>)".repeat(65)]
    {
        drive.call("PUT", "/priv/in/a").header("if", value).refused(400, "malformed").await;
    }
    for body in [LOCK.replace("exclusive", "shared"), LOCK.replace("me ", &"x".repeat(600)), String::new()] {
        drive.call("LOCK", "/priv/in/a").body(body).refused(400, "malformed").await;
    }
    assert_eq!(drive.read("/priv/in/a").await, "/priv/in/a");
    drive
        .call("PUT", "/priv/in/a")
        .header("if", &format!("<{secret}> (<a>) (not <a> [{tag}])"))
        .expect(204)
        .await;
}

#[tokio::test]
async fn a_lock_ends_with_what_a_move_replaced() {
    let (_server, drive) = Drive::with(&["/priv/old/a", "/priv/new/b"]).await;
    let held = drive.lock("/priv/old/a", 200).await;
    drive.relocate("MOVE", "/priv/new/", "/priv/old/").header("if", &held).expect(204).await;
    drive.call("PUT", "/priv/old/a").expect(201).await;
}

#[tokio::test]
async fn a_lock_at_the_end_of_a_large_folder_refuses_its_deletion_before_anything_is_lost() {
    let (_server, drive) =
        Drive::with(&["/priv/0/a", "/priv/0/b", "/priv/0/c", "/priv/0/d", "/priv/0/e"]).await;
    // Doubling gives 10,240 files.
    for level in 0..11 {
        let [from, next] = [level, level + 1].map(|level| format!("/priv/{level}/"));
        drive.call("MKCOL", &next).expect(201).await;
        drive.relocate("COPY", &from, &format!("{next}a/")).expect(201).await;
        drive.relocate("MOVE", &from, &format!("{next}b/")).expect(201).await;
    }
    drive.lock("/priv/11/last", 201).await;
    drive.call("DELETE", "/priv/11/").refused(423, "locked").await;
    assert_eq!(drive.read(&format!("/priv/11/{}a", "a/".repeat(11))).await, "/priv/0/a");
}
