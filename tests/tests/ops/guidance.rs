//! What the server tells an operator who is about to slip, or has.

use std::fs;

use keystead_tests::{Process, Server, command, homeserver_command, on_postgres};

use crate::{
    person::Person,
    support::{HOMESERVER, name, resident, run, run_json, text},
};

#[tokio::test]
async fn making_a_data_folder_is_said_loudly_until_a_server_has_run_on_it() {
    if on_postgres() {
        return;
    }
    let place = tempfile::tempdir().unwrap();
    let folder = place.path().join("typo");
    let first = run(&folder, &["invite", "create"]).await;
    assert!(first.stderr.contains("WARNING: this invite is for a NEW server"), "{first:?}");
    assert!(first.stderr.contains(text(&folder)) && first.ok().lines().count() == 1);
    assert!(run(&folder, &["invite", "create"]).await.stderr.contains("NEW server"));
    let mut server = Server::homeserver();
    assert!(server.terminate().stderr.contains("made a NEW data folder"));
    assert!(!run(server.data_dir(), &["invite", "create"]).await.stderr.contains("NEW"));
}

#[tokio::test]
async fn a_backup_to_standard_output_is_whole_and_leaves_no_file() {
    let (server, place) = (Server::homeserver(), tempfile::tempdir().unwrap());
    resident(&server.url()).await;
    let mut backup = homeserver_command(server.data_dir(), &["backup", "-"]);
    let taken = Process::spawn(backup.current_dir(&place)).finished().await;
    assert!(taken.status.success() && taken.stderr.contains("files   2"), "{}", taken.stderr);
    assert_eq!(fs::read_dir(&place).unwrap().count(), 0);
    let mut verify = homeserver_command(place.path(), &["restore", "-", "--verify-only"]);
    assert!(Process::spawn_with_input(&mut verify, taken.stdout_bytes).wait().ok().contains("is whole"));

    let full = backup.stdout(fs::File::create("/dev/full").unwrap()).output().unwrap();
    assert!(
        !full.status.success() && String::from_utf8_lossy(&full.stderr).contains("not whole"),
        "{full:?}"
    );
}

#[test]
fn checking_the_settings_names_a_fault_and_touches_nothing() {
    let place = tempfile::tempdir().unwrap();
    let check = |program: &str, settings: &str| {
        let file = tempfile::NamedTempFile::new().unwrap();
        fs::write(&file, settings).unwrap();
        Process::spawn(
            command(program).args(["--check-config", "--config", text(file.path())]).current_dir(&place),
        )
        .wait()
    };
    assert!(check(HOMESERVER, "quota = '1GiB'").ok().contains("valid"));
    assert!(check("keystead-relay", "data-dir = 'relay'").ok().contains("valid"));
    let gate =
        "site = 'https://a.example'\nrelay = 'https://a.example/inbox'\nsecret-file = 'secret'\nallow = ";
    assert!(check("keystead-gate", &format!("{gate}'/dev/null'")).ok().contains("valid"));
    assert!(check("keystead-gate", &format!("{gate}'missing'")).failed().contains("missing"));
    for (settings, fault) in [
        ("\nqouta = '1GiB'", "line 2"),
        ("data-dir = '/dev/null'", "not a folder"),
        ("key-file = 'key'", "--database-url"),
        ("authenticator-url = 'http://auth.example'", "https://"),
        ("authenticator-url = 'https://example.com/auth'", "no path"),
        ("authenticator-dir = 'dist'", "--authenticator-url"),
        ("discovery = 'http://127.0.0.1:1'\npublic-url = 'https://example.com/home'", "cannot carry a path"),
    ] {
        let said = check(HOMESERVER, settings).failed();
        assert!(said.contains(fault), "{said}");
    }
    assert!(check(HOMESERVER, "discovery = 'http://127.0.0.1:1'").stderr.contains("keystead-gate's default"));
    assert_eq!(fs::read_dir(&place).unwrap().count(), 0);
}

#[tokio::test]
async fn an_invite_comes_with_a_link_and_its_note_carries_over_to_its_user() {
    let server =
        Server::homeserver_with(&["--signup", "invite", "--authenticator-url", "https://auth.example"]);
    let folder = server.data_dir();
    assert!(run(folder, &["invite", "create", "--note", "two\nlines"]).await.failed().contains("one line"));
    let invite = run_json(folder, &["invite", "create", "--note", " for the lab \u{202e} "]).await;
    let code = invite["code"].as_str().unwrap();
    // A cluster's subcommands do not go through a node, and so know only their own settings.
    if !on_postgres() {
        let home = server.url().replace("://", "%3A%2F%2F").replace(':', "%3A");
        assert_eq!(invite["link"], format!("https://auth.example/#signup={home}&invite={code}"));
    }
    let user = name(&Person::sign_up(&server.url(), Some(code)).await.unwrap());
    for list in ["invite", "user"] {
        assert!(run(folder, &[list, "list"]).await.ok().contains(r"for the lab \u{202e}"));
    }
    run(folder, &["user", "note", &user, "left the lab"]).await.ok();
    assert_eq!(run_json(folder, &["user", "list"]).await[0]["note"], "left the lab");
}

#[test]
fn a_start_after_a_crash_says_so_and_one_after_a_clean_stop_does_not() {
    if on_postgres() {
        return;
    }
    let mut server = Server::homeserver();
    server.kill();
    for was_killed in [true, false] {
        server.restart();
        assert_eq!(server.terminate().stderr.contains("did not stop cleanly"), was_killed);
    }
}
