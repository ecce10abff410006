//! `kill -9`, the order of syncs, and a disk that takes no more.

use std::{fs, process::Command, time::UNIX_EPOCH};

use keystead_tests::{Process, Server, binary, on_postgres, system_tool};

use crate::{
    load::{Dice, Load},
    person::{Person, attempt, outcome},
    support::{Admin, HOMESERVER, blobs, body, large, resident, run, run_json, text, until},
};

#[tokio::test]
async fn kill_9_takes_nothing_that_was_acknowledged() {
    let rounds = std::env::var("KEYSTEAD_CRASH_ROUNDS").map_or(8, |rounds| rounds.parse().unwrap());
    let (mut server, mut dice) = (Server::homeserver(), Dice(9));
    let mut load = Load::new(&server.url()).await;
    for round in 1..=rounds {
        load.run(1 + dice.below(30), async || server.kill()).await;
        server.restart();
        load.audit(&server.url(), round == rounds).await;
        let report = body(Admin::of(server.data_dir()).call("POST", "/v1/check")).await;
        assert!(report.contains("\"fault_count\":0"), "{report}");
    }
    let named = run_json(server.data_dir(), &["check"]).await["blobs"].clone();
    if on_postgres() {
        // A node spares new blobs, which another node may be uploading.
        server.kill();
        for blob in blobs(server.data_dir()) {
            fs::File::open(blob).unwrap().set_modified(UNIX_EPOCH).unwrap();
        }
        server.restart();
    }
    until("torn uploads are swept", async || named == blobs(server.data_dir()).len()).await;
    println!("kill -9: {load}");
}

/// The simulated disk holds only the database, so the blobs' side of a power loss is read off the system calls.
#[tokio::test]
async fn a_blob_and_its_name_are_synced_before_the_commit_and_the_old_one_goes_after_it() {
    let Some(strace) = system_tool("strace").filter(|_| !on_postgres()) else { return };
    let place = tempfile::tempdir().unwrap();
    let (folder, trace) = (place.path().join("data"), place.path().join("trace"));
    // With -D the server itself is the child, so that killing it ends the tracer too.
    let mut command = Command::new(strace);
    command.env_clear().args(["-D", "-f", "-y", "-e", "trace=fsync,fdatasync,unlink,unlinkat,writev", "-o"]);
    command.arg(&trace).arg(binary(HOMESERVER)).args([
        "--listen",
        "127.0.0.1:0",
        "--signup",
        "open",
        "--data-dir",
    ]);
    let server = Process::spawn(command.arg(&folder));
    let ada = resident(&server.line_with("listening on ").replace("listening on ", "")).await;
    body(ada.file("PUT", "/priv/large").body(large() + "!")).await;

    let steps = || -> Vec<&str> {
        let step = |line: &str| match line {
            _ if line.contains("HTTP/1.1 201") => Some("reply"),
            _ if line.contains("unlink") && line.contains("/blobs/") => Some("remove"),
            _ if line.contains("sync(") && line.contains("/blobs/") => Some("blob"),
            _ if line.contains("sync(") && line.contains("/blobs>") => Some("name"),
            _ if line.contains("sync(") && line.contains("/homeserver.redb>") => Some("commit"),
            _ => None,
        };
        let all: Vec<&str> = fs::read_to_string(&trace).unwrap().lines().filter_map(step).collect();
        all[all.iter().rposition(|step| *step == "blob").unwrap()..].to_vec()
    };
    until("the upload is traced", async || steps().contains(&"remove") && steps().contains(&"reply")).await;
    let mut steps = steps();
    steps.dedup();
    assert!(
        matches!(
            steps[..],
            ["blob", "name", "commit", "reply", "remove"] | ["blob", "name", "commit", "remove", "reply"]
        ),
        "{steps:?}"
    );
}

#[tokio::test]
async fn a_full_disk_gives_no_false_success_and_health_is_bad_until_it_is_cured() {
    let Some(prlimit) = system_tool("prlimit").filter(|_| !on_postgres()) else { return };
    let (mut server, place) = (Server::homeserver(), tempfile::tempdir().unwrap());
    let (admin, mut ada) = (Admin::of(server.data_dir()), resident(&server.url()).await);
    let limit_files = |bytes: &str| {
        let flags = [format!("--pid={}", server.process().id()), format!("--fsize={bytes}:")];
        Process::spawn(Command::new(&prlimit).args(flags)).wait().ok();
    };
    let put = async |person: &Person, number: usize, size: usize| {
        attempt(person.file("PUT", &format!("/pub/fill/{number}")).body(vec![b'x'; size])).await.is_some()
    };
    assert!(admin.is_healthy().await);

    // The database can no longer grow.
    limit_files(&fs::metadata(server.data_dir().join("homeserver.redb")).unwrap().len().to_string());
    let mut stored = 0;
    while put(&ada, stored, 30_000).await {
        stored += 1;
        assert!(stored < 1_000, "the limit does not bite");
    }
    assert!(!admin.is_healthy().await);
    assert_eq!(outcome(ada.file("PUT", "/pub/huge").body(vec![0; 20 << 20])).await, "unavailable");
    server.process().line_with("File too large");
    // A commit that fits does not make it healthy, and neither does the server's own retry.
    for _ in 0..6 {
        put(&ada, stored + 1, 1).await;
        tokio::time::sleep(std::time::Duration::from_millis(250)).await;
        assert!(!admin.is_healthy().await);
    }
    assert!(run(server.data_dir(), &["health"]).await.failed().contains("the store is failing"));
    assert_eq!(admin.metric("keystead_healthy").await, 0);
    until("reads go on", async || attempt(ada.file("GET", "/priv/large")).await.is_some()).await;
    let backup = place.path().join("backup");
    until("a backup succeeds", async || {
        run(server.data_dir(), &["backup", text(&backup)]).await.status.success()
    })
    .await;

    limit_files("unlimited");
    until("health is good", async || admin.is_healthy().await).await;
    assert!(put(&ada, stored, 30_000).await);

    // The relay's file fails, and the blobs' probe stays just within the limit.
    limit_files("65536");
    let post = || ada.anonymous("POST", "/inbox/full").body(vec![0; 16_000]);
    let mut number = 0;
    while attempt(ada.anonymous("POST", &format!("/inbox/{number}")).body(vec![0; 16_000])).await.is_some() {
        number += 1;
    }
    let blames_relay = async || {
        let health = admin.anonymous("GET", "/health").send().await.unwrap();
        health.status() == 503 && health.text().await.unwrap().contains("the relay's store")
    };
    until("health is bad", async || attempt(post()).await.is_none() && blames_relay().await).await;
    limit_files("unlimited");
    until("health is good", async || admin.is_healthy().await).await;
    assert_eq!(outcome(post()).await, "ok");

    server.restart();
    ada.reconnect(&server.url());
    for number in 0..=stored {
        assert_eq!(body(ada.file("GET", &format!("/pub/fill/{number}"))).await.len(), 30_000);
    }
    assert_eq!(outcome(ada.file("GET", "/pub/huge")).await, "not_found");
    run(server.data_dir(), &["check"]).await.ok();
}
