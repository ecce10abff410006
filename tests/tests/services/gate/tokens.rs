//! OpenID Connect, as an app's back end meets it.

use std::{fs, time::Duration};

use keystead_tests::{Authenticator, PATIENCE, Server};
use serde_json::{Value, json};

use super::support::{
    Browser, CALLBACK, CHALLENGE, Gate, Pairs, SECRET, SITE, VERIFIER, clients, encoded, p1, part,
};
use crate::support::{device_of, key_of, now};

const PKCE: [(&str, &str); 2] = [("code_challenge", CHALLENGE), ("code_challenge_method", "S256")];

#[tokio::test]
async fn the_id_token_and_userinfo_say_what_the_operator_wrote() {
    let relay = Server::relay();
    let gate = Gate::provider(&relay, &[]);
    let code = gate.signed_in().await.answer("code", &[("nonce", "n 1"), ("scope", "email x openid")]).await;
    let tokens = gate.exchange(&code, &[]).await;
    let person = json!({
        "sub": "p1", "preferred_username": "p1", "name": "Zoë 100%", "groups": ["staff", "r d"],
        "email": "p1@example.com", "email_verified": true,
    });
    let claims = part(&tokens["id_token"], 1);
    person.as_object().unwrap().iter().for_each(|(name, value)| assert_eq!(&claims[name], value));
    assert_eq!(
        [&claims["iss"], &claims["aud"], &claims["nonce"], &tokens["scope"]],
        [SITE, "app", "n 1", "openid email"]
    );
    assert!(claims["auth_time"].as_u64().unwrap() <= now().as_secs());
    assert_eq!(gate.userinfo(&tokens).await, person);
    let posted =
        gate.form("userinfo", encoded(&[("access_token", tokens["access_token"].as_str().unwrap())]));
    assert_eq!(posted.send().await.unwrap().json::<Value>().await.unwrap(), person);

    gate.write("people", &format!("[[person]]\nid = 'p1'\nusername = 'zoe'\n{}", gate.key_line()));
    assert_eq!(
        gate.userinfo(&tokens).await,
        json!({ "sub": "p1", "preferred_username": "zoe", "groups": [] })
    );
    let later = part(&gate.refresh(&tokens, &[]).await["id_token"], 1);
    assert_eq!(
        [&later["auth_time"], &later["nonce"], &later["email"]],
        [&claims["auth_time"], &Value::Null, &Value::Null]
    );
}

#[tokio::test]
async fn a_client_must_prove_itself_in_one_way_and_a_failure_spends_nothing() {
    let relay = Server::relay();
    let gate = Gate::provider(&relay, &[]);
    let mut browser = gate.signed_in().await;
    let code = browser.answer("code", &[]).await;
    let cases: [(Pairs<'_>, &str); 11] = [
        (&[("client_secret", "")], "invalid_client"),
        (&[("client_secret", "0123456789abcdef")], "invalid_client"),
        (&[("client_id", "")], "invalid_client"),
        (&[("client_id", "nobody")], "invalid_client"),
        (&[("client_id", "spa")], "invalid_client"),
        (&[("client_id", "other")], "invalid_grant"),
        (&[("code", "")], "invalid_request"),
        (&[("code", "a"), ("code", &code)], "invalid_request"),
        (&[("code", "a.b")], "invalid_grant"),
        (&[("grant_type", "password")], "unsupported_grant_type"),
        (&[("grant_type", "refresh_token"), ("refresh_token", &code)], "invalid_grant"),
    ];
    for (changes, error) in cases {
        assert_eq!(gate.exchange(&code, changes).await["error"], error, "{changes:?}");
    }
    let basic = async |code: &str, secret: &str, more: Pairs<'_>| {
        let form =
            [&[("grant_type", "authorization_code"), ("code", code), ("redirect_uri", CALLBACK)], more]
                .concat();
        gate.form("token", encoded(&form)).basic_auth("app", Some(secret)).send().await.unwrap()
    };
    for (secret, more) in
        [("", &[][..]), (SECRET, &[("client_secret", SECRET)]), (SECRET, &[("client_id", "spa")])]
    {
        let reply = basic(&code, secret, more).await;
        assert_eq!((reply.status().as_u16(), reply.headers().contains_key("www-authenticate")), (401, true));
    }
    let json = gate.http.post(format!("{}/oidc/token", gate.url)).json(&json!({})).send().await.unwrap();
    assert_eq!(json.headers()["content-type"], "application/json");
    assert!(json.text().await.unwrap().contains("must be application/x-www-form-urlencoded"));

    let reply = basic(&code, &encoded(&[("", SECRET)])[1..], &[]).await;
    assert_eq!(
        (reply.status().as_u16(), reply.headers()["cache-control"].to_str().unwrap()),
        (200, "no-store")
    );
    assert_eq!(basic(&browser.answer("code", &[]).await, SECRET, &[]).await.status(), 200);
}

#[tokio::test]
async fn a_code_gets_one_try_at_its_address_and_its_verifier() {
    let relay = Server::relay();
    let gate = Gate::provider(&relay, &[]);
    let mut browser = gate.signed_in().await;
    let right = [("code_verifier", VERIFIER)];
    let cases: [(Pairs<'_>, Pairs<'_>, Pairs<'_>); 6] = [
        (&[], &[("redirect_uri", "")], &[]),
        (&[], &[("redirect_uri", "https://app.example/cb")], &[]),
        (&[], &right, &[]),
        (&PKCE, &[], &right),
        (&PKCE, &[("code_verifier", CHALLENGE)], &right),
        (&PKCE, &[("code_verifier", "short")], &right),
    ];
    for (request, wrong, right) in cases {
        let code = browser.answer("code", request).await;
        for changes in [wrong, right] {
            assert_eq!(gate.exchange(&code, changes).await["error"], "invalid_grant", "{wrong:?}");
        }
    }
    let code = browser.answer("code", &[PKCE[0], PKCE[1], ("client_id", "spa")]).await;
    let tokens = gate.exchange(&code, &[("client_id", "spa"), ("client_secret", ""), right[0]]).await;
    assert_eq!(part(&tokens["id_token"], 1)["aud"], "spa");
}

#[tokio::test]
async fn a_code_or_refresh_token_that_is_used_again_ends_all_that_came_of_it() {
    let relay = Server::relay();
    let gate = Gate::provider(&relay, &[]);
    let mut browser = gate.signed_in().await;
    let bystander = browser.tokens("openid").await;
    for reuses_code in [true, false] {
        let code = browser.answer("code", &[]).await;
        let first = gate.exchange(&code, &[]).await;
        assert_eq!(
            gate.refresh(&first, &[("scope", "openid offline_access")]).await["error"],
            "invalid_scope"
        );
        let second = gate.refresh(&first, &[("scope", "openid")]).await;
        assert_eq!(gate.userinfo(&first).await["sub"], "p1");
        let again =
            if reuses_code { gate.exchange(&code, &[]).await } else { gate.refresh(&first, &[]).await };
        assert_eq!([&again["error"], &gate.refresh(&second, &[]).await["error"]], ["invalid_grant"; 2]);
        assert_eq!(gate.userinfo(&second).await["error"], "invalid_token");
    }
    let code = browser.answer("code", &[]).await;
    let replies = futures_util::future::join_all((0..8).map(|_| gate.exchange(&code, &[]))).await;
    let winners: Vec<_> = replies.iter().filter(|reply| reply["error"].is_null()).collect();
    assert_eq!(winners.len(), 1);
    assert_eq!(gate.userinfo(winners[0]).await["error"], "invalid_token");
    assert_eq!(gate.userinfo(&bystander).await["sub"], "p1");
}

#[tokio::test]
async fn only_an_access_token_opens_userinfo_and_only_its_app_revokes_it() {
    let relay = Server::relay();
    let gate = Gate::provider(&relay, &[]);
    let mut browser = gate.signed_in().await;
    for kind in ["access_token", "refresh_token"] {
        let tokens = browser.tokens("openid").await;
        let token = [("token", tokens[kind].as_str().unwrap())];
        assert_eq!(gate.call("revoke", &token, &[("client_id", "other")]).await["error"], "invalid_grant");
        assert_eq!(gate.call("revoke", &token, &[("client_secret", "")]).await["error"], "invalid_client");
        assert_eq!(gate.userinfo(&tokens).await["sub"], "p1");
        assert_eq!(
            [gate.call("revoke", &token, &[]).await, gate.call("revoke", &token, &[]).await],
            [Value::Null, Value::Null]
        );
        assert_eq!(gate.userinfo(&tokens).await["error"], "invalid_token");
        assert_eq!(gate.refresh(&tokens, &[]).await["error"], "invalid_grant");
    }
    let tokens = browser.tokens("openid").await;
    let access = tokens["access_token"].as_str().unwrap();
    let unsigned = json!(format!("{}.", access.rsplit_once('.').unwrap().0));
    for wrong in [&tokens["id_token"], &tokens["refresh_token"], &unsigned] {
        assert_eq!(gate.userinfo(&json!({ "access_token": wrong })).await["error"], "invalid_token");
    }
    let in_query =
        gate.http.get(format!("{}/oidc/userinfo?access_token={access}", gate.url)).send().await.unwrap();
    assert_eq!(
        (in_query.status().as_u16(), in_query.headers()["www-authenticate"].to_str().unwrap()),
        (401, "Bearer")
    );
    let twice = gate.form("userinfo", encoded(&[("access_token", access)])).bearer_auth(access);
    assert_eq!(twice.send().await.unwrap().status(), 400);
}

#[tokio::test]
async fn each_refresh_asks_again_about_the_person_the_key_and_the_app() {
    let relay = Server::relay();
    let gate = Gate::provider(&relay, &[]);
    let mut browser = gate.signed_in().await;
    for (file, text, error) in [
        ("people", p1(""), "invalid_grant"),
        ("people", format!("{}[[person]]\nid = 'p2'\n{}", p1(""), gate.key_line()), "invalid_grant"),
        ("clients", clients("groups = ['admins']"), "invalid_grant"),
        ("clients", String::new(), "invalid_client"),
    ] {
        let (tokens, unused) =
            (browser.tokens("openid offline_access").await, browser.tokens("openid").await);
        let before = fs::read_to_string(gate.folder.path().join(file)).unwrap();
        gate.write(file, &text);
        assert_eq!(
            [&gate.refresh(&tokens, &[]).await["error"], &gate.userinfo(&unused).await["error"]],
            [error, "invalid_token"]
        );
        gate.write(file, &before);
        assert_eq!(gate.refresh(&tokens, &[]).await["error"].is_null(), error == "invalid_client");
    }
    let tokens = browser.tokens("openid").await;
    fs::remove_file(gate.folder.path().join("people")).unwrap();
    assert_eq!(gate.refresh(&tokens, &[]).await["error"], "temporarily_unavailable");
}

#[tokio::test]
async fn revoking_a_device_ends_its_refresh_tokens_also_after_a_restart() {
    let mut home = Server::homeserver();
    let root = Authenticator::signed_up(&home.url());
    let (device, device_key) = device_of(&root, &home);
    let mut gate = Gate::provider(&home, &["--typed-code", "off", "--device-check-interval", "24h"]);
    gate.write("people", &p1(&format!("keys = '{}'", key_of(&root))));
    let mut browser = gate.browser();
    let view = browser.start().await;
    device.run(&["approve", view["link"].as_str().unwrap(), "--yes"]).ok();
    assert_eq!(browser.after("waiting", &view).await["state"], "approved");
    let tokens = browser.tokens("openid offline_access").await;
    let barred = browser.tokens("openid").await;

    home.kill();
    assert_eq!(gate.refresh(&tokens, &[]).await["error"], "temporarily_unavailable");
    gate.write("clients", &clients("groups = []"));
    assert_eq!(gate.refresh(&barred, &[]).await["error"], "invalid_grant");
    gate.write("clients", &clients(""));
    home.restart();
    gate.crash_and_restart();
    let tokens = gate.refresh(&tokens, &[]).await;
    assert_eq!(gate.userinfo(&tokens).await["sub"], "p1");
    root.run(&["device", "revoke", &device_key]).ok();
    assert!(
        gate.refresh(&tokens, &[]).await["detail"]
            .as_str()
            .unwrap()
            .contains("device that signed in is revoked")
    );
    assert_eq!(gate.userinfo(&tokens).await["error"], "invalid_token");
}

#[tokio::test]
async fn a_crash_keeps_keys_sessions_and_endings_and_the_file_holds_no_token() {
    let relay = Server::relay();
    let mut gate = Gate::provider(&relay, &["--log-level", "debug"]);
    let (mut stays, mut leaves) = (gate.signed_in().await, gate.signed_in().await);
    let (spent, code) = (stays.tokens("openid").await, stays.answer("code", &[]).await);
    let (live, cookies) = (gate.refresh(&spent, &[]).await, [stays.cookie.clone(), leaves.cookie.clone()]);
    leaves.post("sign-out", &Value::Null).await;
    let log = gate.process.stderr();
    gate.crash_and_restart();

    let file = gate.folder.path().join("data/gate.redb");
    let kept = String::from_utf8_lossy(&fs::read(&file).unwrap()).into_owned() + &log;
    let secrets =
        [&code, live["refresh_token"].as_str().unwrap(), cookies[0].rsplit('=').next().unwrap(), SECRET];
    assert!(secrets.iter().flat_map(|secret| secret.split('.')).all(|secret| !kept.contains(secret)));
    #[cfg(unix)]
    assert_eq!(std::os::unix::fs::MetadataExt::mode(&fs::metadata(file).unwrap()) & 0o777, 0o600);

    let [stays, leaves] = cookies.map(|cookie| Browser { cookie, ..gate.browser() });
    assert_eq!([stays.status().await, leaves.status().await], [204, 401]);
    assert_eq!(gate.userinfo(&live).await["sub"], "p1");
    assert_eq!(part(&gate.exchange(&code, &[]).await["id_token"], 0), part(&live["id_token"], 0));
    assert_eq!(gate.refresh(&spent, &[]).await["error"], "invalid_grant");
    assert_eq!(gate.refresh(&live, &[]).await["error"], "invalid_grant");
}

#[tokio::test]
async fn codes_and_tokens_are_bounded_in_number_rate_and_time() {
    let relay = Server::relay();
    let gate = Gate::provider(&relay, &["--token-rate", "34/24h"]);
    let mut browser = gate.signed_in().await;
    let (tokens, mut codes) = (browser.tokens("openid").await, Vec::new());
    for _ in 0..33 {
        codes.push(browser.answer("code", &[]).await);
    }
    assert_eq!(browser.answer("error", &[]).await, "temporarily_unavailable");
    assert_eq!(gate.exchange(&codes[0], &[]).await["error"], "invalid_grant");
    assert_eq!(
        [&gate.exchange(&codes[1], &[]).await["error"], &gate.refresh(&tokens, &[]).await["error"]],
        [&Value::Null; 2]
    );
    assert_eq!(browser.answer("error", &[("client_id", "other")]).await, "");

    let gate =
        Gate::provider(&relay, &["--token-life", "1s", "--offline-life", "1s", "--rate-limits", "off"]);
    let mut browser = gate.signed_in().await;
    let (offline, online) = (browser.tokens("openid offline_access").await, browser.tokens("openid").await);
    let lapses = async {
        while gate.userinfo(&online).await["error"] != "invalid_token"
            || gate
                .call(
                    "revoke",
                    &[("token", offline["refresh_token"].as_str().unwrap())],
                    &[("client_id", "other")],
                )
                .await
                != Value::Null
        {
            tokio::time::sleep(Duration::from_millis(100)).await;
        }
    };
    tokio::time::timeout(PATIENCE, lapses).await.unwrap();
    assert_eq!(
        [&gate.refresh(&online, &[]).await["error"], &gate.refresh(&offline, &[]).await["error"]],
        [&Value::Null, &json!("invalid_grant")]
    );
}
