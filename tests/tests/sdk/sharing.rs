//! Shared folders, tickets, machine tokens and service tokens.

use std::time::Duration;

use keystead_sdk::{
    Client, ErrorKind, Session, ShareLink,
    protocol::{
        api::{Role, ShareKind, ShareRequest, TokenRequest},
        text,
    },
};
use serde_json::Value;

use crate::{
    events::next_path,
    storage::paths,
    world::{NOTES, World, fails, http, soon},
};

const TEAM: &str = "/priv/notes/team/";

async fn share<S>(owner: &World<S>, kind: ShareKind, role: Role) -> ShareLink {
    let mut request = ShareRequest::new(TEAM.parse().unwrap(), kind);
    request.role = Some(role);
    let (_, link) = owner.manager().await.create_share(&request).await.unwrap();
    format!(" <{}>\r\n", link.expose()).parse().unwrap()
}

async fn app_of<S>(member: &World<S>, link: &ShareLink, actions: &str) -> Session {
    let shared = format!("{}:{actions}", link.folder());
    member.complete(member.ask(NOTES).shared(link.owner(), shared).start().unwrap()).await
}

#[tokio::test]
async fn two_users_on_two_homeservers_edit_one_folder_live() {
    let (alice, bob) = (World::new().await, World::new().await);
    let link = share(&alice, ShareKind::Join, Role::Writer).await;
    let visit = app_of(&bob, &link, "rw").await.join(&link).await.unwrap();
    let (hers, his) = (alice.session().await.storage(), visit.storage());
    assert_eq!((visit.user(), his.owner()), (bob.user.user(), alice.user.user()));
    let mut her_events = hers.events().under(TEAM).live().await.unwrap();
    let mut his_events = his.events().under(TEAM).live().await.unwrap();

    let plan = "/priv/notes/team/plan.txt";
    let first = hers.put(plan, "draft").await.unwrap();
    let seen = soon(his_events.next()).await.unwrap().unwrap();
    assert_eq!((seen.author, seen.etag.as_ref()), (Some(alice.user.user()), Some(&first)));
    assert_eq!(his.get(plan).await.unwrap(), "draft");
    his.put(plan, "better").if_match(&first).await.unwrap();
    assert_eq!(next_path(&mut her_events).await, plan);
    assert_eq!(soon(her_events.next()).await.unwrap().unwrap().author, Some(bob.user.user()));
    fails(hers.put(plan, "stale").if_match(&first).await, ErrorKind::PreconditionFailed);
    assert_eq!(hers.get(plan).await.unwrap(), "better");
    assert_eq!(next_path(&mut his_events).await, plan);
    fails(his.get("/priv/notes/diary").await, ErrorKind::MissingCapability);

    let resumed = Client::new().resume_session(visit.save().expose()).unwrap();
    assert_eq!(paths(resumed.storage().list(TEAM)).await, [plan]);

    alice.manager().await.remove_member(bob.user.user(), None).await.unwrap();
    assert_eq!(
        fails(soon(his_events.next()).await.unwrap(), ErrorKind::SignedOut).code(),
        Some("not_member")
    );
    fails(his.get(plan).await, ErrorKind::SignedOut);
}

#[tokio::test]
async fn a_visit_has_what_both_the_role_and_the_approval_allow() {
    let (alice, bob) = (World::new().await, World::new().await);
    let (note, home) = ("/priv/notes/team/a", alice.user.home().unwrap());
    let reader = share(&alice, ShareKind::Join, Role::Reader).await;
    let eager = app_of(&bob, &reader, "rw").await;
    assert_eq!(fails(eager.visit(home, reader.owner()).await, ErrorKind::Refused).code(), Some("not_member"));
    fails(eager.join(&reader).await.unwrap().storage().put(note, "a").await, ErrorKind::MissingCapability);

    let writer = share(&alice, ShareKind::Join, Role::Writer).await;
    let modest = app_of(&bob, &writer, "r").await.join(&writer).await.unwrap();
    fails(modest.storage().put(note, "a").await, ErrorKind::MissingCapability);
    eager.visit(home, writer.owner()).await.unwrap().storage().put(note, "a").await.unwrap();
    assert_eq!(
        fails(bob.session().await.join(&writer).await, ErrorKind::Refused).code(),
        Some("not_approved")
    );
}

#[tokio::test]
async fn a_visit_renews_by_new_vouchers_until_the_app_is_revoked_at_home() {
    let world = World::timed().await;
    let (bob, link) = (world.another_user().await, share(&world, ShareKind::Join, Role::Writer).await);
    let sign_in = world.ask("").shared(link.owner(), format!("{TEAM}:rw")).start().unwrap();
    bob.review(sign_in.link()).await.unwrap().approve().await.unwrap();
    let app = soon(sign_in.wait()).await.unwrap();
    let storage = app.join(&link).await.unwrap().storage();
    let mut events = storage.events().under(TEAM).live().await.unwrap();
    world.advance(4000);
    storage.put("/priv/notes/team/a", "a").await.unwrap();
    assert_eq!(next_path(&mut events).await, "/priv/notes/team/a");
    assert_eq!(world.home.count("POST /v1/vouchers"), 2);
    app.sign_out().await.unwrap();
    world.advance(180);
    fails(storage.get("/priv/notes/team/a").await, ErrorKind::SignedOut);
}

#[tokio::test]
async fn a_read_link_reads_its_folder_until_it_is_revoked() {
    let world = World::new().await;
    let owner = world.session().await.storage();
    for path in ["/priv/notes/team/a b", "/priv/notes/diary"] {
        owner.put(path, "a").await.unwrap();
    }
    let link = share(&world, ShareKind::Read, Role::Reader).await;
    assert!(!format!("{link:?}").contains("share="));

    let requests = world.home.count("");
    fails(Client::new().shared_storage(&link).get("/priv/notes/team/a b").await, ErrorKind::UnsafeUrl);
    assert_eq!(world.home.count(""), requests, "a link must not lead to loopback unasked");

    let storage = Client::builder().allow_private_hosts(true).build().unwrap().shared_storage(&link);
    assert_eq!(paths(storage.list(link.folder())).await, ["/priv/notes/team/a b"]);
    assert_eq!(storage.get("/priv/notes/team/a b").await.unwrap(), "a");
    fails(storage.get("/priv/notes/diary").await, ErrorKind::MissingCapability);
    fails(storage.put("/priv/notes/team/b", "b").await, ErrorKind::MissingCapability);
    let mut events = storage.events().under(TEAM).live().await.unwrap();
    owner.put("/priv/notes/team/c", "c").await.unwrap();
    assert_eq!(next_path(&mut events).await, "/priv/notes/team/c");

    let manager = world.manager().await;
    manager.revoke(&manager.shares().await.unwrap()[0].id).await.unwrap();
    fails(soon(events.next()).await.unwrap(), ErrorKind::SignedOut);
    fails(storage.get("/priv/notes/team/a b").await, ErrorKind::SignedOut);
    fails(owner.url(TEAM).unwrap().parse::<ShareLink>(), ErrorKind::InvalidInput);
}

#[tokio::test]
async fn tickets_open_one_file_or_stream_for_a_minute() {
    let world = World::timed().await;
    let storage = world.session().await.storage();
    for path in ["/priv/notes/a b", "/priv/notes/c"] {
        storage.put(path, "a").await.unwrap();
    }
    let get = async |url: &str| http().get(url).send().await.unwrap();
    let file = storage.file_ticket("/priv/notes/a b").await.unwrap();
    assert_eq!(get(file.expose()).await.text().await.unwrap(), "a");
    assert!(get(&file.expose().replace("a%20b", "c")).await.status().is_client_error());
    let mut stream = get(storage.events_ticket("/priv/notes/").await.unwrap().expose()).await;
    assert!(String::from_utf8_lossy(&stream.chunk().await.unwrap().unwrap()).contains("ready"));
    fails(storage.file_ticket("/priv/diary").await, ErrorKind::MissingCapability);
    world.advance(61);
    assert_eq!(get(file.expose()).await.status(), 401);
}

#[tokio::test]
async fn a_machine_token_is_a_session_until_it_is_revoked() {
    let world = World::new().await;
    let request = TokenRequest::new("ci".into(), "/pub/site/:rw".parse().unwrap());
    let token = world.manager().await.create_token(&request).await.unwrap().token;
    let open = async |token: &str| world.client.machine_session(world.home.url(), token).await;
    let session = open(&format!("{}\n", token.expose())).await.unwrap();
    assert_eq!((session.user(), session.capabilities()), (world.user.user(), &request.capabilities));
    let resumed = Client::new().resume_session(session.save().expose()).unwrap();
    resumed.storage().put("/pub/site/index.html", "hi").await.unwrap();
    fails(session.storage().put("/pub/other", "hi").await, ErrorKind::MissingCapability);
    fails(session.ask_for_more("/pub/:w").start(), ErrorKind::Unsupported);
    world.revoke(&session).await;
    fails(session.check().await, ErrorKind::SignedOut);
    fails(session.storage().delete("/pub/site/index.html").await, ErrorKind::SignedOut);
    fails(open(token.expose()).await, ErrorKind::SignedOut);
}

#[tokio::test]
async fn service_tokens_are_for_approved_services_only() {
    let world = World::new().await;
    let session = world.complete(world.ask(NOTES).service("Search.Example").start().unwrap()).await;
    let token = session.service_token("search.example").method("query").expires_in(Duration::from_secs(20));
    let token = token.await.unwrap().token;
    let claims = text::from_base64url(token.expose().split('.').nth(1).unwrap()).unwrap();
    let claims: Value = serde_json::from_slice(&claims).unwrap();
    assert_eq!([&claims["aud"], &claims["method"]], ["search.example", "query"]);
    assert_eq!(claims["sub"], session.user().to_string());
    assert_eq!(claims["exp"].as_u64().unwrap() - claims["iat"].as_u64().unwrap(), 20);
    assert_eq!(
        fails(session.service_token("bank.example").await, ErrorKind::Refused).code(),
        Some("not_approved")
    );

    let wider = world.complete(session.ask_for_more("/pub/photos/:w").start().unwrap()).await;
    wider.service_token("search.example").await.unwrap();
}
