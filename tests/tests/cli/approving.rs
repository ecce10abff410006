//! Approving, denying and revoking from a script.

use std::{
    fs::File,
    path::Path,
    time::{Duration, SystemTime},
};

use keystead_protocol::{Request, Timestamp};
use keystead_sdk::{Client, ErrorKind};
use keystead_tests::{Authenticator, Fault, Proxy, Server};

use crate::support::{NOTES, User, World, says, talk, waiting};

#[tokio::test(flavor = "multi_thread")]
async fn an_approved_app_is_listed_until_it_is_revoked() {
    let world = World::new();
    let (user, app) = (&world.user, world.notes());
    let approved = user.approve(&app, &["--wait", "2m"]);
    assert_eq!(approved.stdout, "");
    let code = app.request_code().unwrap();
    says(
        &talk(approved),
        &["notes.example", "unverified", NOTES, "read, write and delete", "90 days", &code, "app collected"],
    );
    let session = app.wait().await.unwrap();
    session.storage().put("/pub/notes/a", "hello").await.unwrap();
    assert_eq!(session.user().to_string(), user.key());

    user.run(&["ls", "/pub/"]).ok();
    let id = session.grant_id().unwrap().as_str();
    assert_eq!(user.column(&["sessions"], "id"), [id], "the command's own grants are not left behind");
    says(&user.run(&["sessions"]).ok(), &[id, "notes.example", NOTES, "root key"]);
    assert!(user.column(&["activity"], "kind").contains(&"last_active".to_owned()));
    user.run(&["revoke", id]).ok();
    assert_eq!(session.check().await.unwrap_err().kind(), ErrorKind::SignedOut);
    says(&user.run(&["revoke", id]).failed(), &["no live grant"]);
    says(&user.run(&["activity"]).ok(), &["signed up", "granted", "revoked", "notes.example"]);
    assert_eq!(user.column(&["activity", "--limit", "1"], "kind").len(), 1);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_denial_reaches_the_app_and_takes_no_passphrase() {
    let world = World::new();
    let app = world.notes();
    let denied =
        world.user.command(&["deny", app.link()]).env_remove("KEYSTEAD_PASSPHRASE").output().unwrap();
    assert!(denied.status.success(), "{denied:?}");
    assert_eq!(app.wait().await.unwrap_err().kind(), ErrorKind::Denied);
}

#[tokio::test(flavor = "multi_thread")]
async fn caps_and_for_only_narrow_and_a_refusal_leaves_the_link_usable() {
    let world = World::new();
    let app = waiting(world.ask("notes.example", "/pub/notes/:rw,/priv/notes/:r"));
    says(&world.user.pipe(&["approve", app.link()], "y\n").failed(), &["no terminal", "--yes"]);
    for wider in ["/pub/:r", "/priv/notes/:rw", "/pub/notes-2/:r"] {
        says(&world.user.approve(&app, &["--caps", wider]).failed(), &[wider, "only narrow"]);
    }
    says(&world.user.approve(&app, &["--manage"]).failed(), &["only a device"]);
    says(&world.user.approve(&app, &["--device"]).failed(), &["not from a device"]);

    let prompt = talk(world.user.approve(&app, &["--caps", "/pub/notes/drafts/:r", "--for", "2h"]));
    assert!(prompt.contains("2 hours") && !prompt.contains("/priv/notes/"), "{prompt}");
    let session = app.wait().await.unwrap();
    assert_eq!(session.capabilities().to_string(), "/pub/notes/drafts/:r");
    let left = session.expires_at().unwrap().since(SystemTime::now().into());
    assert!((6000..=7200).contains(&left.as_secs()), "{left:?}");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_used_expired_or_malformed_link_says_which_and_keeps_its_secret() {
    let world = World::new();
    let app = world.notes();
    world.user.approve(&app, &[]).ok();
    let (link, secret) = (app.link(), app.link().rsplit('=').next().unwrap());
    let expired = |at: Timestamp| {
        let mut request: Request = link.parse().unwrap();
        request.expires_at = at;
        request.to_link().unwrap()
    };
    for (link, fault) in [
        (link.to_owned(), "already used"),
        (expired(Timestamp::from_secs(1000)), "expired"),
        (expired(Timestamp::from_secs(1000)), "this machine's clock"),
        (expired(Timestamp::MAX), "more than an hour"),
        (link[..link.len() - 3].to_owned(), "invalid link"),
        (format!("{link}&caps=/:rw"), "twice"),
        (link.replace("keystead:", "https:"), "invalid link"),
    ] {
        for arguments in [&["approve", &link, "--yes"][..], &["deny", &link]] {
            let printed = world.user.run(arguments).failed();
            assert!(printed.contains(fault) && !printed.contains(&secret[..20]), "{printed}");
        }
    }
    for misplaced in [
        &[link][..],
        &["revoke", link],
        &["approve", "x", link],
        &["approve", "--caps", link],
        &["approve", "--image", link],
    ] {
        let printed = world.user.run(misplaced).failed();
        assert!(!printed.contains(&secret[..20]), "{printed}");
    }
    says(&world.user.run(&["approve", "--yes"]).failed(), &["no link"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_link_on_standard_input_may_be_wrapped_quoted_or_utf16() {
    let world = World::new();
    let app = world.notes();
    let (start, end) = app.link().split_at(70);
    let saved: Vec<u8> =
        format!("\u{feff}\"{start}\r\n{end}\"\r\n").encode_utf16().flat_map(u16::to_le_bytes).collect();
    world.user.pipe(&["approve", "--yes"], saved).ok();
    app.wait().await.unwrap();
}

/// Draws `texts` as QR codes side by side, in `ink` on `paper`.
fn screenshot(path: &Path, texts: &[&str], ink: u8, paper: u8) {
    let codes: Vec<_> = texts.iter().map(|text| qrcode::QrCode::new(text).unwrap()).collect();
    let (width, height) = (400 * texts.len().max(1), 400);
    let pixel = |x: usize, y: usize| {
        let (column, row) = ((x % 400 / 3).checked_sub(10)?, (y / 3).checked_sub(10)?);
        let code = codes.get(x / 400).filter(|code| column.max(row) < code.width())?;
        (code[(column, row)] == qrcode::Color::Dark).then_some(ink)
    };
    let pixels: Vec<u8> =
        (0..width * height).flat_map(|at| [pixel(at % width, at / width).unwrap_or(paper); 3]).collect();
    let mut encoder = png::Encoder::new(File::create(path).unwrap(), width as u32, height as u32);
    encoder.set_color(png::ColorType::Rgb);
    encoder.write_header().unwrap().write_image_data(&pixels).unwrap();
}

#[tokio::test(flavor = "multi_thread")]
async fn a_link_is_read_from_a_light_or_dark_screenshot() {
    let world = World::new();
    let file = world.user.home().join("shot.png");
    let approve = || world.user.run(&["approve", "--yes", "--image", file.to_str().unwrap()]);
    let (light, dark) = (world.notes(), world.notes());
    for (texts, fault) in [
        (&[][..], "no QR code"),
        (&["hello"], "not a sign-in link"),
        (&[light.link(), dark.link()], "several"),
    ] {
        screenshot(&file, texts, 0, 255);
        says(&approve().failed(), &[fault]);
    }
    std::fs::write(&file, "GIF89a").unwrap();
    says(&approve().failed(), &["not a PNG or JPEG"]);
    for (app, ink, paper) in [(light, 0, 255), (dark, 220, 30)] {
        screenshot(&file, &["hello", app.link()], ink, paper);
        approve().ok();
        app.wait().await.unwrap();
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn an_approval_outlasts_a_slow_app_a_lost_reply_and_a_homeserver_that_is_down() {
    let (server, relay) = (Server::homeserver(), Server::relay());
    let (to_server, to_relay) = (Proxy::to(&server.url()), Proxy::to(&relay.url()));
    let user = Authenticator::signed_up(&to_server.url());
    let app =
        Client::new().sign_in(format!("{}/inbox", to_relay.url()), "notes.example", NOTES).start().unwrap();
    let answers = app.link().parse::<Request>().unwrap().inbox_url(keystead_protocol::Inbox::Answer);
    to_relay.inject(&format!("POST {}", answers.path()), Fault::DropReply, 1);
    to_server.go_down();
    says(&talk(user.approve(&app, &["--wait", "1s"])), &["could not be checked", "not collected"]);
    to_server.heal();
    app.wait().await.unwrap();
}

#[tokio::test(flavor = "multi_thread")]
async fn a_signup_offer_is_taken_only_by_a_user_without_a_homeserver() {
    let (world, offered) = (World::new(), Server::homeserver());
    let ask = || waiting(world.ask("notes.example", NOTES).offer_signup(offered.url(), None));
    let app = ask();
    assert!(!talk(world.user.approve(&app, &[])).contains(&offered.url()));
    assert_eq!(app.wait().await.unwrap().homeserver().as_str(), world.server.url());

    let (newcomer, app) = (Authenticator::empty(), ask());
    newcomer.run(&["init"]).ok();
    says(&newcomer.approve(&world.notes(), &[]).failed(), &["no homeserver", "keystead signup"]);
    says(&newcomer.approve(&app, &[]).failed(), &["loopback", "--allow-private-hosts"]);
    says(
        &newcomer.run(&["approve", app.link(), "--allow-private-hosts"]).failed(),
        &["opens an account", "--yes"],
    );
    assert!(newcomer.json(&["whoami"])["homeserver"].is_null());
    newcomer.approve(&app, &["--allow-private-hosts"]).ok();
    assert_eq!(app.wait().await.unwrap().homeserver().as_str(), offered.url());
    assert_eq!(newcomer.json(&["whoami"])["homeserver"], offered.url());
}

#[tokio::test(flavor = "multi_thread")]
async fn a_pinned_account_and_a_typed_code_are_honoured() {
    let world = World::new();
    let stranger = Authenticator::signed_up(&world.server.url());
    let ask = world.ask("notes.example", NOTES).expires_in(Duration::from_secs(900));
    let app = waiting(ask.account(world.user.key().parse().unwrap()).require_typed_code());
    says(&stranger.approve(&app, &[]).failed(), &["accepts only the account", &world.user.key()]);
    let code = world.user.approve(&app, &[]).ok();
    assert!(code.trim().len() == 6 && app.enter_code(&code).await.is_ok(), "{code}");
}
