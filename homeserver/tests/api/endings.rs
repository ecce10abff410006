//! Nothing outlives its revocation or deletion.

use std::time::Duration;

use keystead_protocol::pubky::Token;
use tokio::io::AsyncReadExt;

use crate::{
    files::setup,
    folders::transfer,
    harness::{App, Server, User, noise, race},
    wire::{Http, PATIENCE, Raw},
};

/// Far more than the sockets hold.
const FILM: usize = 24 << 20;

#[tokio::test]
async fn a_revoked_tokens_public_streams_end_and_free_their_slots() {
    let server = Server::with(|config| config.limits.max_streams_per_user = 3).await;
    let (user, other) = (server.user().await, server.user().await);
    let (app, manager) = (user.app("/pub/a/:r").await, user.manager().await);
    let own = app.get(&user.log("/stream?path=/pub/")).events().await;
    let foreign = app.get(&other.log("/stream?path=/pub/")).events().await;
    let pubky = app.get(&format!("/events-stream?live=true&user={}", other.key)).open().await;
    let fresh = user.app("/pub/:r").await;
    fresh.get(&user.log("/stream")).refused(429, "rate_limited").await;
    manager.revoke(&app.id).await;
    own.expect_cut_off().await;
    foreign.expect_cut_off().await;
    assert_eq!(pubky.text().await.unwrap(), "");
    fresh.get(&user.log("/stream")).events().await;
}

#[tokio::test]
async fn a_lock_ends_with_the_grant_that_took_it() {
    let (_server, user, app) = setup().await;
    let (manager, file) = (user.manager().await, user.at("/pub/a"));
    app.call("LOCK", &file).header("timeout", "Second-60").expect(200).await;
    manager.put(&file, "mine").refused(423, "locked").await;
    manager.revoke(&app.id).await;
    manager.put(&file, "mine").expect(201).await;
    manager.call("LOCK", &file).expect(200).await;
}

/// Starts a download, and takes nothing more of it.
async fn stalled(http: &Http, file: &str) -> Raw {
    let mut download = http.begin("GET", file, "Connection: close\r\n").await;
    assert_eq!(download.status().await, 200);
    download
}

async fn is_whole(mut download: Raw) -> bool {
    let mut body = Vec::new();
    download.0.read_to_end(&mut body).await.is_ok() && body.len() == FILM
}

/// Waits until this process, which runs the server, keeps `count` deleted files of `size` bytes open.
async fn until_held(size: usize, count: usize) {
    let is_held = |open: &std::fs::DirEntry| {
        let is_deleted =
            open.path().read_link().is_ok_and(|file| file.to_string_lossy().ends_with("(deleted)"));
        is_deleted && std::fs::metadata(open.path()).is_ok_and(|file| file.len() == size as u64)
    };
    let settled = async {
        while std::fs::read_dir("/proc/self/fd")
            .is_ok_and(|all| all.flatten().filter(is_held).count() != count)
        {
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
    };
    tokio::time::timeout(PATIENCE, settled).await.expect("the wrong number of deleted files is held open");
}

#[tokio::test]
async fn a_stalled_download_keeps_no_deleted_file_and_a_replaced_one_only_within_the_quota() {
    let server = Server::with(|config| config.limits.quota = 2 * FILM as u64 + 10_000).await;
    let user = server.user().await;
    let (app, file, film) = (user.manager().await, user.at("/pub/film"), noise(FILM));
    let mut downloads = Vec::new();
    app.put(&file, film.clone()).expect(201).await;
    for _ in 0..3 {
        downloads.push(stalled(&server, &file).await);
        app.put(&file, film.clone()).expect(201).await;
    }
    server.expect_blobs(1).await;
    until_held(FILM, 1).await;
    let whole = futures_util::future::join_all(downloads.into_iter().map(is_whole)).await;
    assert_eq!(whole.iter().filter(|is_whole| **is_whole).count(), 1);

    for deletion in [file.as_str(), "/v1/account"] {
        app.put(&file, film.clone()).expect(201).await;
        let download = stalled(&server, &file).await;
        app.delete(deletion).expect(204).await;
        server.expect_blobs(0).await;
        until_held(FILM, 0).await;
        assert!(!is_whole(download).await);
    }
}

#[tokio::test]
async fn a_download_goes_on_when_its_file_is_renamed() {
    let (server, user, app) = setup().await;
    app.put(&user.at("/pub/film"), noise(FILM)).expect(201).await;
    let download = stalled(&server, &user.at("/pub/film")).await;
    transfer(&app, "move", &user, "/pub/film", "/pub/renamed", false).expect(200).await;
    assert!(is_whole(download).await);
}

#[tokio::test]
async fn revocation_stops_a_small_download_that_a_rate_slows() {
    let server = Server::with(|config| config.limits.read_rate = "1000/1s".parse().ok()).await;
    let user = server.user().await;
    let (app, manager, file) = (user.app("/:r").await, user.manager().await, user.at("/priv/x"));
    manager.put(&file, noise(10_000)).expect(201).await;
    let download = app.get(&file).open().await;
    manager.revoke(&app.id).await;
    assert!(download.bytes().await.is_err());
}

/// Makes `hundreds` of empty files with long names below `/pub/a/`.
async fn fill(app: &App, user: &User, hundreds: usize) {
    race((0..100).map(|n| app.put(&user.at(&format!("/pub/a/0/{0:x>250}/{0:x>250}/{n:x>250}", "")), "")))
        .await;
    for n in 1..hundreds {
        transfer(app, "copy", user, "/pub/a/0/", &format!("/pub/a/{n}/"), false).expect(200).await;
    }
}

#[tokio::test]
async fn a_revoked_apps_stream_frees_its_slot_though_nobody_reads_it() {
    let server = Server::with(|config| config.limits.max_streams_per_user = 1).await;
    let user = server.user().await;
    let (app, manager) = (user.app("/:rw").await, user.manager().await);
    fill(&app, &user, 100).await;
    let _stalled = stalled(&app, &user.log("/stream?cursor=0")).await;
    manager.get(&user.log("/stream")).refused(429, "rate_limited").await;
    fill(&app, &user, 1).await;
    manager.revoke(&app.id).await;
    // The stream itself would notice only when its connection times out, thousands of tries later.
    for _ in 0..50 {
        if manager.get(&user.log("/stream")).open().await.status() == 200 {
            return;
        }
    }
    panic!("the slot is still taken");
}

#[tokio::test]
async fn an_upload_that_waits_for_its_commit_keeps_its_part_of_the_quota() {
    let server = Server::with(|config| config.limits.quota = 5_000_000).await;
    let user = server.user().await;
    let app = user.app("/:rw").await;
    fill(&app, &user, 10).await;
    app.put(&user.at(&format!("/pub/b/9/{0:x>250}/{0:x>250}/{1:x>250}", "", 99)), "").expect(201).await;
    // Each of these is long, and is refused at its last file.
    let mut work = tokio::task::JoinSet::new();
    for _ in 0..100 {
        work.spawn(transfer(&app, "copy", &user, "/pub/a/", "/pub/b/", false).send());
    }
    assert_eq!(work.join_next().await.unwrap().unwrap().status, 409);
    let head = "Content-Length: 3000000\r\nExpect: 100-continue\r\n";
    let mut first = app.begin("PUT", &user.at("/pub/first"), head).await;
    assert_eq!(first.status().await, 100);
    first.send(&noise(3_000_000)).await;
    for _ in 0..20 {
        work.join_next().await;
        assert_eq!(app.begin("PUT", &user.at("/pub/second"), head).await.status().await, 507);
    }
    user.manager().await.revoke(&app.id).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_revocation_does_not_pass_to_another_accounts_cookie_when_its_bearer_ends() {
    let server = Server::with(|config| config.edge.rate_limits = keystead_edge::Switch::Off).await;
    let (one, other) = (server.user().await, server.user().await);
    let token = Token::sign(&other.signer, &"/:rw".parse().unwrap(), server.now().into()).unwrap();
    let opened = server.call("POST", "/session").body(token.to_bytes().to_vec()).expect(200).await;
    let cookie = opened.header("set-cookie").split(';').next().unwrap();
    for _ in 0..40 {
        let (manager, app) = (one.manager().await, other.app("/pub/:r").await);
        let revocation = manager.delete(&format!("/auth/grant/session/{}", app.id));
        let revocation = revocation.header("pubky-host", &other.key.to_string()).header("cookie", cookie);
        let (_, answer) = tokio::join!(manager.delete("/auth/grant/session").send(), revocation.send());
        assert!([200, 401, 404].contains(&answer.status), "{}", answer.outcome());
    }
}
