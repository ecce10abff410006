//! Pubky links, Pubky's way of storing and streaming, and discovery.

use keystead_sdk::{
    Client, ErrorKind, EventKind, PubkyLink, SecretKey, Session, SignIn, protocol::Digest,
    signer::Authenticator,
};
use keystead_tests::{Fault, Proxy, Server};
use pkarr::dns::{
    Name,
    rdata::{RData, SVCB},
};

use crate::{
    events::{history, next_path},
    storage::{ODD_NAMES, paths},
    world::{NOTES, World, fails, http, soon},
};

const KINDS: [PubkyLink; 2] = [PubkyLink::Grant, PubkyLink::V0];

fn start<S>(world: &World<S>, kind: PubkyLink) -> SignIn {
    world.ask(NOTES).start_pubky(kind, world.user.home().cloned()).unwrap()
}

/// Approves while the app waits, as a `/link` relay demands.
async fn complete(user: &Authenticator, sign_in: &SignIn) -> keystead_sdk::Result<Session> {
    let approval = async { user.review(sign_in.link()).await.unwrap().approve().await.unwrap() };
    soon(async { tokio::join!(approval, sign_in.wait()).1 }).await
}

#[tokio::test]
async fn both_kinds_of_link_give_a_session_that_saves_and_ends_like_any_other() {
    let world = World::new().await;
    for (kind, relay) in KINDS.into_iter().flat_map(|kind| [(kind, "inbox"), (kind, "link")]) {
        let ask = world.client.sign_in(format!("{}/{relay}", world.relay.url()), "notes.example", NOTES);
        let sign_in = ask.start_pubky(kind, world.user.home().cloned()).unwrap();
        assert!(sign_in.link().starts_with("pubkyauth://signin"));
        let sign_in = Client::new().resume_sign_in(sign_in.save().expose()).unwrap();
        let first = complete(&world.user, &sign_in).await.unwrap();
        let session = Client::new().resume_session(first.save().expose()).unwrap();
        let storage = session.storage();

        let mut events = storage.events().live().await.unwrap();
        let etag = storage.put("/priv/notes/a", relay).await.unwrap();
        assert_eq!(next_path(&mut events).await, "/priv/notes/a");
        assert_eq!(first.storage().get("/priv/notes/a").await.unwrap(), relay);
        storage.put("/priv/notes/a", "b").if_match(&etag).await.unwrap();
        let copied = storage.copy("/priv/notes/a", "/priv/notes/b", true).await.map_err(|error| error.kind());
        assert_eq!(copied, if kind == PubkyLink::V0 { Err(ErrorKind::Unsupported) } else { Ok(1) });
        let refusal = fails(storage.put("/pub/other", "a").await, ErrorKind::MissingCapability);
        assert_eq!(refusal.missing_capability(), Some("/pub/other:w"));

        first.sign_out().await.unwrap();
        fails(session.check().await, ErrorKind::SignedOut);
        fails(storage.get("/priv/notes/a").await, ErrorKind::SignedOut);
        session.sign_out().await.unwrap();
    }
}

#[tokio::test]
async fn a_pubky_grant_renews_and_a_wrong_clock_is_no_sign_out() {
    let world = World::timed().await;
    let session = complete(&world.user, &start(&world, PubkyLink::Grant)).await.unwrap();
    world.advance(7200);
    session.check().await.unwrap();
    fails(Client::new().resume_session(session.save().expose()).unwrap().check().await, ErrorKind::Refused);
    world.revoke(&session).await;
    fails(session.check().await, ErrorKind::SignedOut);
}

#[tokio::test]
async fn what_a_pubky_homeserver_would_ignore_is_unsupported() {
    let world = World::new().await;
    for kind in KINDS {
        let storage = complete(&world.user, &start(&world, kind)).await.unwrap().storage();
        world.home.inject(
            "GET /info",
            Fault::Answer(200, r#"{"features":["path-addressed-storage"]}"#.into()),
            1,
        );
        let writes = || world.home.count("PUT") + world.home.count("DELETE /storage");
        let writes_before = writes();
        fails(storage.put("/pub/notes/a", "a").if_match("x").await, ErrorKind::Unsupported);
        fails(storage.put("/pub/notes/a", "a").if_absent().await, ErrorKind::Unsupported);
        fails(storage.delete_if_match("/pub/notes/a", "x").await, ErrorKind::Unsupported);
        fails(storage.delete_folder("/pub/notes/").await, ErrorKind::Unsupported);
        fails(storage.copy("/pub/notes/a", "/pub/notes/b", false).await, ErrorKind::Unsupported);
        fails(storage.file_ticket("/priv/notes/a").await, ErrorKind::Unsupported);
        assert_eq!(writes(), writes_before);

        let folder = format!("/priv/notes/{kind:?}/");
        storage.put(format!("{folder}before"), "a").await.unwrap();
        let mut events = storage.events().live().await.unwrap();
        let etag = storage.put(format!("{folder}a b"), "a").await.unwrap();
        let event = soon(events.next()).await.unwrap().unwrap();
        assert_eq!((event.path.to_string(), event.etag), (format!("{folder}a b"), Some(etag)));
        storage.delete(format!("{folder}a b")).await.unwrap();
        assert_eq!(soon(events.next()).await.unwrap().unwrap().kind, EventKind::Delete);
        assert_eq!(history(storage.events().under(&folder)).await.len(), 3);
    }
    assert_eq!(world.home.count("GET /v1/events"), 0);
}

#[tokio::test]
async fn pubkys_plain_replies_are_understood() {
    let world = World::new().await;
    let storage = complete(&world.user, &start(&world, PubkyLink::Grant)).await.unwrap().storage();
    let answer = |start, status, body: &str| world.home.inject(start, Fault::Answer(status, body.into()), 1);
    let all = ODD_NAMES.map(|name| format!("/pub/notes/{name}"));
    answer(
        "GET /storage",
        200,
        &all.clone().map(|path| format!("pubky://{}{path}", storage.owner())).join("\n"),
    );
    answer("GET /storage", 200, "");
    assert_eq!(paths(storage.list("/pub/notes/")).await, all);
    answer("GET /info", 200, r#"{"features":["path-addressed-storage"]}"#);
    answer("GET /storage", 404, "Directory Not Found");
    assert!(paths(storage.list("/pub/notes/")).await.is_empty());
    answer("GET /storage", 404, "no such upstream");
    answer("GET /auth/grant/session", 404, "no such upstream");
    fails(storage.list("/pub/notes/").next().await.unwrap(), ErrorKind::NotFound);
    answer("PUT", 201, "");
    assert_eq!(storage.put("/pub/notes/a", "a").await.unwrap(), Digest::of(b"a").etag());
    answer("PUT", 403, "Forbidden");
    assert_eq!(storage.put("/pub/other", "a").await.unwrap_err().missing_capability(), Some("/pub/other:w"));
    answer("PUT", 403, "User is disabled");
    fails(storage.put("/pub/notes/a", "a").await, ErrorKind::Refused);
}

#[tokio::test]
async fn a_pubky_link_hands_over_keys_pins_accounts_and_refuses_what_it_cannot_carry() {
    let world = World::new().await;
    let home = || world.user.home().cloned();
    let keyed = world.ask("/priv/notes/:rwe").start_pubky(PubkyLink::Grant, home()).unwrap();
    let saved = complete(&world.user, &keyed).await.unwrap().save();
    let session = Client::new().resume_session(saved.expose()).unwrap();
    assert_eq!(session.encryption_keys()[0].scope().as_str(), "/priv/notes/");

    let pinned = world.ask(NOTES).account(world.user.user()).start_pubky(PubkyLink::V0, home()).unwrap();
    fails(complete(&world.another_user().await, &pinned).await, ErrorKind::InvalidReply);
    fails(
        world.ask(NOTES).require_typed_code().start_pubky(PubkyLink::Grant, home()),
        ErrorKind::Unsupported,
    );
    fails(world.ask("/priv/notes/:e").start_pubky(PubkyLink::V0, home()), ErrorKind::InvalidInput);
    fails(world.ask(NOTES).start_pubky(PubkyLink::Grant, None), ErrorKind::InvalidInput);
}

fn testnet() -> (Server, String) {
    let server = Server::homeserver_with(&["--testnet", "--testnet-ports", "free"]);
    let pkarr = server.process().line_with("pkarr relay on ").rsplit(' ').next().unwrap().to_owned();
    (server, pkarr)
}

fn discovering(pkarr: &str) -> Client {
    Client::builder().discovery(pkarr.parse().unwrap()).build().unwrap()
}

#[tokio::test]
async fn discovery_finds_the_homeserver_and_tells_not_found_from_lookup_failed() {
    let (server, pkarr) = testnet();
    let pkarr = Proxy::to(&pkarr);
    let client = discovering(&pkarr.url());
    let mut user = Authenticator::new(&client, SecretKey::generate());
    user.sign_up(client.homeserver(server.url()).await.unwrap(), None).await.unwrap();
    user.publish().await.unwrap();
    let address = format!("pubky://{}/pub/notes/a b", user.user());
    for kind in KINDS {
        let ask = discovering(&pkarr.url()).sign_in(server.inbox_url(), "notes.example", NOTES);
        let session = complete(&user, &ask.start_pubky(kind, None).unwrap()).await.unwrap();
        assert_eq!(session.homeserver().to_string(), format!("https://{}", user.home().unwrap().key));
        session.storage().put("/pub/notes/a b", format!("{kind:?}")).await.unwrap();
        let (storage, path) = discovering(&pkarr.url()).resolve(&address).await.unwrap();
        assert_eq!(storage.get(path).await.unwrap(), format!("{kind:?}"));
    }
    fails(Client::new().resolve(&address).await, ErrorKind::Unsupported);
    fails(client.find_homeserver(SecretKey::generate().public_key()).await, ErrorKind::NotFound);
    pkarr.go_down();
    assert!(fails(discovering(&pkarr.url()).resolve(&address).await, ErrorKind::LookupFailed).is_retryable());
    let puts = pkarr.count("PUT");
    assert!(user.publish().await.is_err());
    assert_eq!(pkarr.count("PUT"), puts, "records that could not be read must not be replaced");
}

#[tokio::test]
async fn pubky_tls_accepts_only_the_holder_of_the_key() {
    let (server, pkarr) = testnet();
    let client = discovering(&pkarr);
    let key = client.homeserver(server.url()).await.unwrap().key;
    let payload = http().get(format!("{pkarr}/{key}")).send().await.unwrap().bytes().await.unwrap();
    let packet =
        pkarr::SignedPacket::from_relay_payload(&key.as_bytes().try_into().unwrap(), &payload).unwrap();
    let apex = || Name::new(".").unwrap();
    let publish = async |records: Vec<RData<'_>>| {
        let keys = pkarr::Keypair::random();
        let packet = records
            .into_iter()
            .fold(pkarr::SignedPacket::builder(), |packet, data| packet.rdata(apex(), data, 60));
        let put = http()
            .put(format!("{pkarr}/{}", keys.to_z32()))
            .body(packet.sign(&keys).unwrap().to_relay_payload());
        put.send().await.unwrap().error_for_status().unwrap();
        client.public_storage(format!("https://{}", keys.to_z32()), key).unwrap().get("/pub/a").await
    };
    let records = || packet.all_resource_records().map(|record| record.rdata.clone());
    let is_domain =
        |data: &RData<'_>| matches!(data, RData::HTTPS(https) if https.target.to_string() == "localhost");

    // The same address under another key: the server cannot show that key.
    let error =
        fails(publish(records().filter(|data| !is_domain(data)).collect()).await, ErrorKind::Unavailable);
    assert!(error.to_string().contains("certificate"), "{error}");
    // An alias, and a domain, both lead to the server, which then says that it has no such file.
    let name = key.to_string();
    let alias = RData::HTTPS(SVCB::new(0, Name::new(&name).unwrap()).into());
    for records in [vec![alias], records().filter(is_domain).collect()] {
        assert_eq!(fails(publish(records).await, ErrorKind::NotFound).status(), Some(404));
    }
}
