//! The account that a move leaves behind.

use keystead_tests::Server;

use crate::{
    devices::device,
    support::{NOTES, Terminal, User, World, says, talk},
};

#[tokio::test(flavor = "multi_thread")]
async fn a_move_offers_to_close_the_old_account_whose_apps_and_devices_are_then_told() {
    let (world, new) = (World::new(), Server::homeserver());
    let (user, old) = (&world.user, world.server.url());
    let (laptop, app) = (device(&world, &[]), world.sign_in(user, "notes.example", NOTES).await);
    user.write("/pub/a", "moves");
    assert_eq!(user.line(&["move", &new.url(), "--dry-run"]), "create /pub/a");
    assert_eq!(user.json(&["whoami"])["homeserver"], old);

    let terminal = Terminal::run(&user.command(&["move", &new.url()]));
    let (succeeded, screen) = terminal.converse(&[("Close the old account to writes? [y/N]", "y\n")]);
    assert!(succeeded && screen.contains("is closed to writes"), "{screen}");
    says(
        &laptop.pipe(&["put", "-", "/pub/b"], "unseen").failed(),
        &[&format!("moved to {}", new.url()), "join again"],
    );
    let refusal = app.storage().put("/pub/notes/b", "unseen").await.unwrap_err();
    assert_eq!(refusal.code(), Some("account_moved"));

    assert_eq!(user.column(&["sessions", "--at", &old], "app"), ["notes.example"]);
    user.run(&["revoke", "notes", "--at", &old]).ok();
    assert!(app.check().await.is_err());
    says(&laptop.run(&["sessions", "--at", &new.url()]).failed(), &["root key"]);
    says(&user.run(&["whoami", "--at", &old]).failed(), &["does not take --at"]);

    user.run(&["move", &old, "--close"]).ok();
    laptop.write("/pub/b", "seen again");
    assert_eq!(user.paths(), ["/pub/a", "/pub/b"]);
}

#[test]
fn a_scripts_move_leaves_the_old_account_open_and_says_how_to_close_it() {
    let (world, new) = (World::new(), Server::homeserver());
    let (user, old, laptop) = (&world.user, world.server.url(), device(&world, &[]));
    says(&talk(user.run(&["move", &new.url()])), &[&format!("keystead account close --at {old}")]);
    laptop.write("/priv/late", "unseen");
    says(&user.run(&["account", "close"]).failed(), &["--at URL"]);
    user.run(&["account", "close", "--at", &old]).ok();
    says(&user.run(&["account", "show", "--at", &old]).ok(), &[&format!("moved to {}", new.url())]);
    says(&laptop.run(&["rm", "/priv/late"]).failed(), &["has moved"]);
    assert_eq!(user.run(&["get", "/priv/late", "--at", &old]).ok(), "unseen");
    user.run(&["account", "reopen", "--at", &old]).ok();
    laptop.run(&["rm", "/priv/late"]).ok();
}

#[test]
fn a_move_that_fails_after_closing_the_old_account_opens_it_again() {
    let (World { user, server: _old }, new) = (World::new(), Server::homeserver());
    let proxy = keystead_tests::Proxy::to(&new.url());
    // The first pass lists the new account four times, and the next one fails.
    proxy.inject("GET /storage/", keystead_tests::Fault::Answer(200, String::new()), 4);
    proxy.inject("GET /storage/", keystead_tests::Fault::Answer(403, String::new()), 1);
    says(&user.run(&["move", &proxy.url(), "--close"]).failed(), &["Comparing", "still at"]);
    user.write("/pub/a", "still open");
}
