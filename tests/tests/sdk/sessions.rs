//! Renewal, saving, outages and the end of a session.

use futures_util::{FutureExt, future::join_all};
use keystead_sdk::{AppKey, Client, ErrorKind, protocol::text::to_base64url};
use keystead_tests::{Fault, Process};
use serde_json::{Value, json};

use crate::world::{World, fails, soon};

const RENEW: &str = "POST /v1/sessions/renew";

#[tokio::test]
async fn a_session_renews_once_however_many_calls_need_it() {
    let world = World::timed().await;
    let storage = world.session().await.storage();
    storage.put("/priv/notes/a", "a").await.unwrap();
    assert_eq!(world.home.count(RENEW), 0);
    for renewals in 1..=2 {
        world.advance(3601);
        let reads = join_all((0..20).map(|_| storage.get("/priv/notes/a"))).await;
        assert!(reads.into_iter().all(|read| read.unwrap() == "a"));
        assert_eq!(world.home.count(RENEW), renewals);
    }
}

#[tokio::test]
async fn calls_share_one_failed_renewal() {
    let world = World::timed().await;
    let session = world.session().await;
    world.advance(3601);
    world.home.inject(RENEW, Fault::Answer(503, "busy".into()), 1);
    let checks = join_all((0..20).map(|_| session.check())).await;
    assert!(checks.into_iter().all(|check| check.unwrap_err().is_retryable()));
    assert_eq!(world.home.count(RENEW), 1);
    session.check().await.unwrap();
}

#[tokio::test]
async fn a_stream_set_aside_in_the_middle_of_a_renewal_blocks_no_other_call() {
    let world = World::timed().await;
    let session = world.session().await;
    world.advance(3601);
    let mut listing = session.storage().list("/priv/notes/");
    assert!(listing.next().now_or_never().is_none());
    soon(session.check()).await.unwrap();
    assert!(soon(listing.next()).await.is_none());
    assert_eq!(world.home.count(RENEW), 1);
}

/// What users have saved must stay readable.
#[test]
fn the_first_format_of_saved_state_is_read() {
    let (key, seed) = ("8pinxxgqs41n4aididenw5apqp1urfmzdztr8jt4abrkdn435ewo", "A".repeat(43));
    let saved =
        |kind, json: Value| format!("keystead-{kind}-v1.{}", to_base64url(json.to_string().as_bytes()));
    let session = |credential| {
        json!({
            "homeserver": "https://home.example",
            "reach": "public",
            "terms": {"owner": key, "grant": "id", "capabilities": "/pub/a/:rw", "expires_at": 99},
            "credential": credential,
            "asked": {"relay": "https://home.example/inbox", "app": "a.example", "services": [], "shared": []},
        })
    };
    let grant = json!({"grant": {"key": seed, "audience": key, "token": seed}});
    let visit = json!({"visit": {"home": session(grant.clone()), "audience": key}});
    for credential in [grant, visit, json!({"machine": "kst_x"}), json!({"pubky_cookie": "X"})] {
        let resumed = Client::new().resume_session(&saved("session", session(credential))).unwrap();
        assert_eq!(resumed.capabilities().to_string(), "/pub/a/:rw");
    }
    let link = format!(
        "keystead://auth?app=a.example&relay=https://home.example/inbox&exp=99&key={key}&seal={seed}&secret={seed}"
    );
    let progress = json!({"answer": null, "typed": "123456", "cancelled": false});
    let sign_in = json!({"link": link, "key": seed, "sealing": seed, "progress": progress, "pubky": null});
    assert_eq!(Client::new().resume_sign_in(&saved("sign-in", sign_in)).unwrap().link(), link);
    assert_eq!(
        AppKey::restore(&saved("app-key", json!({"key": seed}))).unwrap().public_key().to_string(),
        key
    );
}

#[tokio::test]
async fn a_failed_early_renewal_does_not_stop_a_working_bearer() {
    let world = World::timed().await;
    let session = world.session().await;
    world.advance(3500);
    world.home.inject(RENEW, Fault::DropRequest, usize::MAX);
    session.check().await.unwrap();
    assert_eq!(world.home.count(RENEW), 1);
}

#[tokio::test]
async fn an_evicted_bearer_is_replaced_unnoticed() {
    let world = World::timed().await;
    let session = world.session().await;
    for _ in 0..17 {
        world.advance(1);
        world.client.resume_session(session.save().expose()).unwrap().check().await.unwrap();
    }
    session.storage().put("/priv/notes/a", "a").await.unwrap();
    assert_eq!(world.home.count(RENEW), 18);
}

#[tokio::test]
async fn an_outage_never_discards_a_saved_session() {
    let mut world = World::new().await;
    let saved = world.session().await.save();
    world.server.kill();
    let session = Client::new().resume_session(saved.expose()).unwrap();
    assert!(fails(session.check().await, ErrorKind::Unavailable).is_retryable());
    assert_eq!(session.save(), saved);
    world.server.restart();
    world.home.inject(RENEW, Fault::Answer(401, "<h1>a proxy's login page</h1>".into()), 1);
    fails(session.check().await, ErrorKind::Refused);
    session.storage().put("/pub/notes/a", "a").await.unwrap();
}

#[tokio::test]
async fn a_failed_renewal_never_reads_as_a_missing_file() {
    let world = World::new().await;
    let storage = Client::new().resume_session(world.session().await.save().expose()).unwrap().storage();
    world.home.inject(RENEW, Fault::Answer(404, "no such site".into()), 2);
    fails(storage.stat("/priv/notes/a").await, ErrorKind::Refused);
    fails(storage.list("/priv/notes/").all().await, ErrorKind::Refused);
    world.manager().await.delete_account().await.unwrap();
    fails(storage.stat("/priv/notes/a").await, ErrorKind::SignedOut);
}

#[tokio::test]
async fn a_stream_that_meets_a_dead_bearer_can_be_sent_again() {
    let world = World::new().await;
    let storage = world.session().await.storage();
    let put = || storage.put_stream("/priv/notes/a", futures_util::stream::iter([Ok("a".into())]), Some(1));
    world.home.inject("PUT", Fault::Answer(401, r#"{"code":"invalid_session"}"#.into()), 1);
    assert!(put().await.unwrap_err().is_retryable());
    assert_eq!(world.home.count(RENEW), 1);
    put().await.unwrap();
}

#[tokio::test]
async fn revoking_signing_out_and_expiry_all_read_as_signed_out() {
    let world = World::timed().await;
    let (revoked, left, expired) = (world.session().await, world.session().await, world.session().await);
    world.revoke(&revoked).await;
    assert!(!fails(revoked.storage().put("/pub/notes/a", "a").await, ErrorKind::SignedOut).is_retryable());
    fails(revoked.storage().stat("/priv/notes/a").await, ErrorKind::SignedOut);
    revoked.sign_out().await.unwrap();

    let copy = world.client.resume_session(left.save().expose()).unwrap();
    left.sign_out().await.unwrap();
    fails(copy.check().await, ErrorKind::SignedOut);

    expired.check().await.unwrap();
    world.advance(90 * 24 * 3600);
    fails(expired.check().await, ErrorKind::SignedOut);
}

const HANDED_OVER: &str = "SDK_TEST_HANDED_OVER";

/// Runs itself twice more: one process finishes the sign-in, and another uses the session that it saved.
#[tokio::test]
async fn other_processes_resume_the_sign_in_and_the_session() {
    if let Ok(saved) = std::env::var(HANDED_OVER) {
        match Client::new().resume_sign_in(&saved) {
            Ok(sign_in) => println!("\n{}", soon(sign_in.wait()).await.unwrap().save().expose()),
            Err(_) => drop(
                Client::new()
                    .resume_session(&saved)
                    .unwrap()
                    .storage()
                    .put("/pub/notes/a", "a")
                    .await
                    .unwrap(),
            ),
        }
        return;
    }
    let hand_over = |saved: &str| {
        let mut test = std::process::Command::new(std::env::current_exe().unwrap());
        test.args(["other_processes_resume", "--nocapture"]).env(HANDED_OVER, saved);
        Process::spawn(&mut test).wait().ok()
    };
    let world = World::new().await;
    let sign_in = world.start();
    world.approve(&sign_in).await;
    let printed = hand_over(sign_in.save().expose());
    hand_over(printed.lines().find(|line| line.starts_with("keystead-session-v1.")).unwrap());
    let public = world.client.public_storage(world.home.url(), world.user.user()).unwrap();
    assert_eq!(public.get("/pub/notes/a").await.unwrap(), "a");
}
