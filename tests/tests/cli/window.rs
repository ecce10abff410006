//! A window of 80 by 24.

use keystead_tests::Authenticator;

use crate::{
    devices::device,
    support::{NOTES, Terminal, User, World, says, waiting},
};

#[track_caller]
fn fits(screen: &str) {
    let plain = screen.replace("\x1b[1;31m", "").replace("\x1b[0m", "");
    assert!(plain.lines().all(|line| line.chars().count() <= 80), "{screen}");
}

#[tokio::test(flavor = "multi_thread")]
async fn the_prompt_and_the_listings_fit_the_width() {
    let world = World::new();
    let words = format!("{}Request     issued by bank.example", "word ".repeat(9));
    let app = waiting(world.ask("notes.example", "/pub/notes/:rw,/priv/:rw").message(&words));
    let terminal = Terminal::run_in_window(&world.user.command(&["approve", app.link()]), 80, 24);
    let (_, screen) = terminal.converse(&[("[y/N]", "y\n")]);
    fits(&screen);
    says(&screen, &[&app.request_code().unwrap()]);
    assert_eq!(screen.lines().filter(|line| line.starts_with("  Request")).count(), 1, "{screen}");

    world.sign_in(&device(&world, &[]), "another.example", NOTES).await;
    for listing in [&["sessions"][..], &["activity"], &["device", "list"], &["identities"]] {
        fits(&Terminal::run_in_window(&world.user.command(listing), 80, 24).finish().1);
    }
    let (_, narrow) = Terminal::run_in_window(&world.user.command(&["sessions"]), 80, 24).finish();
    says(&narrow, &world.user.column(&["sessions"], "id").iter().map(String::as_str).collect::<Vec<_>>());
    says(&narrow, &["app: notes.example", "access: /pub/notes/:rw,/priv/:rw"]);
    assert!(world.user.run(&["sessions"]).ok().starts_with("ID "), "a script gets the table");
}

#[test]
fn a_window_that_is_too_small_for_the_qr_code_is_told_so() {
    let (world, machine) = (World::new(), Authenticator::empty());
    let relay = world.server.inbox_url();
    let mut notes = keystead_tests::command("notes");
    notes.args(["--relay", &relay]);
    for (command, last) in
        [(notes, "Request code"), (machine.command(&["device", "join", "--relay", &relay]), "Waiting")]
    {
        for (columns, rows, has_room) in [(80, 24, false), (40, 60, false), (80, 60, true)] {
            let screen = Terminal::run_in_window(&command, columns, rows).shows(last);
            assert_eq!(
                (screen.contains('▄'), screen.contains("too small for the QR")),
                (has_room, !has_room)
            );
            says(&screen, &["keystead://"]);
        }
    }
}
