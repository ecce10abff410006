//! When the verifier asks for keys, and what it does without an answer.

use std::time::Duration;

use axum::http::StatusCode;
use futures_util::{FutureExt, future::join_all};
use keystead_protocol::SecretKey;
use keystead_sdk::{ErrorKind, service::Verifier};
use keystead_tests::PATIENCE;
use serde_json::json;

use crate::{
    issuer::{Issuer, SERVICE},
    refusals::verdict,
    support::{HOUR, Time},
};

/// A verifier that has fetched its issuer's keys once.
async fn warm() -> (Time, Issuer, Verifier) {
    let time = Time::new();
    let issuer = Issuer::start(&time).await;
    let verifier = time.client().verifier(SERVICE).trust(format!("{}/", issuer.url)).build().unwrap();
    assert_eq!(verdict(&verifier, &issuer.token()).await, "ok");
    (time, issuer, verifier)
}

#[tokio::test]
async fn made_up_key_ids_cause_one_fetch_in_ten_seconds() {
    let (time, issuer, verifier) = warm().await;
    let made_up: Vec<_> = (0..30).map(|_| issuer.token_by(SecretKey::generate())).collect();
    for (wait, status, due, fetches) in [
        (9, StatusCode::OK, "unknown_key", 1),
        (1, StatusCode::OK, "unknown_key", 2),
        (10, StatusCode::BAD_GATEWAY, "keys_unavailable", 3),
        (9, StatusCode::OK, "keys_unavailable", 3),
        (1, StatusCode::OK, "unknown_key", 4),
    ] {
        time.advance(wait);
        issuer.served().status = status;
        assert_eq!(join_all(made_up.iter().map(|token| verdict(&verifier, token))).await, [due; 30]);
        assert_eq!(verdict(&verifier, &issuer.token()).await, "ok");
        assert_eq!(issuer.served().fetches, fetches);
    }
}

#[tokio::test]
async fn a_new_key_is_learnt_even_if_the_first_to_ask_hangs_up() {
    let (time, mut issuer, verifier) = warm().await;
    let old = issuer.rotate();
    time.advance(10);
    assert!(verifier.verify(&issuer.token(), None).now_or_never().is_none());
    assert_eq!(verdict(&verifier, &issuer.token()).await, "ok");
    assert_eq!(verdict(&verifier, &issuer.token_by(old)).await, "unknown_key");
    assert_eq!(issuer.served().fetches, 2);
}

#[tokio::test]
async fn the_hourly_refresh_holds_nobody_up_and_drops_a_withdrawn_key() {
    let (time, mut issuer, verifier) = warm().await;
    let old = issuer.rotate();
    time.advance(HOUR);
    let (token, stalled) = (issuer.token_by(old), issuer.stall.lock().await);
    assert_eq!(verdict(&verifier, &token).now_or_never(), Some("ok"));
    drop(stalled);
    let dropped = async {
        while verdict(&verifier, &token).await == "ok" {
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
    };
    tokio::time::timeout(PATIENCE, dropped).await.unwrap();
    assert_eq!(issuer.served().fetches, 2);
}

#[tokio::test]
async fn keys_outlast_an_outage_or_a_spoilt_set_by_two_days() {
    let (time, issuer, verifier) = warm().await;
    let good = issuer.served().body.clone();
    let mut for_encryption = issuer.jwk();
    for_encryption["use"] = "enc".into();
    let spoilt = [
        "<html>".to_owned(),
        json!({ "keys": [] }).to_string(),
        json!({ "keys": [for_encryption] }).to_string(),
        json!({ "keys": vec![issuer.jwk(); 33] }).to_string(),
        good.clone() + &" ".repeat(1 << 17),
    ];
    for body in spoilt {
        issuer.served().body = body;
        time.advance(9 * HOUR);
        assert_eq!(verdict(&verifier, &issuer.token_by(SecretKey::generate())).await, "keys_unavailable");
        assert_eq!(verdict(&verifier, &issuer.token()).await, "ok");
    }
    time.advance(3 * HOUR);
    assert_eq!(verdict(&verifier, &issuer.token()).await, "keys_unavailable");
    issuer.served().body = good;
    time.advance(10);
    assert_eq!(verdict(&verifier, &issuer.token()).await, "ok");
}

#[tokio::test]
async fn supplied_keys_are_never_fetched_and_can_be_replaced() {
    let time = Time::new();
    let mut issuer = Issuer::start(&time).await;
    let saved = format!("\u{feff}{}\r\n", issuer.served().body);
    let verifier = time.client().verifier(SERVICE).trust_offline(&issuer.url, &saved).build().unwrap();
    time.advance(100 * HOUR);
    assert_eq!(verifier.replace_keys(&issuer.url, "{}").unwrap_err().kind(), ErrorKind::InvalidInput);
    assert_eq!(verdict(&verifier, &issuer.token()).await, "ok");

    issuer.rotate();
    assert_eq!(verdict(&verifier, &issuer.token()).await, "unknown_key");
    verifier.replace_keys(&issuer.url, &issuer.served().body).unwrap();
    assert_eq!(verdict(&verifier, &issuer.token()).await, "ok");
    assert_eq!(issuer.served().fetches, 0);

    assert!(verifier.replace_keys(format!("{}/other", issuer.url), &saved).is_err());
    assert!(time.client().verifier(SERVICE).build().is_err());
}
