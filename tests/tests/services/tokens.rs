//! JWTs from real homeservers, and the axum extractor.

use axum::{Router, http::StatusCode, routing::any};
use keystead_sdk::{Client, Session, service::Caller};
use keystead_tests::{Authenticator, Process, Server, command};
use serde_json::Value;

use crate::{
    issuer::{Issuer, SERVICE},
    support::{Time, device_of, http, key_of, serve},
};

async fn session(home: &Server, machine: &Authenticator) -> Session {
    let sign_in =
        Client::new().sign_in(home.inbox_url(), "notes.example", "").service(SERVICE).start().unwrap();
    let _approving = machine.spawn(&["approve", sign_in.link(), "--yes"]);
    sign_in.wait().await.unwrap()
}

#[test]
fn the_example_calls_its_service_as_the_user() {
    let home = Server::homeserver();
    let user = Authenticator::signed_up(&home.url());
    let mut example = Process::spawn(command("service").arg(home.url()));
    user.run(&["approve", &example.line_with("keystead://auth?"), "--yes"]).ok();
    let due = format!("Results for {}, who asked through notes.example", key_of(&user));
    assert!(example.wait().ok().contains(&due));
}

#[tokio::test]
async fn users_of_two_homeservers_are_verified_while_both_are_down() {
    let mut homes = [Server::homeserver(), Server::homeserver()];
    let [alice, bob] = [0, 1].map(|index| Authenticator::signed_up(&homes[index].url()));
    let (bobs_laptop, _) = device_of(&bob, &homes[1]);
    let sessions = [session(&homes[0], &alice).await, session(&homes[1], &bobs_laptop).await];
    let users = [key_of(&alice), key_of(&bob)];
    let jwks =
        http().get(homes[1].url() + "/.well-known/jwks.json").send().await.unwrap().text().await.unwrap();

    let mut passes = Vec::new();
    for session in &sessions {
        passes.push(session.service_token(SERVICE).method("search").await.unwrap());
    }
    let builder = Time::new().client().verifier(SERVICE).trust(homes[0].url());
    let verifier = builder.trust_offline(homes[1].url(), &jwks).build().unwrap();
    verifier.verify(passes[0].token.expose(), Some("search")).await.unwrap();
    let as_bearer = http().get(homes[0].url() + "/v1/session").bearer_auth(passes[0].token.expose());
    assert_eq!(as_bearer.send().await.unwrap().status(), 401);
    homes.iter_mut().for_each(Server::kill);

    for ((pass, home), user) in passes.iter().zip(&homes).zip(users) {
        let caller = verifier.verify(pass.token.expose(), Some("search")).await.unwrap();
        assert_eq!((caller.user(), caller.issuer().as_str()), (user, home.url().as_str()));
        assert_eq!((caller.app().as_str(), caller.method()), ("notes.example", Some("search")));
        assert_eq!(caller.expires_at(), pass.expires_at);
    }
}

#[tokio::test]
async fn the_extractor_binds_a_token_to_the_whole_path_and_answers_with_problems() {
    let time = Time::new();
    let (issuer, down) = (Issuer::start(&time).await, Issuer::start(&time).await);
    down.served().status = StatusCode::BAD_GATEWAY;
    let verifier = time.client().verifier(SERVICE).trust(&issuer.url).trust(&down.url).build().unwrap();
    let routes = Router::new().route("/items", any(async |caller: Caller| caller.user().to_string()));
    let url = serve(routes.clone().nest("/admin", routes).with_state(verifier)).await;
    let mut draft = issuer.draft();
    draft.claims["method"] = "GET /items".into();
    let (user, bearer) = (draft.user.public_key(), format!("bEaReR {}", draft.sign()));
    let call = |method: &str, path: &str, authorization: &str| {
        let request = http().request(method.parse().unwrap(), format!("{url}{path}"));
        request.header("authorization", authorization).send()
    };

    assert_eq!(call("GET", "/items?page=2", &bearer).await.unwrap().text().await.unwrap(), user.to_string());
    for (method, path, authorization, status, code) in [
        ("DELETE", "/items", bearer.as_str(), 401, "wrong_method"),
        ("GET", "/admin/items", &bearer, 401, "wrong_method"),
        ("GET", "/items", "", 401, "unauthenticated"),
        ("GET", "/items", &bearer.replace("bEaReR", "Basic"), 401, "unauthenticated"),
        ("GET", "/items", &format!("Bearer {}", down.token()), 503, "keys_unavailable"),
    ] {
        let reply = call(method, path, authorization).await.unwrap();
        assert_eq!(reply.status(), status);
        assert!(reply.headers().contains_key(if status == 401 { "www-authenticate" } else { "retry-after" }));
        assert_eq!(reply.json::<Value>().await.unwrap()["code"], code);
    }
}
