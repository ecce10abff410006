//! The agent, passphrases, the choice of identity, and secrets typed at a terminal.

use std::{
    fs,
    os::unix::fs::PermissionsExt,
    process::Command,
    thread,
    time::{Duration, Instant},
};

use keystead_tests::{Authenticator, Finished, PASSPHRASE, PATIENCE, Process};

use crate::{
    devices::device,
    identities::{RING_KEY, RING_PHRASE},
    support::{Terminal, User, World, says, talk},
};

const LOCKED: &str = "no terminal to ask for the passphrase";

fn unaided(user: &Authenticator, arguments: &[&str]) -> Finished {
    Process::spawn(&mut user.without_passphrase(arguments)).wait()
}

fn until(what: &str, holds: impl Fn() -> bool) {
    let deadline = Instant::now() + PATIENCE;
    while !holds() {
        assert!(Instant::now() < deadline, "{what}");
        thread::sleep(Duration::from_millis(20));
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn an_unlocked_key_needs_no_passphrase_until_it_is_locked_and_consent_is_still_asked() {
    let world = World::new();
    let user = &world.user;
    user.write("/pub/a", "public");
    assert_eq!(unaided(user, &["get", "/pub/a"]).ok(), "public");
    says(&unaided(user, &["ls", "/pub"]).ok(), &["/pub/a"]);
    says(&unaided(user, &["ls", "/priv/"]).failed(), &[LOCKED]);

    user.run(&["unlock", "--for", "10m"]).ok();
    let socket = fs::read_link(user.home().join("default.agent")).unwrap();
    let mode = |path: &std::path::Path| fs::metadata(path).unwrap().permissions().mode() & 0o777;
    assert_eq!((mode(&socket), mode(socket.parent().unwrap())), (0o600, 0o700));
    unaided(user, &["sessions"]).ok();
    let app = world.notes();
    says(&unaided(user, &["approve", app.link()]).failed(), &["no terminal to ask on"]);
    let terminal = Terminal::run(&user.without_passphrase(&["approve", app.link()]));
    terminal.answer("Approve? [y/N]", "y\n");
    assert!(!terminal.finish().1.contains("Passphrase") && app.wait().await.is_ok());
    // The agent signs, and never gives the key out.
    let file = user.home().join("me.pkarr");
    for command in [&["recovery", "export", file.to_str().unwrap()][..], &["passphrase"], &["unlock"]] {
        says(&unaided(user, command).failed(), &[LOCKED]);
    }

    says(&talk(unaided(user, &["lock"])), &["Locked the identity default"]);
    says(&unaided(user, &["sessions"]).failed(), &[LOCKED]);
    until("the agent lives on", || !socket.parent().unwrap().exists());
    says(&talk(unaided(user, &["lock"])), &["Nothing was unlocked"]);
}

#[test]
fn the_agent_ends_on_time_and_serves_only_the_key_file_that_it_opened() {
    let world = World::new();
    let laptop = device(&world, &["--caps", "/pub/:rw"]);
    laptop.run(&["unlock"]).ok();
    Process::spawn_with_input(&mut laptop.without_passphrase(&["put", "-", "/pub/a"]), "x").wait().ok();
    let file = laptop.home().join("default.key");
    fs::write(&file, fs::read_to_string(&file).unwrap().replacen("\"passes\":3", "\"passes\":2", 1)).unwrap();
    says(&unaided(&laptop, &["rm", "/pub/a"]).failed(), &[LOCKED]);

    world.user.run(&["unlock", "--for", "1s"]).ok();
    until("the agent outlives its time", || {
        world.user.home().join("default.agent").symlink_metadata().is_err()
    });
    says(&unaided(&world.user, &["sessions"]).failed(), &[LOCKED]);
}

#[test]
fn a_passphrase_gets_three_tries() {
    let World { user, server: _server } = World::new();
    for (last, succeeds) in [(PASSPHRASE, true), ("third typo", false)] {
        let terminal = Terminal::run(&user.without_passphrase(&["sessions"]));
        for typed in ["typo", "", last] {
            terminal.answer_secretly("Passphrase of the key", &format!("{typed}\n"));
        }
        let (succeeded, screen) = terminal.finish();
        assert!(succeeded == succeeds && screen.contains("wrong passphrase") != succeeds, "{screen}");
    }
}

#[test]
fn a_changed_passphrase_ends_the_old_one_and_names_other_copies_of_the_key() {
    let user = Authenticator::empty();
    for name in ["default", "copy"] {
        user.pipe(&["restore", "-i", name], RING_PHRASE).ok();
    }
    user.run(&["unlock"]).ok();
    says(&user.run(&["passphrase"]).failed(), &["KEYSTEAD_NEW_PASSPHRASE"]);
    let change =
        |new: &str| Process::spawn(user.command(&["passphrase"]).env("KEYSTEAD_NEW_PASSPHRASE", new)).wait();
    says(&change("").failed(), &["empty"]);
    says(&talk(change("second")), &["Changed", "identity remove copy"]);
    assert_eq!(user.json(&["whoami"])["unlocked"], false);
    says(&change("third").failed(), &["wrong passphrase"]);

    let terminal = Terminal::run(&user.without_passphrase(&["passphrase"]));
    let answers = [("Passphrase of", "second\n"), ("Choose a", "third\n"), ("Repeat it", "third\n")];
    assert!(terminal.converse(&answers).0);
    Process::spawn(user.command(&["unlock", "--for", "1s"]).env("KEYSTEAD_PASSPHRASE", "third")).wait().ok();
    assert_eq!(user.key(), RING_KEY);
}

#[test]
fn the_default_identity_can_be_chosen_and_one_is_removed_only_on_a_yes() {
    let World { user, server: _server } = World::new();
    let first = user.key();
    user.pipe(&["restore", "-i", "work"], RING_PHRASE).ok();
    says(&user.run(&["identity", "default", "wrok"]).failed(), &["default, work"]);
    user.run(&["identity", "default", "Work"]).ok();
    assert_eq!([user.key(), user.line(&["whoami", "-i", "default"])], [RING_KEY, &first]);
    says(&talk(user.run(&["identities"])), &["commands use work"]);

    says(&user.run(&["identity", "remove", "work"]).failed(), &["--yes"]);
    for (answer, left) in [("\n", 2), ("y\n", 1)] {
        let terminal = Terminal::run(&user.command(&["identity", "remove", "work"]));
        says(&terminal.converse(&[("Delete it? [y/N]", answer)]).1, &["recovery phrase"]);
        assert_eq!(user.column(&["identities"], "name").len(), left);
    }
    assert_eq!(user.key(), first);
    user.run(&["unlock"]).ok();
    user.run(&["identity", "remove", "default", "--yes"]).ok();
    assert_eq!(fs::read_dir(user.home()).unwrap().count(), 0);
}

/// Runs `keystead` from a shell, which then shows the terminal's echo and the first line that is left for it.
fn from_a_shell(user: &Authenticator, arguments: &[&str]) -> Terminal {
    let keystead = user.without_passphrase(arguments);
    let mut shell = Command::new("bash");
    let script =
        r#""$@"; stty -a | grep -o -- '-\?echo '; printf 'the shell: '; read -r line; echo "got <$line>""#;
    shell.args(["-c", script, "bash"]).arg(keystead.get_program()).args(keystead.get_args());
    for (name, value) in keystead.get_envs() {
        match value {
            Some(value) => shell.env(name, value),
            None => shell.env_remove(name),
        };
    }
    Terminal::run(&shell)
}

#[track_caller]
fn left_nothing(terminal: Terminal) -> String {
    terminal.answer("the shell: ", "next\n");
    let screen = terminal.finish().1;
    assert!(screen.contains("got <next>") && screen.contains("\necho "), "{screen}");
    assert!(!screen.contains("abandon") && !screen.contains("sesame"), "{screen}");
    screen
}

#[test]
fn a_phrase_is_read_over_any_lines_and_no_secret_is_left_to_the_shell() {
    let (user, by_line) = (Authenticator::empty(), RING_PHRASE.replace(' ', "\r\n"));
    for (pasted, fault) in
        [(format!("{by_line}\n{by_line}\n"), "has 24"), ("abandon\nabandon\x03".to_owned(), "interrupted")]
    {
        let terminal = from_a_shell(&user, &["restore"]);
        terminal.answer_secretly("Recovery phrase", &pasted);
        if fault != "interrupted" {
            // Words that are still to come must not meet the shell.
            terminal.answer_secretly("Start again", "abandon\n");
            terminal.answer_secretly("11 words to go", "\x03");
        }
        says(&left_nothing(terminal), &[fault]);
    }
    let terminal = from_a_shell(&user, &["restore"]);
    let (start, rest) = by_line.split_at(5 * "abandon\r\n".len());
    terminal.answer_secretly("Recovery phrase", start);
    terminal.answer_secretly("7 words to go", rest);
    terminal.answer_secretly("Press Enter", "\n");
    terminal.answer_secretly("Choose a passphrase", "open sesame\nsesame two\n");
    terminal.answer_secretly("Repeat it", "open sesame\nsesame, unfinished");
    says(&left_nothing(terminal), &[RING_KEY]);

    let terminal = from_a_shell(&user, &["approve"]);
    terminal.answer("Paste the link", "keystead://auth?app=a\n&secret=b\n&more");
    says(&left_nothing(terminal), &["invalid link"]);
}

#[test]
fn a_recovery_file_opens_with_either_unicode_form_of_its_passphrase() {
    let user = Authenticator::empty();
    user.pipe(&["restore"], RING_PHRASE).ok();
    let (composed, decomposed) = ("ma\u{f1}ana", "man\u{303}ana");
    for (name, sealed, typed) in [("a", composed, decomposed), ("b", decomposed, composed)] {
        let file = user.home().join(name).display().to_string();
        let with = |passphrase: &str, arguments: &[&str]| {
            Process::spawn(user.command(arguments).env("KEYSTEAD_RECOVERY_PASSPHRASE", passphrase))
                .wait()
                .ok()
        };
        with(sealed, &["recovery", "export", &file]);
        assert_eq!(with(typed, &["recovery", "import", &file, "-i", name]).trim(), RING_KEY);
    }
}
