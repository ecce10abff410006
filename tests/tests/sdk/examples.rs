//! The examples, as built, with the real `keystead` command.

use keystead_sdk::{Client, PublicKey};
use keystead_tests::{Authenticator, Process, Server, command};

use crate::qr::scan;

fn notes(relay: &Server, colours: &str) -> (Process, String) {
    let app =
        Process::spawn(command("notes").args(["--relay", &relay.inbox_url()]).env("COLORFGBG", colours));
    let link = app.line_with("keystead://");
    assert!(link.starts_with("keystead://auth?"), "the link has a line of its own: {link}");
    (app, link)
}

#[tokio::test]
async fn notes_prints_a_qr_and_writes_its_note_once_approved() {
    let (home, relay) = (Server::homeserver(), Server::relay());
    let user = Authenticator::signed_up(&home.url());
    for (relay, colours, is_dark_theme) in [(&home, "", true), (&relay, "0;15", false)] {
        let (mut app, link) = notes(relay, colours);
        let scanned = scan(&app.stdout(), is_dark_theme).unwrap();
        assert_eq!(scanned, link);
        user.run(&["approve", &scanned, "--yes"]).ok();
        assert!(app.wait().ok().contains("Read back: \"Hello from Keystead!\""));

        let key: PublicKey = app.line_with("Signed in as").rsplit(' ').next().unwrap().parse().unwrap();
        let public = Client::new().public_storage(home.url(), key).unwrap();
        assert_eq!(public.get("/pub/notes/hello.txt").await.unwrap(), "Hello from Keystead!");
    }
}

#[test]
fn notes_says_when_it_is_denied_or_misused() {
    let home = Server::homeserver();
    let (mut app, link) = notes(&home, "");
    Authenticator::signed_up(&home.url()).run(&["deny", &link]).ok();
    assert!(app.wait().failed().contains("denied"));
    assert!(Process::spawn(&mut command("notes")).wait().failed().contains("--relay"));
}

#[test]
fn quickstart_plays_the_whole_story() {
    let story = Process::spawn(&mut command("quickstart")).wait().ok();
    let link = story.lines().find(|line| line.starts_with("keystead://")).unwrap();
    assert_eq!(scan(story.split(link).next().unwrap(), true).as_deref(), Some(link));
    for part in ["lacks the capability /pub/photos/", "lacks the capability /pub/notes/", "revoked"] {
        assert!(story.contains(part), "{part} is missing from:\n{story}");
    }
}
