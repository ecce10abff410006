//! From link to session, through outages, junk and restarts.

use std::time::Duration;

use keystead_sdk::{
    Client, ErrorKind, Homeserver, SecretKey, SignIn,
    protocol::{Answer, AuthToken, Digest, Inbox, Signed, Verdict},
    signer::Delivery,
};
use keystead_tests::{Fault, PATIENCE, Server};

use crate::world::{NOTES, World, fails, http, now, pending_until, post, request, soon};

async fn is_acknowledged(sign_in: &SignIn) -> bool {
    let url = format!("{}/ack", request(sign_in).inbox_url(Inbox::Answer));
    http().get(url).send().await.unwrap().json().await.unwrap()
}

#[tokio::test]
async fn an_approval_gives_a_session_and_is_acknowledged() {
    let world = World::new().await;
    let sign_in = world.start();
    let answered = world.approve(&sign_in).await;
    assert!(!is_acknowledged(&sign_in).await);
    let session = soon(sign_in.wait()).await.unwrap();
    assert_eq!(session.user(), world.user.user());
    assert_eq!(session.capabilities().to_string(), NOTES);
    assert!(is_acknowledged(&sign_in).await);
    assert_eq!(answered.delivery(PATIENCE).await.unwrap(), Delivery::Collected);
}

#[tokio::test]
async fn a_narrowed_approval_gives_less() {
    let world = World::new().await;
    let sign_in = world.start();
    let mut review = world.user.review(sign_in.link()).await.unwrap();
    review.narrow(&"/pub/notes/:r".parse().unwrap()).unwrap();
    review.approve().await.unwrap();
    assert_eq!(soon(sign_in.wait()).await.unwrap().capabilities().to_string(), "/pub/notes/:r");
}

#[tokio::test]
async fn a_denial_is_typed_and_final() {
    let world = World::new().await;
    let sign_in = world.start();
    let answered = world.deny(&sign_in).await;
    assert!(!fails(soon(sign_in.wait()).await, ErrorKind::Denied).is_retryable());
    assert_eq!(answered.delivery(PATIENCE).await.unwrap(), Delivery::Collected);
}

#[tokio::test]
async fn an_unanswered_link_expires_and_names_a_dead_relay() {
    let world = World::timed().await;
    let (quiet, unreachable) = (world.start(), world.start());
    pending_until(&quiet, world.relay.seen("GET /inbox/", 2)).await;
    world.relay.go_down();
    pending_until(&unreachable, world.relay.seen("GET /inbox/", 8)).await;
    world.advance(300);
    fails(soon(quiet.wait()).await, ErrorKind::Expired);
    let error = fails(soon(unreachable.wait()).await, ErrorKind::Expired).to_string();
    assert!(error.contains(world.relay.url().trim_start_matches("http://")), "{error}");
    assert!(!error.contains("/inbox/"), "the inbox id must stay out of errors: {error}");
}

#[tokio::test]
async fn polling_rides_out_timeouts_refusals_and_cut_connections() {
    let world = World::new().await;
    let sign_in = world.start();
    let poll = format!("GET {}", request(&sign_in).inbox_url(Inbox::Answer).path());
    for status in [408, 503, 408, 429, 408, 502, 408] {
        world.relay.inject(&poll, Fault::Answer(status, String::new()), 1);
    }
    world.relay.inject(&poll, Fault::DropRequest, 1);
    pending_until(&sign_in, world.relay.seen(&poll, 9)).await;
    world.relay.cut();
    pending_until(&sign_in, world.relay.seen(&poll, 10)).await;
    world.complete(sign_in).await.check().await.unwrap();
}

#[tokio::test]
async fn an_answer_outlives_a_killed_relay() {
    let (world, mut relay) = (World::new().await, Server::relay());
    let sign_in = world.client.sign_in(relay.inbox_url(), "notes.example", NOTES).start().unwrap();
    world.approve(&sign_in).await;
    relay.restart();
    soon(sign_in.wait()).await.unwrap().check().await.unwrap();
}

#[tokio::test]
async fn a_url_that_is_no_inbox_fails_at_once() {
    let world = World::new().await;
    let sign_in =
        world.client.sign_in(format!("{}/v1/oops", world.relay.url()), "a.example", NOTES).start().unwrap();
    let error = fails(soon(sign_in.wait()).await, ErrorKind::Refused);
    assert!(error.to_string().contains("/inbox"), "{error}");
}

/// A sealed approval of `sign_in`, with one thing changed.
pub(crate) fn forge(
    world: &World,
    sign_in: &SignIn,
    signer: &SecretKey,
    change: fn(&mut AuthToken),
) -> Vec<u8> {
    let (request, Homeserver { key, url }) = (request(sign_in), world.user.home().unwrap().clone());
    let mut token = AuthToken {
        issued_at: now(),
        user: world.user.user(),
        capabilities: request.capabilities.clone(),
        app: request.app.clone(),
        client_key: request.client_key,
        audience: key,
        grant_expires_at: now().plus(Duration::from_secs(3600)),
        request: request.hash(),
        manage: false,
        mandates: Vec::new(),
        device: None,
    };
    change(&mut token);
    let verdict = Verdict::Approved { token: Signed::new(token, signer), homeserver: url };
    Answer { verdict, code: None }.seal(&request).unwrap()
}

#[tokio::test]
async fn junk_in_the_inbox_never_yields_a_session() {
    let world = World::new().await;
    let root = &world.root;
    type Junk<'a> = &'a dyn Fn(&SignIn) -> Vec<u8>;
    let junk: [Junk<'_>; 9] = [
        &|_| b"junk".to_vec(),
        &|_| vec![1; 600],
        &|_| forge(&world, &world.start(), root, |_| {}),
        &|sign_in| forge(&world, sign_in, &SecretKey::generate(), |_| {}),
        &|sign_in| forge(&world, sign_in, root, |token| token.capabilities = "/:rw".parse().unwrap()),
        &|sign_in| forge(&world, sign_in, root, |token| token.manage = true),
        &|sign_in| forge(&world, sign_in, root, |token| token.request = Digest::of(b"other")),
        &|sign_in| forge(&world, sign_in, root, |token| token.client_key = token.user),
        &|sign_in| forge(&world, sign_in, root, |token| token.app = "other.example".parse().unwrap()),
    ];
    for make in junk {
        let sign_in = world.start();
        post(&sign_in, Inbox::Answer, make(&sign_in)).await;
        fails(soon(sign_in.wait()).await, ErrorKind::InvalidReply);
    }
    assert_eq!(world.home.count("POST /v1/sessions"), 0);

    let control = world.start();
    post(&control, Inbox::Answer, forge(&world, &control, root, |_| {})).await;
    soon(control.wait()).await.unwrap();
}

#[tokio::test]
async fn a_session_reply_that_the_audience_did_not_sign_for_this_proof_is_refused() {
    use keystead_sdk::protocol::{Receipt, SecretText, api::SessionReply};
    let world = World::new().await;
    let receipt = Receipt {
        proof: Digest::of(b""),
        bearer: Digest::of(b"made-up"),
        owner: world.user.user(),
        grant: "grant".parse().unwrap(),
        capabilities: NOTES.parse().unwrap(),
        issued_at: now(),
        session_expires_at: now().plus(PATIENCE),
        grant_expires_at: now().plus(PATIENCE),
    };
    let reply = SessionReply::new(SecretText::new("made-up"), Signed::new(receipt, &SecretKey::generate()));
    world.home.inject("POST /v1/sessions ", Fault::Answer(200, serde_json::to_string(&reply).unwrap()), 1);
    let sign_in = world.start();
    world.approve(&sign_in).await;
    assert_eq!(fails(soon(sign_in.wait()).await, ErrorKind::InvalidReply).code(), Some("bad_signature"));
}

#[tokio::test]
async fn the_approval_is_kept_while_the_homeserver_is_down() {
    let world = World::new().await;
    let sign_in = world.start();
    world.approve(&sign_in).await;
    world.home.go_down();
    pending_until(&sign_in, world.home.seen("POST /v1/sessions ", 3)).await;
    assert!(!is_acknowledged(&sign_in).await, "the inbox is acknowledged only after the exchange");
    world.home.heal();
    soon(sign_in.wait()).await.unwrap().check().await.unwrap();
}

#[tokio::test]
async fn a_lost_reply_is_retried_and_makes_one_grant() {
    let world = World::new().await;
    world.home.inject("POST /v1/sessions ", Fault::DropReply, 2);
    world.session().await.check().await.unwrap();
    assert_eq!(world.home.count("POST /v1/sessions "), 3);
    assert_eq!(world.grants().await, 1);
}

#[tokio::test]
async fn a_lost_reply_is_made_good_even_after_the_token_has_gone_stale() {
    let world = World::timed().await;
    let sign_in = world.start();
    world.approve(&sign_in).await;
    world.home.inject("POST /v1/sessions ", Fault::DropReply, usize::MAX);
    pending_until(&sign_in, world.home.seen("POST /v1/sessions ", 2)).await;
    world.advance(200);
    world.home.heal();
    soon(sign_in.wait()).await.unwrap().check().await.unwrap();
    assert_eq!(world.grants().await, 1);
}

#[tokio::test]
async fn an_approval_that_never_gets_through_expires() {
    let world = World::timed().await;
    let (outage, late) = (world.start(), world.start());
    world.approve(&outage).await;
    world.approve(&late).await;
    world.advance(200);
    fails(soon(late.wait()).await, ErrorKind::Expired);
    world.home.go_down();
    pending_until(&outage, world.home.seen("POST /v1/sessions ", 2)).await;
    world.advance(200);
    fails(soon(outage.wait()).await, ErrorKind::Expired);
}

#[tokio::test]
async fn a_pending_sign_in_resumes_with_the_same_link() {
    let world = World::new().await;
    let first = world.start();
    let saved = format!("\u{feff} {}\r\n", first.save().expose());
    let resumed = Client::new().resume_sign_in(&saved).unwrap();
    assert_eq!((resumed.link(), resumed.request_code()), (first.link(), first.request_code()));
    drop(first);
    world.complete(resumed).await.check().await.unwrap();

    let overtaken = Client::new().resume_sign_in(&saved).unwrap();
    assert!(fails(soon(overtaken.wait()).await, ErrorKind::Expired).to_string().contains("another copy"));
}

#[tokio::test]
async fn a_sign_in_saved_with_its_answer_needs_the_relay_no_more() {
    let world = World::new().await;
    let first = world.start();
    world.approve(&first).await;
    world.home.go_down();
    pending_until(&first, world.home.seen("POST /v1/sessions ", 1)).await;
    let saved = first.save();
    drop(first);
    world.relay.go_down();
    world.home.heal();
    soon(Client::new().resume_sign_in(saved.expose()).unwrap().wait()).await.unwrap().check().await.unwrap();
}

#[tokio::test]
async fn bad_arguments_are_named_and_secrets_stay_out_of_sight() {
    let world = World::new().await;
    let client = &world.client;
    for (builder, cause) in [
        (client.sign_in("relay", "a.example", NOTES), "URL"),
        (client.sign_in(world.inbox(), "my app", NOTES), "domain"),
        (world.ask("/pub/notes/"), "action"),
        (world.ask(NOTES).message("x".repeat(201)), "200"),
        (world.ask(NOTES).expires_in(Duration::from_secs(3601)), "hour"),
    ] {
        let error = fails(builder.start(), ErrorKind::InvalidInput);
        assert!(error.to_string().contains(cause), "{error}");
    }
    let sign_in = world.start();
    let secret = request(&sign_in).secret.to_text();
    assert!(!format!("{sign_in:?} {:?}", sign_in.qr()).contains(secret.expose()));
    let saved = sign_in.save().expose().to_owned();
    for (text, cause) in
        [("", "not a saved"), (&saved[..99], "damaged"), (&saved.replacen("-v1", "-v2", 1), "newer")]
    {
        let error = fails(client.resume_sign_in(text), ErrorKind::InvalidInput).to_string();
        assert!(error.contains(cause) && !error.contains(&saved[30..50]), "{error}");
    }
    fails(client.resume_session(&saved), ErrorKind::InvalidInput);
}
