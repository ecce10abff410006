//! Nothing outlives its revocation or deletion.

use std::time::Duration;

use tokio::io::AsyncReadExt;

use crate::{
    files::setup,
    harness::{Server, noise},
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
