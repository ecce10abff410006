//! A database that a release wrote opens whole, wherever its migration is killed.

use std::{
    fs,
    io::{self, Read, Write},
    net::{TcpListener, TcpStream},
    process::Command,
    thread,
};

use keystead_homeserver::Clock;
use keystead_protocol::SecretKey;
use keystead_tests::{Process, copy_files, facts, fixture};
use serde_json::{Value, json};

use crate::{
    harness::User,
    world::{Cluster, NODES},
};

const TEXT: &str = "text/plain; charset=utf-8";

/// The fixture's public files, and their media types. The first release took two for pictures and one for a ZIP.
fn samples() -> [(&'static str, Vec<u8>, &'static str); 5] {
    let docx = "application/vnd.openxmlformats-officedocument.wordprocessingml.document";
    [
        ("/pub/bmi.csv", b"BMI,age\n22.5,41\n".into(), "text/csv"),
        ("/pub/bmi", b"BMI,age\n22.5,41\n".into(), "application/octet-stream"),
        ("/pub/letter.docx", [&b"PK\x03\x04"[..], &[0; 60]].concat(), docx),
        ("/pub/small.txt", "Grüße\n".into(), TEXT),
        ("/pub/large.txt", "Grüße\n".repeat(4_200).into(), TEXT),
    ]
}

/// A cluster with no node yet, on the fixture's database, blobs and key. Also gives its facts.
fn of_format(number: u8) -> (Cluster, Value) {
    let (cluster, name) = (Cluster::new(), format!("format-{number}-postgres"));
    copy_files(&fixture(&name).join("node"), cluster.folder.path());
    cluster.sql(&fs::read_to_string(fixture(&name).join("database.sql")).unwrap());
    (cluster, facts(&name))
}

/// The tables and their rows, as plain SQL that depends on no version of PostgreSQL.
fn dump(cluster: &Cluster) -> String {
    let flags = ["--no-owner", "--no-privileges", "--rows-per-insert=1000", &cluster.database_url()];
    let dump = Process::spawn(Command::new("pg_dump").args(flags)).wait().ok();
    let is_noise = |line: &str| {
        line.is_empty()
            || ["--", "SET ", "\\", "SELECT pg_catalog.set_config"].iter().any(|it| line.starts_with(it))
    };
    dump.lines().filter(|line| !is_noise(line)).flat_map(|line| [line, "\n"]).collect()
}

/// What a whole migration leaves. The first release refuses that version, and cannot commit without that table.
fn assert_migrated(cluster: &Cluster, facts: &Value) {
    let state = "SELECT max(version), to_regclass('keystead_commits') IS NULL, \
                 (SELECT last_value FROM keystead_cursors) FROM keystead_migrations";
    assert_eq!(cluster.sql(state), format!("2|t|{}", facts["cursor"]));
    let report = cluster.check();
    assert_eq!([&report["rows"], &report["files"]], [&facts["rows"], &facts["files"]]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_database_of_format_1_opens_whole_and_goes_on_from_where_it_was() {
    goes_on(of_format(1)).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_database_of_format_2_opens_whole_and_goes_on_from_where_it_was() {
    goes_on(of_format(2)).await;
}

async fn goes_on((cluster, facts): (Cluster, Value)) {
    let fact = |name: &str| facts[name].as_str().unwrap();
    let (node, site) = cluster.node_on(&Clock::manual(facts["time"].as_u64().unwrap())).await;
    assert_migrated(&cluster, &facts);
    assert_eq!(site.key.to_string(), fact("server"));
    let [ada, bob] =
        ["ada", "bob"].map(|name| User::new(&site, SecretKey::from_seed(&fact(name).parse().unwrap())));
    let [manager, bobs_manager, on_device, visit] =
        ["manager", "bobs_manager", "on_device", "visit"].map(|name| site.with_bearer(fact(name)));

    for (path, content, media_type) in samples() {
        let file = site.get(&ada.at(path)).expect(200).await;
        assert!(file.body == content, "{path}");
        let head = site.call("HEAD", &ada.at(path)).expect(200).await;
        assert_eq!([file.header("content-type"), head.header("content-type")], [media_type; 2], "{path}");
    }
    assert!(visit.get(&ada.at("/priv/team/large.txt")).expect(200).await.body == samples()[4].1);
    site.with_bearer(fact("revoked")).get("/v1/session").refused(401, "invalid_session").await;
    site.post("/v1/sessions", &facts["spent"]).refused(401, "replayed").await;
    assert_eq!(manager.get("/v1/activity").read::<Value>().await, facts["activity"]);

    let cursor = facts["cursor"].as_u64().unwrap();
    let log: Value = manager.get(&ada.log("?limit=1000")).read().await;
    assert_eq!(log["items"].as_array().unwrap().len() as u64, cursor);
    let mut stream = manager.get(&ada.log("/stream")).query("cursor", cursor).events().await;
    visit.put(&ada.at("/priv/team/new"), "new").expect(201).await;
    assert_eq!(stream.next().await.unwrap().1["cursor"], cursor + 1);
    drop(stream);
    on_device.put(&ada.at("/pub/small.txt"), "x").refused(423, "locked").await;
    // The copy keeps the body that it shares.
    manager.delete(&ada.at("/pub/large.txt")).expect(204).await;
    cluster.check();

    // Each account's rows are first counted by an operation that also ends some of them.
    manager.delete(&format!("/v1/devices/{}", fact("device"))).expect(204).await;
    on_device.get("/v1/session").refused(401, "invalid_session").await;
    bobs_manager.delete(&format!("/v1/members/{}", ada.key)).expect(204).await;
    site.with_bearer(fact("visit_at_bob")).get("/v1/session").refused(401, "invalid_session").await;
    cluster.check();

    bobs_manager.delete(&format!("/v1/grants/{}", fact("visitor"))).expect(204).await;
    visit.get("/v1/session").refused(401, "invalid_session").await;
    let phone = bob.device("/:rw", false);
    phone
        .visitor(&ada, "/priv/:r")
        .await
        .visit(&ada, None)
        .await
        .get(&ada.at("/priv/team/new"))
        .expect(200)
        .await;
    ada.device("/:rw", false).app("/pub/:rw").await.put(&ada.at("/pub/later"), "x").expect(201).await;
    assert_eq!(ada.manager().await.column("/v1/devices", "name").await.len(), 3);
    cluster.check();
    node.stop().await;
}

#[tokio::test]
async fn the_migration_waits_for_a_commit_of_format_1_and_counts_its_cursors() {
    let (cluster, _) = of_format(1);
    // As a node of the first release would, it locks the server's table and moves the counter, here to 300.
    let mut earlier = Process::spawn(&mut cluster.psql(
        "LOCK TABLE keystead_server IN EXCLUSIVE MODE;
         DO $$ BEGIN WHILE NOT EXISTS (SELECT FROM pg_locks WHERE NOT granted) LOOP PERFORM pg_sleep(0.02); END LOOP; END $$;
         UPDATE keystead_rows SET value = '\\xac02' WHERE key = 'counters/events'",
    ));
    cluster.until_sessions(1, "wait_event = 'PgSleep'").await;
    cluster.check();
    earlier.wait().ok();
    assert_eq!(cluster.sql("SELECT last_value FROM keystead_cursors"), "300");
}

#[tokio::test]
async fn a_command_does_not_migrate_under_a_running_node_of_format_1() {
    let (cluster, _) = of_format(1);
    let before = dump(&cluster);
    // As a node of the first release would, it keeps reading the log of commits.
    let polling =
        "DO $$ BEGIN LOOP PERFORM FROM keystead_commits; COMMIT; PERFORM pg_sleep(0.02); END LOOP; END $$";
    let _earlier = Process::spawn(&mut cluster.psql(polling));
    cluster.until_sessions(1, "wait_event = 'PgSleep'").await;
    let refused = Process::spawn(&mut cluster.command(&["usage"])).wait();
    assert!(refused.stderr.contains("nodes of an earlier Keystead still use it"), "{}", refused.stderr);
    assert!(dump(&cluster) == before);
}

#[tokio::test]
async fn a_node_that_is_killed_inside_any_step_of_the_migration_changes_nothing() {
    let (cluster, facts) = of_format(1);
    let before = dump(&cluster);
    for obstacle in [
        "SELECT pg_advisory_xact_lock(7738725071487066468)",
        "LOCK keystead_migrations",
        "LOCK keystead_server IN EXCLUSIVE MODE",
        "LOCK keystead_commits IN ACCESS SHARE MODE",
        "CREATE SEQUENCE keystead_cursors",
        "SELECT FROM keystead_rows WHERE key = 'counters/events' FOR UPDATE",
        "LOCK keystead_migrations IN SHARE MODE",
    ] {
        let holder = cluster.hold(obstacle).await;
        let mut node = Process::spawn(&mut cluster.command(&[]));
        cluster.until_sessions(1, &format!("{NODES} AND wait_event_type = 'Lock'")).await;
        node.kill();
        cluster.release(holder);
        cluster.until_sessions(0, NODES).await;
        assert!(dump(&cluster) == before, "{obstacle}");
    }
    cluster.check();
    assert_migrated(&cluster, &facts);
}

#[tokio::test]
async fn a_node_that_is_killed_after_any_statement_leaves_the_database_as_it_was_or_migrated() {
    let (cluster, facts) = of_format(1);
    let (before, mut last) = (dump(&cluster), String::new());
    for count in 1.. {
        last = kill_after(&cluster, count);
        cluster.until_sessions(0, NODES).await;
        if dump(&cluster) != before {
            break;
        }
    }
    assert!(last.contains("COMMIT"), "{last:?} changed the database");
    assert_migrated(&cluster, &facts);
}

/// Starts a node, and kills it when it has sent its `count`th statement. That is still delivered, and returned.
fn kill_after(cluster: &Cluster, count: usize) -> String {
    let (relay, port) = (TcpListener::bind("127.0.0.1:0").unwrap(), cluster.postgres.port());
    let url = cluster
        .database_url()
        .replace(&format!("127.0.0.1:{port}"), &relay.local_addr().unwrap().to_string());
    let mut node = Process::spawn(&mut cluster.command(&["--database-url", &url]));
    let (mut near, mut far) = (relay.accept().unwrap().0, TcpStream::connect(("127.0.0.1", port)).unwrap());
    [&near, &far].into_iter().for_each(|socket| socket.set_nodelay(true).unwrap());
    let (mut replies, mut back) = (far.try_clone().unwrap(), near.try_clone().unwrap());
    let replying = thread::spawn(move || io::copy(&mut replies, &mut back));
    // A message is a byte for its kind, which the first lacks, and then its length, which counts itself.
    let (mut message, mut head, mut statements) = (Vec::new(), 4, 0);
    while statements < count {
        message.resize(head, 0);
        near.read_exact(&mut message).unwrap_or_else(|_| panic!("{}", node.wait().stderr));
        message.resize(head - 4 + u32::from_be_bytes(*message.last_chunk().unwrap()) as usize, 0);
        near.read_exact(&mut message[head..]).unwrap();
        statements += usize::from(matches!(message[0], b'Q' | b'E'));
        if statements == count {
            node.kill();
        }
        far.write_all(&message).unwrap();
        head = 5;
    }
    far.shutdown(std::net::Shutdown::Write).unwrap();
    replying.join().unwrap().ok();
    String::from_utf8_lossy(&message).into_owned()
}

#[tokio::test]
#[ignore = "run it once for a release that changes a format, and rename what it writes"]
async fn write_new_fixtures() {
    let (cluster, place) = (Cluster::new(), fixture("new-postgres"));
    let [mut node] = cluster.nodes(&[]);
    let (ada, bob) = (node.user().await, node.user().await);
    let (manager, bobs_manager) = (ada.manager().await, bob.manager().await);
    for (path, content, _) in samples() {
        manager.put(&ada.at(path), content).expect(201).await;
    }
    for name in ["small.txt", "large.txt"] {
        let copy =
            json!({ "owner": ada.key, "from": format!("/pub/{name}"), "to": format!("/priv/team/{name}") });
        manager.post("/v1/copy", copy).read::<Value>().await;
    }
    // Past 127, the stored cursor takes a second byte.
    for number in 0..125 {
        manager.put(&ada.at("/pub/n"), number.to_string()).expect(201).await;
    }
    let (device, revoked) = (ada.device("/:rw", false), ada.app("/:r").await);
    let (on_device, spent) = (device.app("/pub/:rw").await, ada.approve("/pub/:r").body());
    node.post("/v1/sessions", &spent).read::<Value>().await;
    manager.revoke(&revoked.id).await;
    manager.delete(&format!("/v1/devices/{}", SecretKey::generate().public_key())).expect(204).await;
    for (owner, member) in [(&manager, &bob), (&bobs_manager, &ada)] {
        let membership = json!({ "member": member.key, "path": "/priv/team/", "role": "writer" });
        owner.post("/v1/members", membership).expect(204).await;
    }
    let visitor = bob.visitor(&ada, "/priv/:rw").await;
    manager.call("LOCK", &ada.at("/pub/small.txt")).header("timeout", "Second-60").expect(200).await;
    let mut facts = json!({
        "server": node.key,
        "ada": ada.signer.seed().to_text(),
        "bob": bob.signer.seed().to_text(),
        "manager": manager.bearer,
        "bobs_manager": bobs_manager.bearer,
        "device": device.signer.public_key(),
        "on_device": on_device.bearer,
        "revoked": revoked.bearer,
        "spent": spent,
        "visitor": visitor.id,
        "visit": visitor.visit(&ada, None).await.bearer,
        "visit_at_bob": ada.visitor(&bob, "/priv/:r").await.visit(&bob, None).await.bearer,
        "activity": manager.get("/v1/activity").read::<Value>().await,
        "cursor": manager.get(&ada.log("?limit=1000")).read::<Value>().await["cursor"],
        "time": node.now(),
    });
    node.process.signal("TERM");
    node.process.wait().ok();
    let report = cluster.check();
    (facts["rows"], facts["files"]) = (report["rows"].clone(), report["files"].clone());
    copy_files(cluster.folder.path(), &place.join("node"));
    fs::write(place.join("database.sql"), dump(&cluster)).unwrap();
    fs::write(place.join("facts.json"), format!("{facts:#}\n")).unwrap();
}
