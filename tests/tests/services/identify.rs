//! Sign-in only.

use axum::{Json, Router, http::StatusCode, response::Redirect, routing};
use keystead_protocol::{
    Assertion, DeviceStatus, Digest, Homeserver, Operation, Proof, Request, SecretKey, Signed, Timestamp,
    api::{DeviceStatusReply, DeviceStatusRequest},
};
use keystead_sdk::{
    AppKey, Client, ErrorKind, SignInState,
    service::{IdentificationBuilder, Identity},
};
use keystead_tests::{Authenticator, Process, Server, command};
use serde_json::{Value, json};

use crate::support::*;

fn ask(client: &Client, relay: &Server) -> IdentificationBuilder {
    client.identify(relay.inbox_url(), "forum.example")
}

#[test]
fn the_example_learns_the_key_of_a_user_with_no_homeserver() {
    let (relay, user) = (Server::relay(), Authenticator::empty());
    user.run(&["init"]).ok();
    let mut example = Process::spawn(command("whoami").arg(relay.inbox_url()));
    user.run(&["approve", &example.line_with("keystead://identity?"), "--yes", "--allow-private-hosts"]).ok();
    assert!(example.wait().ok().contains(&format!("You are {}", key_of(&user))));
}

#[tokio::test]
async fn the_user_signs_the_services_own_challenge_and_grants_nothing() {
    let home = Server::homeserver();
    let user = Authenticator::signed_up(&home.url());
    let question = ask(&Client::new(), &home).challenge("order-0123456789").start().unwrap();
    assert!(!question.link().contains("caps="));

    let approving = user.spawn(&["approve", question.link(), "--yes"]);
    let identity = question.wait().await.unwrap();
    assert!(approving.finished().await.stderr.contains(&question.request_code()));
    assert_eq!((identity.user(), identity.challenge()), (key_of(&user), "order-0123456789"));
    assert!(identity.device().is_none());
    assert!(!user.run(&["sessions", "--json"]).ok().contains("forum.example"));
}

#[test]
fn options_reach_the_link_and_bad_ones_are_refused_at_the_start() {
    let (app_key, user) = (AppKey::generate(), SecretKey::generate().public_key());
    let ask = || Client::new().identify("http://127.0.0.1/inbox", "forum.example");
    let question = ask().message("Hello").account(user).start_signed(&app_key).unwrap();
    let request: Request = question.link().parse().unwrap();
    assert_eq!(request.signer().unwrap(), Some(app_key.public_key()));
    assert_eq!((request.message.as_deref(), request.user), (Some("Hello"), Some(user)));

    for bad in [
        ask().challenge("short"),
        ask().challenge("a blank is not visible"),
        ask().expires_in(Default::default()),
    ] {
        assert_eq!(bad.start().unwrap_err().kind(), ErrorKind::InvalidInput);
    }
}

#[tokio::test]
async fn an_assertion_is_useless_at_the_homeserver_and_at_another_service() {
    let (home, client, user) = (Server::homeserver(), Client::new(), SecretKey::generate());
    let with_challenge =
        |service| client.identify(home.inbox_url(), service).challenge("0123456789abcdef").start();
    let first = with_challenge("forum.example").unwrap();
    let signed = Signed::new(assertion(first.link(), user.public_key()), &user);
    post(first.link(), signed.clone(), None).await;
    assert_eq!(first.wait().await.unwrap().user(), user.public_key());

    for (service, code) in [("bank.example", "wrong_audience"), ("forum.example", "mismatch")] {
        let other = with_challenge(service).unwrap();
        post(other.link(), signed.clone(), None).await;
        assert_eq!(other.wait().await.unwrap_err().code(), Some(code));
    }

    let audience = client.homeserver(home.url()).await.unwrap().key;
    let proof = Signed::new(Proof::new(audience, Operation::Exchange, signed.digest(), now()), &user);
    for route in ["/v1/sessions", "/v1/signup", "/v1/sessions/visit"] {
        let body = json!({ "token": signed, "request": signed, "voucher": signed, "proof": proof });
        let reply = http().post(home.url() + route).json(&body).send().await.unwrap();
        assert_eq!(reply.json::<Value>().await.unwrap()["code"], "malformed", "{route}");
    }
    let as_bearer = http().get(home.url() + "/v1/session").bearer_auth(&signed).send().await.unwrap();
    assert_eq!(as_bearer.status(), 401);
}

#[tokio::test]
async fn an_assertion_must_be_the_users_own_fresh_answer() {
    let (relay, user, other) = (Server::relay(), SecretKey::generate(), SecretKey::generate());
    let refusal = async |signer: &SecretKey, change: &dyn Fn(&mut Assertion)| {
        let question = ask(&Client::new(), &relay).account(user.public_key()).start().unwrap();
        let mut body = assertion(question.link(), user.public_key());
        change(&mut body);
        post(question.link(), Signed::new(body, signer), None).await;
        question.wait().await.unwrap_err().code().unwrap().to_owned()
    };
    assert_eq!(refusal(&other, &|_| {}).await, "bad_signature");
    assert_eq!(refusal(&other, &|body| body.user = other.public_key()).await, "mismatch");
    assert_eq!(refusal(&user, &|body| body.challenge.push('x')).await, "mismatch");
    assert_eq!(refusal(&user, &|body| body.issued_at = Timestamp::from_secs(1)).await, "clock_skew");
}

#[tokio::test]
async fn a_typed_code_has_one_try_and_a_deadline() {
    let (relay, time, user) = (Server::relay(), Time::new(), SecretKey::generate());
    let answered = async || {
        let question = ask(&time.client(), &relay).require_typed_code().start().unwrap();
        let code = answer(question.link(), &user).await;
        assert_eq!(question.state_after(SignInState::Waiting).await, SignInState::CodeNeeded);
        (question, code)
    };
    let (question, code) = answered().await;
    assert_eq!(question.enter_code("12").await.unwrap_err().kind(), ErrorKind::InvalidInput);
    let spaced = format!(" {}-{}\r\n", &code[..3], &code[3..]);
    assert_eq!(question.enter_code(&spaced).await.unwrap().user(), user.public_key());

    let (question, code) = answered().await;
    for typed in [if code == "000000" { "000001" } else { "000000" }, &code] {
        assert_eq!(question.enter_code(typed).await.unwrap_err().kind(), ErrorKind::WrongCode);
    }

    let question = ask(&time.client(), &relay).require_typed_code().start().unwrap();
    post(question.link(), Signed::new(assertion(question.link(), user.public_key()), &user), None).await;
    assert_eq!(question.wait().await.unwrap_err().kind(), ErrorKind::InvalidReply);

    let (question, code) = answered().await;
    time.advance(HOUR);
    assert_eq!(question.enter_code(&code).await.unwrap_err().kind(), ErrorKind::Expired);
}

#[tokio::test]
async fn a_request_can_be_denied_cancelled_or_left_to_expire() {
    let (relay, time) = (Server::relay(), Time::new());
    let [denied, cancelled, expired] = [(); 3].map(|()| ask(&time.client(), &relay).start().unwrap());
    let machine = Authenticator::empty();
    let _denying = machine.spawn(&["deny", denied.link(), "--allow-private-hosts"]);
    assert_eq!(denied.wait().await.unwrap_err().kind(), ErrorKind::Denied);
    cancelled.cancel().await;
    time.advance(300);
    assert_eq!(expired.wait().await.unwrap_err().kind(), ErrorKind::Expired);
    let states = [denied, cancelled, expired].map(|question| question.state());
    assert_eq!(states, [SignInState::Denied, SignInState::Cancelled, SignInState::Expired]);
}

#[tokio::test]
async fn a_device_speaks_for_its_user_until_it_is_revoked() {
    let home = Server::homeserver();
    let root = Authenticator::signed_up(&home.url());
    let (device, device_key) = device_of(&root, &home);
    let [before, after] = [(); 2].map(|()| ask(&Client::new(), &home).start().unwrap());

    let _approving = device.spawn(&["approve", before.link(), "--yes"]);
    let identity = before.wait().await.unwrap();
    assert_eq!(identity.user(), key_of(&root));
    assert_eq!(identity.device().unwrap().device.to_string(), device_key);

    // The answer is in the inbox, unread, when the device is revoked.
    device.run(&["approve", after.link(), "--yes"]).ok();
    root.run(&["device", "revoke", &device_key]).ok();
    assert_eq!(after.wait().await.unwrap_err().kind(), ErrorKind::SignedOut);
    assert_eq!(identity.check_device().await.unwrap_err().kind(), ErrorKind::SignedOut);
    assert_eq!(
        before.wait().await.unwrap_err().kind(),
        ErrorKind::SignedOut,
        "a late caller gets no old yes"
    );
}

#[tokio::test]
async fn only_a_signed_fresh_yes_from_the_certificates_homeserver_admits_a_device() {
    let (relay, time, key) = (Server::relay(), Time::new(), SecretKey::generate());
    let signs = |key: SecretKey, change: fn(&mut DeviceStatus)| {
        routing::post(async move |Json(asked): Json<DeviceStatusRequest>| {
            let mut status = DeviceStatus {
                certificate: asked.certificate.digest(),
                challenge: asked.challenge,
                active: true,
            };
            change(&mut status);
            Json(DeviceStatusReply::new(Signed::new(status, &key)))
        })
    };
    let replies = [
        ("yes", signs(key.clone(), |_| {})),
        ("no", signs(key.clone(), |status| status.active = false)),
        ("forged", signs(SecretKey::generate(), |_| {})),
        ("replayed", signs(key.clone(), |status| status.challenge = Digest::of(b"old"))),
        ("other", signs(key.clone(), |status| status.certificate = Digest::of(b"other"))),
        ("unsigned", routing::post((StatusCode::UNAUTHORIZED, r#"{"code":"device_revoked"}"#))),
        ("down", routing::post(StatusCode::BAD_GATEWAY)),
        ("moved", routing::post(Redirect::temporary("/yes/v1/device-status"))),
        ("huge", routing::post(" ".repeat(1 << 20))),
    ];
    let route = |router: Router, (name, reply)| router.route(&format!("/{name}/v1/device-status"), reply);
    let url = serve(replies.into_iter().fold(Router::new(), route)).await;
    let sign_in = async |name: &str| -> keystead_sdk::Result<Identity> {
        let question = ask(&time.client(), &relay).start().unwrap();
        let homeserver = Homeserver { key: key.public_key(), url: format!("{url}/{name}").parse().unwrap() };
        answer_as_device(question.link(), homeserver).await;
        question.wait().await
    };

    let identity = sign_in("yes").await.unwrap();
    for (name, kind) in [
        ("no", ErrorKind::SignedOut),
        ("forged", ErrorKind::InvalidReply),
        ("replayed", ErrorKind::InvalidReply),
        ("other", ErrorKind::InvalidReply),
        ("unsigned", ErrorKind::Refused),
        ("down", ErrorKind::Unavailable),
        ("moved", ErrorKind::Refused),
        ("huge", ErrorKind::InvalidReply),
    ] {
        assert_eq!(sign_in(name).await.unwrap_err().kind(), kind, "{name}");
    }
    time.advance(2 * HOUR);
    assert_eq!(identity.check_device().await.unwrap_err().kind(), ErrorKind::SignedOut);
}
