//! States, cancelling, typed codes, pinned accounts, asking for more, and signed requests.

use keystead_sdk::{
    AppKey, Client, ErrorKind, SecretKey, SignIn,
    SignInState::{self, *},
    protocol::{Inbox, Standing},
    signer::SignerError,
};
use keystead_tests::PATIENCE;

use crate::{
    sign_in::forge,
    world::{NOTES, World, fails, post, request, soon},
};

async fn reach(sign_in: &SignIn, wanted: SignInState) {
    let mut states = sign_in.states();
    while soon(states.next()).await.unwrap() != wanted {}
}

#[tokio::test]
async fn states_run_from_waiting_through_scanned_to_approved() {
    let world = World::new().await;
    let sign_in = world.start();
    assert_eq!(sign_in.request_code(), Some(request(&sign_in).code()));
    let mut states = sign_in.states();
    assert_eq!(states.next().await, Some(Waiting));
    let review = world.user.review(sign_in.link()).await.unwrap();
    assert_eq!(soon(states.next()).await, Some(Scanned));
    review.approve().await.unwrap();
    assert_eq!(soon(states.next()).await, Some(Approved));
    assert_eq!(states.next().await, None);
    sign_in.cancel().await;
    sign_in.wait().await.unwrap().check().await.unwrap();
}

#[tokio::test]
async fn each_ending_has_its_state() {
    let world = World::timed().await;
    let [denied, failed, expired] = [(); 3].map(|()| world.start());
    world.deny(&denied).await;
    reach(&denied, Denied).await;
    post(&failed, Inbox::Answer, b"junk".to_vec()).await;
    reach(&failed, Failed).await;
    world.advance(300);
    reach(&expired, Expired).await;
    assert_eq!([denied, failed, expired].map(|sign_in| sign_in.state()), [Denied, Failed, Expired]);
}

#[tokio::test]
async fn cancelling_closes_the_prompt_and_every_copy() {
    let world = World::new().await;
    let sign_in = world.start();
    let saved = sign_in.save();
    let review = world.user.review(sign_in.link()).await.unwrap();
    let waiter = tokio::spawn({
        let sign_in = sign_in.clone();
        async move { sign_in.wait().await }
    });
    reach(&sign_in, Scanned).await;
    soon(sign_in.cancel()).await;
    assert_eq!(sign_in.state(), Cancelled);
    fails(soon(waiter).await.unwrap(), ErrorKind::Cancelled);
    assert!(matches!(soon(review.closed()).await, SignerError::Cancelled));
    fails(soon(Client::new().resume_sign_in(saved.expose()).unwrap().wait()).await, ErrorKind::Cancelled);
}

#[tokio::test]
async fn a_typed_code_holds_the_exchange_until_it_is_entered() {
    let world = World::new().await;
    let sign_in = world.ask(NOTES).require_typed_code().start().unwrap();
    let answered = world.approve(&sign_in).await;
    reach(&sign_in, CodeNeeded).await;
    assert_eq!(world.home.count("POST /v1/sessions"), 0);
    fails(sign_in.enter_code("12345").await, ErrorKind::InvalidInput);
    let code = answered.typed_code().unwrap().expose();
    let resumed = Client::new().resume_sign_in(sign_in.save().expose()).unwrap();
    soon(resumed.enter_code(&format!(" {}-{}\n", &code[..3], &code[3..])))
        .await
        .unwrap()
        .check()
        .await
        .unwrap();
    fails(world.start().enter_code("123456").await, ErrorKind::InvalidInput);
}

#[tokio::test]
async fn a_wrong_code_uses_the_one_try_of_every_saved_copy() {
    let world = World::new().await;
    let sign_in = world.ask(NOTES).require_typed_code().start().unwrap();
    let before_the_answer = sign_in.save();
    let answered = world.approve(&sign_in).await;
    reach(&sign_in, CodeNeeded).await;
    let before_the_try = sign_in.save();
    let code = answered.typed_code().unwrap().expose();
    let wrong = if code == "000000" { "000001" } else { "000000" };
    fails(soon(sign_in.enter_code(wrong)).await, ErrorKind::WrongCode);
    fails(soon(sign_in.enter_code(code)).await, ErrorKind::WrongCode);
    for saved in [before_the_answer, before_the_try, sign_in.save()] {
        let resumed = Client::new().resume_sign_in(saved.expose()).unwrap();
        fails(soon(resumed.enter_code(code)).await, ErrorKind::WrongCode);
    }
    assert_eq!(world.home.count("POST /v1/sessions"), 0);
    assert!(matches!(answered.delivery(PATIENCE).await, Err(SignerError::AppFailed)));
}

#[tokio::test]
async fn no_try_is_judged_while_it_cannot_be_recorded_and_an_untyped_code_expires() {
    let world = World::timed().await;
    let sign_in = world.ask(NOTES).require_typed_code().start().unwrap();
    let answered = world.approve(&sign_in).await;
    reach(&sign_in, CodeNeeded).await;
    world.relay.go_down();
    let posts = world.relay.count("POST");
    tokio::select! {
        ended = sign_in.enter_code(answered.typed_code().unwrap().expose()) => panic!("{ended:?}"),
        () = world.relay.seen("POST", posts + 2) => {}
    }
    world.advance(180);
    fails(soon(sign_in.wait()).await, ErrorKind::Expired);
}

#[tokio::test]
async fn an_answer_cannot_drop_the_typed_code() {
    let world = World::new().await;
    let sign_in = world.ask(NOTES).require_typed_code().start().unwrap();
    post(&sign_in, Inbox::Answer, forge(&world, &sign_in, &world.root, |_| {})).await;
    fails(soon(sign_in.wait()).await, ErrorKind::InvalidReply);
}

#[tokio::test]
async fn only_the_pinned_account_is_accepted() {
    let world = World::new().await;
    let sign_in = world.ask(NOTES).account(SecretKey::generate().public_key()).start().unwrap();
    post(&sign_in, Inbox::Answer, forge(&world, &sign_in, &world.root, |_| {})).await;
    let error = fails(soon(sign_in.wait()).await, ErrorKind::InvalidReply);
    assert!(error.to_string().contains("another account"), "{error}");
    world.complete(world.ask(NOTES).account(world.user.user()).start().unwrap()).await;
}

#[tokio::test]
async fn asking_for_more_leaves_the_session_alone_until_it_is_approved() {
    let world = World::new().await;
    let session = Client::new().resume_session(world.session().await.save().expose()).unwrap();
    let denied = session.ask_for_more("/pub/photos/:w").start().unwrap();
    assert_eq!(request(&denied).user, Some(session.user()));
    world.deny(&denied).await;
    fails(soon(denied.wait()).await, ErrorKind::Denied);
    session.storage().put("/pub/notes/a", "a").await.unwrap();
    fails(session.storage().put("/pub/photos/a", "a").await, ErrorKind::MissingCapability);

    let wider = world.complete(session.ask_for_more("/pub/photos/:w").start().unwrap()).await;
    session.sign_out().await.unwrap();
    wider.storage().put("/pub/photos/a", "a").await.unwrap();
    wider.storage().put("/priv/notes/a", "a").await.unwrap();
}

#[tokio::test]
async fn a_back_end_signs_requests_within_its_manifest() {
    let world = World::new().await;
    let key = AppKey::restore(AppKey::generate().save().expose()).unwrap();
    let manifest = key.manifest("Notes", NOTES, world.inbox()).unwrap();
    let back_end = |link: String| std::future::ready(key.sign_link(&link, &manifest));

    let local = world.ask(NOTES).start_signed(&key).unwrap();
    let remote = world.ask("/pub/notes/:r").start_signed_remotely(back_end).await.unwrap();
    for sign_in in [local, remote] {
        assert_eq!(manifest.verify(&request(&sign_in)).unwrap(), Standing::Current);
        assert_eq!(Client::new().resume_sign_in(sign_in.save().expose()).unwrap().link(), sign_in.link());
        post(&sign_in, Inbox::Answer, forge(&world, &sign_in, &world.root, |_| {})).await;
        soon(sign_in.wait()).await.unwrap();
    }

    let error = fails(world.ask("/:rw").start_signed_remotely(back_end).await, ErrorKind::Signer);
    assert!(error.to_string().contains("manifest"), "{error}");
    let device = world.start().link().replace("//auth", "//device");
    assert!(fails(key.sign_link(&device, &manifest), ErrorKind::InvalidInput).to_string().contains("device"));
    let unsigned = |link| std::future::ready(Ok::<_, String>(link));
    fails(world.ask(NOTES).start_signed_remotely(unsigned).await, ErrorKind::Signer);
    let swapped = |_| back_end(world.start().link().to_owned());
    fails(world.ask(NOTES).start_signed_remotely(swapped).await, ErrorKind::Signer);
}

#[tokio::test]
async fn the_link_carries_the_message_and_the_offer() {
    let world = World::new().await;
    let builder = world.ask(NOTES).message("50% off & more").offer_signup(world.home.url(), Some(" AB-CD\n"));
    let request = request(&builder.start().unwrap());
    assert_eq!(request.message.as_deref(), Some("50% off & more"));
    assert_eq!(request.signup_offer.unwrap().invite.unwrap().expose(), "AB-CD");
}
