//! Details of Pubky's homeserver that its clients rely on.

use keystead_homeserver::SignupPolicy;
use keystead_protocol::{SecretKey, pubky::GrantProof};
use serde_json::json;

use crate::wire::{Wire, cookie, header, ok, status, text};

#[tokio::test]
async fn a_failed_sign_up_has_the_words_that_pubky_ring_looks_for() {
    let wire = Wire::start_with(|config| config.signup = SignupPolicy::Invite).await;
    let sign_ups = |code: &str| {
        let user = SecretKey::generate();
        let proof = GrantProof::for_signup(&user, wire.server.public_key(), wire.now()).unwrap();
        [
            wire.request(&format!("POST /signup?signup_token={code}")).body(wire.token(&user, "/:rw")),
            wire.request(&format!("POST /auth/grant/signup?signup_token={code}")).json(&proof),
        ]
    };
    let used = wire.server.create_invite().await.unwrap().expose().to_owned();
    let [first, _] = sign_ups(&used);
    ok(first).await;
    for (code, status, words) in [
        ("", 400, "Token required"),
        ("nonsense", 400, "Invalid token"),
        ("0000-0000-0000", 401, "Invalid token"),
        (&used, 401, "Token already used"),
    ] {
        for request in sign_ups(code) {
            let reply = request.send().await.unwrap();
            assert_eq!(reply.status(), status, "{code}");
            assert!(reply.text().await.unwrap().contains(words), "{code}");
        }
    }
}

#[tokio::test]
async fn a_private_stream_takes_only_its_own_users_credential_and_says_what_it_varies_on() {
    let wire = Wire::start().await;
    let (ann, bob) = (wire.user_with(&["/priv/a"]).await.0, wire.user().await);
    let sign_in = async |user| cookie(wire.request("POST /session").body(wire.token(user, "/:rw"))).await;
    let (anns, bobs) = (sign_in(&ann).await, sign_in(&bob).await);
    let misnamed = bobs.replace(&bob.public_key().to_string(), &ann.public_key().to_string());
    let stream = || wire.request(&format!("GET /events-stream?user={}&path=/priv/", ann.public_key()));
    for (request, status) in [
        (stream().header("cookie", &anns), 200),
        (stream().header("cookie", &anns).bearer_auth("wrong"), 401),
        (stream().header("cookie", &misnamed), 401),
        (stream(), 401),
    ] {
        let reply = request.send().await.unwrap();
        assert_eq!(reply.status(), status);
        let vary: Vec<_> = reply.headers().get_all("vary").iter().collect();
        assert!(header(&reply, "vary").starts_with("pubky-host, Authorization, Cookie"), "{vary:?}");
    }
    let session = wire.request("GET /session").header("pubky-host", ann.public_key().to_string());
    assert_eq!(status(session.header("cookie", &misnamed)).await, 404);
}

#[tokio::test]
async fn a_stream_over_long_logs_finds_its_few_events_in_order() {
    let wire = Wire::start().await;
    let (mut query, mut expected) = (String::new(), Vec::new());
    for _ in 0..3 {
        let (user, bearer) = wire.user_with(&["/pub/other/seed"]).await;
        for round in 0..10 {
            for (route, from, to) in [
                ("copy", "/pub/other/", "/pub/more/"),
                ("move", "/pub/more/", &*format!("/pub/other/{round}/")),
            ] {
                let asked = json!({ "owner": user.public_key(), "from": from, "to": to });
                ok(wire.request(&format!("POST /v1/{route}")).bearer_auth(&bearer).json(&asked)).await;
            }
            if round % 4 == 1 {
                ok(wire.storage(&user, &format!("PUT /pub/rare/{round}")).bearer_auth(&bearer)).await;
                expected.push(format!("pubky://{}/pub/rare/{round}", user.public_key()));
            }
        }
        query += &format!("&user={}", user.public_key());
    }
    for order in ["", "&reverse=true"] {
        let events = text(wire.request(&format!("GET /events-stream?path=/pub/rare/{query}{order}"))).await;
        let found = events
            .lines()
            .filter_map(|line| line.strip_prefix("data: "))
            .filter(|data| data.starts_with("pubky"));
        assert_eq!(found.collect::<Vec<&str>>(), expected);
        expected.reverse();
    }
}
