//! The key store, recovery, and the record of the homeserver.

use std::{fs, os::unix::fs::PermissionsExt, path::Path};

use keystead_tests::{Authenticator, Fault, Process, Proxy, Server, copy_files, facts, fixture};

use crate::support::{Terminal, User, World, closed_pipe, says, talk};

pub(crate) const RING_PHRASE: &str =
    "abandon abandon abandon abandon abandon abandon abandon abandon abandon abandon abandon about";
pub(crate) const RING_KEY: &str = "aihfhgdfshrj8nz9ofo7khayc1mgcqa4wrrdjahs5tmgo4pna3iy";

#[test]
fn a_key_is_stored_privately_never_overwritten_and_restored_from_its_phrase() {
    let user = Authenticator::empty();
    says(&user.run(&["whoami"]).failed(), &["keystead init"]);
    let phrase = user.line(&["init"]);
    assert_eq!(phrase.split(' ').count(), 12);
    let file = user.home().join("default.key");
    let stored = fs::read(&file).unwrap();
    assert_eq!(file.metadata().unwrap().permissions().mode() & 0o777, 0o600);
    assert_eq!(fs::read_dir(user.home()).unwrap().count(), 1);

    says(&user.run(&["init"]).failed(), &["never overwritten"]);
    says(&user.pipe(&["restore"], RING_PHRASE).failed(), &["never overwritten"]);
    assert_eq!(fs::read(&file).unwrap(), stored);

    let other = Authenticator::empty();
    other.pipe(&["restore"], format!("\u{feff}{}\r\n", phrase.to_uppercase())).ok();
    assert_eq!(other.key(), user.key());
    assert_ne!(fs::read(other.home().join("default.key")).unwrap(), stored, "the salt is random");
}

#[test]
fn no_key_is_made_without_a_passphrase_or_with_nowhere_to_show_its_phrase() {
    let user = Authenticator::empty();
    let unset = Process::spawn(user.command(&["init"]).env_remove("KEYSTEAD_PASSPHRASE")).wait();
    says(&unset.failed(), &["KEYSTEAD_PASSPHRASE"]);
    says(&Process::spawn(user.command(&["init"]).env("KEYSTEAD_PASSPHRASE", "")).wait().failed(), &["empty"]);

    assert_eq!(user.command(&["init"]).stdout(closed_pipe()).output().unwrap().status.code(), Some(1));
    says(&user.pipe(&["restore"], RING_PHRASE.replace("about", "zoo")).failed(), &["checksum"]);
    assert_eq!(user.json(&["identities"]), serde_json::json!([]));
}

#[test]
fn a_terminal_asks_for_the_phrase_and_passphrase_without_showing_them() {
    let user = Authenticator::empty();
    let terminal = Terminal::run(user.command(&["restore"]).env_remove("KEYSTEAD_PASSPHRASE"));
    terminal.answer_secretly("Recovery phrase", &format!("{RING_PHRASE}\n"));
    for (question, repeated) in [("Choose a passphrase", "open sesamy\n"), ("They differ", "open sesame\n")] {
        terminal.answer_secretly(question, "open sesame\n");
        terminal.answer_secretly("Repeat it", repeated);
    }
    let (succeeded, screen) = terminal.finish();
    assert!(succeeded && !screen.contains("sesam") && !screen.contains("abandon"), "{screen}");
    assert_eq!(user.key(), RING_KEY);
}

#[test]
fn identities_have_names_that_cannot_leave_the_store() {
    let user = Authenticator::empty();
    user.pipe(&["restore", "--identity", "Work"], RING_PHRASE).ok();
    assert_eq!(user.key(), RING_KEY, "the only identity needs no name");
    user.run(&["-i", "play", "init"]).ok();
    says(&user.run(&["whoami"]).failed(), &["--identity", "play, work"]);
    assert_eq!(user.line(&["whoami", "-i", "work"]), RING_KEY);
    assert_eq!(user.column(&["identities"], "name"), ["play", "work"]);
    says(&user.run(&["init", "-i", "../out"]).failed(), &["letters"]);
}

#[test]
fn an_invite_opens_an_account_and_a_restored_key_finds_it_without_one() {
    let server = Server::homeserver_with(&["--signup", "invite"]);
    let line = server.process().line_with("keystead signup");
    let pasted: Vec<&str> = line.split_whitespace().skip_while(|word| *word != "signup").collect();
    let user = Authenticator::empty();
    let phrase = user.line(&["init"]);
    says(&user.run(&["sessions"]).failed(), &["keystead signup"]);
    says(&user.run(&["signup", &server.url()]).failed(), &["--invite"]);
    assert!(user.json(&["whoami"])["homeserver"].is_null());
    user.run(&pasted).ok();
    user.write("/priv/kept", "still here");

    let restored = Authenticator::empty();
    restored.pipe(&["restore"], phrase).ok();
    says(&talk(restored.run(&["signup", &server.url()])), &["already have an account"]);
    assert_eq!(restored.run(&["get", "/priv/kept"]).ok(), "still here");
}

#[test]
fn the_homeserver_record_is_never_replaced_or_edited_silently() {
    let (first, second) = (Server::homeserver(), Server::homeserver());
    let proxy = Proxy::to(&first.url());
    let user = Authenticator::signed_up(&proxy.url());
    says(&user.run(&["signup", &second.url()]).failed(), &["keystead move", "--replace"]);
    proxy.inject(
        "GET /info",
        Fault::Answer(200, format!(r#"{{"features":[],"public_key":"{RING_KEY}"}}"#)),
        1,
    );
    says(&user.run(&["signup", &proxy.url()]).failed(), &["impostor"]);
    let wrong_key = user.run(&["signup", &second.url(), "--replace", "--homeserver-key", RING_KEY]);
    says(&wrong_key.failed(), &["does not have the key"]);
    assert_eq!(user.json(&["whoami"])["homeserver"], proxy.url());

    let file = user.home().join("default.home");
    let record = fs::read_to_string(&file).unwrap();
    fs::write(&file, record.replace(&proxy.url(), &second.url())).unwrap();
    says(&user.run(&["sessions"]).failed(), &["altered"]);
    fs::write(&file, record).unwrap();
    user.run(&["signup", &second.url(), "--replace"]).ok();
    assert_eq!(user.json(&["whoami"])["homeserver"], second.url());
}

#[test]
fn a_host_that_stands_in_front_of_a_homeserver_gets_nothing_signed() {
    let server = Server::homeserver_with(&["--public-url", "http://localhost:6286"]);
    let (World { user, server: _home }, impostor) = (World::new(), Proxy::to(&server.url()));
    let (url, key) = (impostor.url(), user.key());
    for arguments in [
        &["signup", &url, "--replace"][..],
        &["move", &url],
        &["account", "delete", "--at", &url, "--confirm", &key],
    ] {
        says(&user.run(arguments).failed(), &["calls itself http://localhost:6286"]);
    }
    assert_eq!(impostor.count("POST "), 0);
}

#[test]
fn a_wrong_passphrase_and_a_damaged_or_newer_key_file_are_named() {
    let World { user, server: _server } = World::new();
    let wrong = Process::spawn(user.command(&["sessions"]).env("KEYSTEAD_PASSPHRASE", "guess")).wait();
    says(&wrong.failed(), &["wrong passphrase"]);
    let file = user.home().join("default.key");
    let good = fs::read_to_string(&file).unwrap();
    for (contents, fault) in [
        (good[..good.len() / 2].to_owned(), "cut short"),
        (good.replace(" v1", " v2"), "upgrade"),
        (good.replace("{\"key\"", "{ \"key\""), "altered"),
        (good.replace("65536", "4000000000"), "damaged"),
        (String::new(), "damaged"),
    ] {
        fs::write(&file, &contents).unwrap();
        says(&user.run(&["sessions"]).failed(), &[fault]);
        assert_eq!(fs::read_to_string(&file).unwrap(), contents);
    }
    fs::write(&file, format!("\u{feff}{}", good.replace('\n', "\r\n"))).unwrap();
    user.run(&["sessions"]).ok();
}

#[test]
fn a_pubky_recovery_file_or_export_link_carries_the_same_key() {
    let (user, other) = (Authenticator::empty(), Authenticator::empty());
    assert_eq!(user.pipe(&["restore"], RING_PHRASE).ok().trim(), RING_KEY);
    let path = user.home().join("me.pkarr");
    let with = |who: &Authenticator, verb, passphrase| {
        let mut command = who.command(&["recovery", verb, path.to_str().unwrap()]);
        Process::spawn(command.env("KEYSTEAD_RECOVERY_PASSPHRASE", passphrase)).wait()
    };
    with(&user, "export", "for the drawer").ok();
    says(&with(&user, "export", "again").failed(), &["never overwritten"]);
    assert_eq!(path.metadata().unwrap().permissions().mode() & 0o777, 0o600);
    says(&with(&other, "import", "again").failed(), &["wrong passphrase"]);
    assert_eq!(with(&other, "import", "for the drawer").ok().trim(), RING_KEY);

    let link = format!("pubkyring://secret_export?secret={}", "A".repeat(43));
    let zero_seed = other.pipe(&["restore", "-i", "ring"], link.clone()).ok();
    assert_eq!(zero_seed.trim(), "8pinxxgqs41n4aididenw5apqp1urfmzdztr8jt4abrkdn435ewo");
    says(&other.run(&["approve", &link, "--yes"]).failed(), &["secret key to restore"]);
}

/// These files were written by the first release. Never regenerate them.
#[test]
fn the_first_releases_key_store_still_opens() {
    let user = Authenticator::empty();
    for file in
        fs::read_dir(Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/cli/key-store-v1")).unwrap().flatten()
    {
        fs::copy(file.path(), user.home().join(file.file_name())).unwrap();
    }
    assert_eq!(user.column(&["identities"], "signer"), ["ssh-agent", "root", "device"]);
    assert_eq!(user.column(&["identities"], "key")[1..], [RING_KEY, RING_KEY]);
    assert!(
        user.column(&["identities"], "homeserver")[1..]
            .iter()
            .all(|url| url.starts_with("http://127.0.0.1:"))
    );

    let recovery = user.home().join("out.pkarr");
    user.run(&["recovery", "export", recovery.to_str().unwrap()]).ok();
    assert_eq!(user.line(&["recovery", "import", recovery.to_str().unwrap(), "-i", "copy"]), RING_KEY);
    // This refusal comes after the device's key is decrypted, and before any connection.
    says(&user.run(&["-i", "laptop", "account", "delete"]).failed(), &["a device cannot"]);
}

#[test]
fn a_released_default_identity_and_its_joined_folders_still_open() {
    let user = Authenticator::empty();
    copy_files(&fixture("key-store-2/home"), user.home());
    let facts = facts("key-store-2");
    assert_eq!(user.column(&["share", "joined"], "address"), [facts["joined"].as_str().unwrap()]);
    assert_eq!(user.column(&["share", "joined"], "role"), ["writer"]);
}

#[test]
#[ignore = "run it once for a release that changes a format, and rename what it writes"]
fn write_new_fixtures() {
    let (World { user: owner, server }, member, place) =
        (World::new(), Authenticator::empty(), fixture("new-key-store"));
    member.run(&["init"]).ok();
    member.run(&["init", "-i", "work"]).ok();
    member.run(&["identity", "default", "work"]).ok();
    member.run(&["signup", &server.url()]).ok();
    let link = owner.line(&["share", "create", "/priv/team/", "--role", "writer"]);
    let facts = serde_json::json!({ "joined": member.line(&["share", "join", &link]) });
    copy_files(member.home(), &place.join("home"));
    fs::write(place.join("facts.json"), format!("{facts:#}\n")).unwrap();
}

#[test]
fn completions_print_and_a_closed_pipe_is_no_failure() {
    let user = Authenticator::empty();
    for shell in ["bash", "zsh", "fish"] {
        says(&user.run(&["completions", shell]).ok(), &["approve", "identity"]);
    }
    let closed = user.command(&["completions", "bash"]).stdout(closed_pipe()).output().unwrap();
    assert!(closed.status.success() && closed.stderr.is_empty(), "{closed:?}");
}
