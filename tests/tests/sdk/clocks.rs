//! Apps and authenticators whose clocks are wrong.

use std::time::{Duration, SystemTime};

use keystead_sdk::{Client, ErrorKind, signer::Authenticator};
use keystead_tests::Fault;

use crate::world::{NOTES, World, fails, soon};

fn client_off_by(minutes: i64) -> Client {
    let span = Duration::from_secs(minutes.unsigned_abs() * 60);
    let now = move || if minutes < 0 { SystemTime::now() - span } else { SystemTime::now() + span };
    Client::builder().clock(now).build().unwrap()
}

#[tokio::test]
async fn an_app_whose_clock_is_wrong_signs_in_and_renews() {
    let world = World::new().await;
    for minutes in [-4, 4] {
        let ask = client_off_by(minutes).sign_in(world.inbox(), "notes.example", NOTES);
        let sign_in = ask.expires_in(Duration::from_secs(900)).require_typed_code().start().unwrap();
        let answered = world.approve(&sign_in).await;
        let session = soon(sign_in.enter_code(answered.typed_code().unwrap().expose())).await.unwrap();
        session.storage().put("/pub/notes/a", "a").await.unwrap();
        client_off_by(minutes * 30).resume_session(session.save().expose()).unwrap().check().await.unwrap();
    }
}

#[tokio::test]
async fn a_time_that_is_refused_twice_is_explained_and_is_no_sign_out() {
    let world = World::new().await;
    let session = world.client.resume_session(world.session().await.save().expose()).unwrap();
    let refusal = r#"{"code":"clock_skew","server_time":86400}"#;
    world.home.inject("POST /v1/sessions/renew", Fault::Answer(401, refusal.into()), usize::MAX);
    assert_eq!(fails(session.check().await, ErrorKind::Refused).code(), Some("clock_skew"));
    assert_eq!(world.home.count("POST /v1/sessions/renew"), 2);
}

#[tokio::test]
async fn an_authenticator_whose_clock_is_wrong_names_it_and_leaves_the_link_unanswered() {
    let world = World::new().await;
    let sign_in = world.start();
    for minutes in [-10, -4, 4, 10] {
        let user = Authenticator::new(&client_off_by(minutes), world.root.clone()).at(world
            .user
            .home()
            .unwrap()
            .clone());
        let error = user.review(sign_in.link()).await.unwrap_err().to_string();
        assert!(error.contains("this machine's clock"), "{minutes}: {error}");
    }
    world.complete(sign_in).await;
}
