//! Devices: joining, approving, every refusal, and revocation.

use std::time::{Duration, SystemTime};

use keystead_protocol::SecretKey;
use keystead_sdk::{
    Client, ErrorKind, PubkyLink,
    signer::{self, DeviceJoin, SignerError},
};
use keystead_tests::{Authenticator, Fault, Process, Proxy};

use crate::{
    consent::Asker,
    support::{NOTES, Terminal, User, World, says, talk, waiting},
};

/// A new machine that is waiting to be certified, and its link.
fn joining(world: &World, flags: &[&str]) -> (Authenticator, Process, String) {
    let (machine, relay) = (Authenticator::empty(), world.server.inbox_url());
    let process =
        machine.spawn(&[&["device", "join", "--relay", &relay, "--name", "laptop"], flags].concat());
    let link = process.line_with("keystead://device");
    (machine, process, link)
}

pub(crate) fn device(world: &World, flags: &[&str]) -> Authenticator {
    let (machine, mut process, link) = joining(world, &[]);
    world.user.run(&[&["approve", &link, "--yes", "--device"], flags].concat()).ok();
    says(&talk(process.wait()), &[&world.user.key(), "▄"]);
    machine
}

#[tokio::test(flavor = "multi_thread")]
async fn a_device_approves_apps_until_it_is_revoked() {
    let mut world = World::new();
    let laptop = device(&world, &["--caps", "/pub/:rw"]);
    let key = laptop.json(&["whoami"])["device"]["key"].as_str().unwrap().to_owned();
    assert_eq!(
        (laptop.key(), world.user.column(&["device", "list"], "key")),
        (world.user.key(), vec![key.clone()])
    );

    let by_root = world.sign_in(&world.user, "root.example", "/priv/a/:rw").await;
    let by_device = world.sign_in(&laptop, "notes.example", NOTES).await;
    laptop.write("/pub/notes/a", "from the laptop");
    assert_eq!(by_device.storage().get("/pub/notes/a").await.unwrap(), "from the laptop");
    says(&world.user.run(&["sessions"]).ok(), &[&format!("device {key}"), "root key"]);
    let service = Asker::service(&world);
    laptop.run(&["approve", &service.request.to_link().unwrap(), "--yes"]).ok();
    assert_eq!(service.assertion().await.device.unwrap().unverified().device.to_string(), key);

    world.user.run(&["device", "revoke", &key]).ok();
    assert_eq!(by_device.check().await.unwrap_err().kind(), ErrorKind::SignedOut);
    by_root.check().await.unwrap();
    world.server.restart();
    says(&laptop.approve(&world.notes(), &[]).failed(), &["revoked"]);
    says(&laptop.run(&["rm", "/pub/notes/a"]).failed(), &["revoked"]);
    assert!(world.user.json(&["device", "list"])[0]["revoked_at"].is_number());
    says(&world.user.run(&["activity"]).ok(), &["device added", "device revoked", &key]);
}

#[test]
fn yes_alone_does_not_certify_a_device() {
    let world = World::new();
    let (machine, mut process, link) = joining(&world, &[]);
    for flag in ["--yes", "--device"] {
        says(
            &world.user.run(&["approve", &link, flag]).failed(),
            &["A DEVICE, NOT AN APP", "--yes --device"],
        );
    }
    let terminal = Terminal::run(&world.user.command(&["approve", &link, "--yes"]));
    terminal.answer("Certify this device? [y/N]", "\n");
    assert!(!terminal.finish().0);
    says(&process.wait().failed(), &["denied"]);
    assert!(
        machine.column(&["identities"], "name").is_empty()
            && world.user.column(&["device", "list"], "key").is_empty()
    );
}

#[test]
fn the_joining_machine_checks_whose_account_certified_it() {
    let world = World::new();
    let onlooker = Authenticator::signed_up(&world.server.url());
    let (_pinned, _process, link) = joining(&world, &["--account", &world.user.key()]);
    says(&onlooker.run(&["approve", &link, "--yes", "--device"]).failed(), &["accepts only the account"]);

    for (approver, keys, is_kept) in [(&onlooker, "\n", false), (&world.user, "y\n", true)] {
        let machine = Authenticator::empty();
        let terminal =
            Terminal::run(&machine.command(&["device", "join", "--relay", &world.server.inbox_url()]));
        let screen = terminal.shows("Waiting");
        let link = screen.lines().find(|line| line.starts_with("keystead://")).unwrap();
        let _approving = approver.spawn(&["approve", link, "--yes", "--device"]);
        says(&terminal.shows("[y/N]"), &[&approver.key()]);
        terminal.answer("[y/N]", keys);
        assert_eq!((terminal.finish().0, machine.run(&["whoami"]).status.success()), (is_kept, is_kept));
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_device_stays_within_its_certificate() {
    let world = World::new();
    let laptop = device(&world, &["--caps", NOTES, "--for", "2d"]);
    let wide = waiting(world.ask("wide.example", "/pub/:rw"));
    says(&laptop.approve(&wide, &[]).failed(), &["beyond this device's certificate", "--caps"]);
    says(&laptop.approve(&wide, &["--caps", NOTES, "--for", "3d"]).failed(), &["outlive its certificate"]);
    laptop.approve(&wide, &["--caps", NOTES]).ok();
    let ends = wide.wait().await.unwrap().expires_at().unwrap().as_secs();
    assert!(ends <= laptop.json(&["whoami"])["device"]["expires_at"].as_u64().unwrap());

    let (_other, _process, device_link) = joining(&world, &[]);
    let pubky = world
        .ask("pubky.example", NOTES)
        .start_pubky(PubkyLink::Grant, Some(Client::new().homeserver(world.server.url()).await.unwrap()));
    let (root, url, pubky) = (world.user.key(), world.server.url(), pubky.unwrap());
    for (arguments, fault) in [
        (&["approve", &device_link, "--yes", "--device"][..], "cannot certify another device"),
        (&["approve", pubky.link(), "--yes"], "cannot answer a Pubky link"),
        (&["device", "revoke", &root], "root key"),
        (&["sessions"], "manage the account"),
        (&["token", "create", "--name", "ci", "--caps", NOTES], "manage the account"),
        (&["get", "/priv/diary"], "beyond this device's certificate"),
        (&["signup", &url], "a device cannot"),
        (&["move", &url], "a device cannot"),
        (&["recovery", "export", "unwritten.pkarr"], "a device cannot"),
    ] {
        says(&laptop.run(arguments).failed(), &[fault]);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_device_manages_only_if_told_to_and_even_then_cannot_delete_the_account() {
    let world = World::new();
    let laptop = device(&world, &["--manage", "--caps", NOTES]);
    assert_eq!(world.user.json(&["device", "list"])[0]["manage"], true);
    let session = world.sign_in(&world.user, "notes.example", NOTES).await;
    laptop.run(&["revoke", &laptop.column(&["sessions"], "id")[0]]).ok();
    assert!(session.check().await.is_err());
    says(&laptop.run(&["token", "create", "--name", "ci", "--caps", "/:rw"]).failed(), &["beyond"]);
    says(&laptop.run(&["account", "delete", "--confirm", &laptop.key()]).failed(), &["a device cannot"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_device_whose_certificate_has_ended_signs_nothing() {
    let (world, client) = (World::new(), Client::new());
    let mut root = signer::Authenticator::new(&client, SecretKey::generate());
    root.sign_up(client.homeserver(world.server.url()).await.unwrap(), None).await.unwrap();
    let relay = world.server.inbox_url().parse().unwrap();
    let join = DeviceJoin::new(&client, relay, "laptop".parse().unwrap(), NOTES.parse().unwrap());
    root.review(&join.link().unwrap()).await.unwrap().approve().await.unwrap();
    let joined = join.wait(async |joined| Ok::<_, keystead_sdk::Error>(joined)).await.unwrap();

    let later =
        Client::builder().clock(|| SystemTime::now() + Duration::from_secs(366 * 86_400)).build().unwrap();
    let laptop = signer::Authenticator::for_device(&later, joined.key, joined.certificate);
    let app = later.sign_in(world.server.inbox_url(), "notes.example", NOTES).start().unwrap();
    assert!(matches!(laptop.review(app.link()).await, Err(SignerError::DeviceExpired(_))));
    assert!(matches!(laptop.sign_in(NOTES.parse().unwrap()).await, Err(SignerError::DeviceExpired(_))));
}

#[test]
fn a_certificate_is_kept_only_if_its_homeserver_has_the_key_that_it_names() {
    let world = World::new();
    let proxy = Proxy::to(&world.server.url());
    let root = Authenticator::signed_up(&proxy.url());
    let info = format!(r#"{{"features":["keystead-v1"],"public_key":"{}"}}"#, root.key());
    proxy.inject("GET /info", Fault::Answer(200, info), usize::MAX);
    let (machine, mut process, link) = joining(&world, &[]);
    let _approving = root.spawn(&["approve", &link, "--yes", "--device"]);
    says(&process.wait().failed(), &["does not have the key"]);
    assert!(machine.column(&["identities"], "name").is_empty());
}
