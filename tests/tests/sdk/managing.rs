//! A manager's lists, and what tells an authenticator's own tokens from an app's.

use keystead_sdk::{
    Capabilities, ErrorKind, SecretKey,
    protocol::{Answer, Digest, Inbox, Request, SealingSecret, Verdict},
    signer::SignerError,
};
use keystead_tests::Fault;
use serde_json::{Value, json};

use crate::world::{World, fails, http, now};

/// Makes the homeserver answer with `pages` of grants, each with the `next` that its number gives.
fn serve(world: &World, pages: impl Iterator<Item = Vec<Value>>, next: impl Fn(usize) -> Option<usize>) {
    for (number, items) in pages.enumerate() {
        let page = json!({ "items": items, "next": next(number).map(|next| next.to_string()) });
        world.home.inject("GET /v1/grants", Fault::Answer(200, page.to_string()), 1);
    }
}

fn grant(app_bytes: usize) -> Value {
    json!({ "id": "a", "kind": "app", "app": "x".repeat(app_bytes), "capabilities": "", "created_at": 1, "expires_at": 2 })
}

#[tokio::test]
async fn the_largest_account_is_listed_to_its_end() {
    let world = World::new().await;
    let manager = world.manager().await;
    // Every other page held only grants that have ended.
    let pages = (0..625).flat_map(|_| [vec![grant(16 << 10); 16], Vec::new()]);
    world.home.inject("GET /v1/grants?limit=1000&cursor=7 ", Fault::Answer(429, String::new()), 1);
    serve(&world, pages, |number| (number < 1249).then_some(number));
    assert_eq!(manager.grants().await.unwrap().len(), 10_000);
}

#[tokio::test]
async fn a_list_that_circles_never_ends_or_grows_too_long_is_refused() {
    let world = World::new().await;
    let manager = world.manager().await;
    for (items, distinct_cursors, pages_read) in [(0, 2, 3), (0, usize::MAX, 5_000), (25_001, usize::MAX, 4)]
    {
        world.home.heal();
        let pages = std::iter::repeat_n(vec![grant(1); items], pages_read + 1);
        serve(&world, pages, |number| Some(number % distinct_cursors));
        let before = world.home.count("GET /v1/grants");
        let Err(SignerError::Call(error)) = manager.grants().await else { panic!("the list was believed") };
        assert!(fails(Err::<(), _>(error), ErrorKind::InvalidReply).to_string().contains("does not end"));
        assert_eq!(world.home.count("GET /v1/grants") - before, pages_read);
    }
}

#[tokio::test]
async fn no_link_gets_a_token_that_passes_for_the_authenticators_own() {
    let (world, sealing, nothing) = (World::new().await, SealingSecret::generate(), Digest::of(&[]));
    let request = Request::new(
        world.inbox().parse().unwrap(),
        "keystead.cli".parse().unwrap(),
        Capabilities::default(),
        SecretKey::generate().public_key(),
        sealing.sealing_key(),
        now().plus(keystead_tests::PATIENCE),
    );
    let link = format!("{}&request={nothing}&manage=1", request.to_link().unwrap());
    world.user.review(&link).await.unwrap().approve().await.unwrap();
    let sealed = http().get(request.inbox_url(Inbox::Answer)).send().await.unwrap().bytes().await.unwrap();
    let Verdict::Approved { token, .. } = Answer::open(&sealed, &request, &sealing).unwrap().verdict else {
        panic!()
    };
    let token = token.unverified();
    assert!(token.request == request.hash() && token.request != nothing && !token.manage);
}
