//! OpenID Connect, as far as a browser takes part.

use keystead_protocol::SecretKey;
use keystead_tests::Server;
use serde_json::Value;

use super::support::{
    Browser, CALLBACK, CHALLENGE, Gate, Pairs, SITE, clients, encoded, location, p1, param,
};

#[tokio::test]
async fn no_refusal_leads_to_an_address_that_is_not_listed() {
    let relay = Server::relay();
    let gate = Gate::provider(&relay, &[]);
    let mut browser = gate.signed_in().await;
    let long = "a".repeat(9000);
    let cases: [(Pairs<'_>, &str); 8] = [
        (&[("client_id", "")], "no client_id"),
        (&[("client_id", "<i>")], "No app with the id &quot;&lt;i&gt;&quot;"),
        (&[("redirect_uri", "")], "no redirect_uri"),
        (&[("redirect_uri", "https://app.example/cb")], "not among the redirect-uris of The &lt;b&gt;App"),
        (&[("redirect_uri", "https://other.example/"), ("prompt", "none")], "not among"),
        (&[("redirect_uri", "https://other.example/"), ("response_mode", "form_post")], "not among"),
        (&[("redirect_uri", CALLBACK), ("redirect_uri", "https://other.example/")], "given twice"),
        (&[("state", &long)], "over 8 KiB"),
    ];
    for (changes, cause) in cases {
        let reply = browser.authorize(changes).await;
        assert_eq!((reply.status().as_u16(), location(&reply)), (400, None), "{cause}");
        let page = reply.text().await.unwrap();
        assert!(page.contains(cause) && !page.contains("<form"), "{cause}");
    }
}

#[tokio::test]
async fn a_request_that_cannot_be_served_is_answered_with_its_error_state_and_issuer() {
    let relay = Server::relay();
    let gate = Gate::provider(&relay, &[]);
    let mut browser = gate.signed_in().await;
    let nonce = "n".repeat(513);
    let cases: [(Pairs<'_>, &str); 17] = [
        (&[("response_type", "")], "invalid_request"),
        (&[("response_type", "token")], "unsupported_response_type"),
        (&[("response_type", "code id_token")], "unsupported_response_type"),
        (&[("response_mode", "fragment")], "invalid_request"),
        (&[("scope", "profile")], "invalid_scope"),
        (&[("request", "a.b.c")], "request_not_supported"),
        (&[("request_uri", "urn:a")], "request_uri_not_supported"),
        (&[("prompt", "none login")], "invalid_request"),
        (&[("prompt", "create")], "invalid_request"),
        (&[("max_age", "-1")], "invalid_request"),
        (&[("nonce", &nonce)], "invalid_request"),
        (&[("client_id", "spa")], "invalid_request"),
        (&[("code_challenge", CHALLENGE)], "invalid_request"),
        (&[("code_challenge", CHALLENGE), ("code_challenge_method", "plain")], "invalid_request"),
        (&[("code_challenge", "short"), ("code_challenge_method", "S256")], "invalid_request"),
        (&[("prompt", "none"), ("max_age", "0")], "login_required"),
        (&[("id_token_hint", "a.b.c")], "login_required"),
    ];
    for (changes, error) in cases {
        let back = location(&browser.authorize(&[changes, &[("state", "a&b c")]].concat()).await).unwrap();
        let reply = ["own", "error", "state", "iss", "code"].map(|name| param(&back, name));
        assert_eq!(reply, ["1", error, "a&b c", SITE, ""], "{changes:?}");
    }
    assert_eq!(gate.browser().answer("error", &[("prompt", "none")]).await, "login_required");
    gate.write("clients", &clients("groups = ['admins']"));
    assert_eq!(browser.answer("error", &[]).await, "access_denied");
    gate.write("clients", &clients("groups = ['admins', 'staff']"));
    assert_eq!(browser.answer("error", &[("prompt", "consent")]).await, "");
}

#[tokio::test]
async fn prompt_and_max_age_ask_again_and_only_the_same_person_keeps_their_tokens() {
    let relay = Server::relay();
    let gate = Gate::provider(&relay, &[]);
    let mut browser = gate.signed_in().await;
    let first = browser.tokens("openid").await;
    let hint = first["id_token"].as_str().unwrap();
    assert_ne!(
        browser.answer("code", &[("max_age", "3600"), ("prompt", "none"), ("id_token_hint", hint)]).await,
        ""
    );
    for change in [("prompt", "login"), ("prompt", "select_account"), ("max_age", "0")] {
        let page = browser.authorize(&[change]).await.text().await.unwrap();
        let next = page.split("data-next=\"").nth(1).unwrap().split('"').next().unwrap();
        assert!(page.contains("The &lt;b&gt;App") && page.contains("data-fresh") && !next.contains(change.0));
    }
    let copy = Browser { cookie: browser.cookie.clone(), ..gate.browser() };
    assert_eq!(browser.sign_in(&gate.user).await["state"], "approved");
    assert_eq!([browser.status().await, copy.status().await], [204, 401]);
    assert_eq!(gate.userinfo(&first).await["sub"], "p1");

    let other = SecretKey::generate();
    gate.write(
        "people",
        &p1(&format!("{}\n[[person]]\nid = 'p2'\nkeys = '{}'", gate.key_line(), other.public_key())),
    );
    browser.sign_in(&other).await;
    assert_eq!(gate.refresh(&first, &[]).await["error"], "invalid_grant");
    assert_eq!(browser.answer("error", &[("id_token_hint", hint)]).await, "login_required");
}

#[tokio::test]
async fn no_other_page_can_read_a_code_and_state_stays_text() {
    let relay = Server::relay();
    let gate = Gate::provider(&relay, &[]);
    let mut browser = gate.signed_in().await;
    let request = [
        ("client_id", "app"),
        ("redirect_uri", CALLBACK),
        ("response_mode", "form_post"),
        ("response_type", "code"),
        ("scope", "openid"),
        ("state", "\"><script>"),
    ];
    let page = browser.authorize(&request).await;
    assert!(page.headers()["content-security-policy"].to_str().unwrap().contains("frame-ancestors 'none'"));
    assert_eq!(page.headers()["cache-control"], "no-store");
    assert!(page.text().await.unwrap().contains("name=\"state\" value=\"&quot;&gt;&lt;script&gt;\""));

    let sibling = ("origin", "https://blog.wiki.example");
    let read = gate.http.get(format!("{}/oidc/authorize?{}", gate.url, encoded(&request)));
    assert_eq!(browser.send(read.header(sibling.0, sibling.1)).await.status(), 403);
    let posted = browser.send(gate.form("authorize", encoded(&request)).header(sibling.0, sibling.1)).await;
    assert_eq!(
        location(&posted).unwrap().as_str(),
        format!("{SITE}/_keystead/oidc/authorize?{}", encoded(&request))
    );
}

#[tokio::test]
async fn logout_asks_unless_the_app_shows_this_sessions_token_and_spares_only_offline_access() {
    let relay = Server::relay();
    let gate = Gate::provider(&relay, &[]);
    gate.write("clients", &clients("post-logout-redirect-uris = ['https://app.example/bye']"));
    let (mut browser, mut elsewhere) = (gate.signed_in().await, gate.signed_in().await);
    let (online, offline) = (browser.tokens("openid").await, browser.tokens("openid offline_access").await);
    let (code, foreign) = (
        browser.answer("code", &[("scope", "openid offline_access")]).await,
        elsewhere.tokens("openid").await,
    );
    let [own, access, foreign] = [&online["id_token"], &online["access_token"], &foreign["id_token"]]
        .map(|token| ("id_token_hint", token.as_str().unwrap()));
    let bye = ("post_logout_redirect_uri", "https://app.example/bye");
    let cases: [(Pairs<'_>, u16); 6] = [
        (&[], 200),
        (&[("client_id", "app"), bye], 200),
        (&[foreign, bye], 200),
        (&[access, bye], 200),
        (&[own, ("client_id", "other")], 400),
        (&[own, ("post_logout_redirect_uri", "https://other.example/")], 400),
    ];
    for (query, status) in cases {
        let reply = browser.visit("oidc/logout", &encoded(query)).await;
        assert_eq!((reply.status().as_u16(), browser.status().await), (status, 204), "{query:?}");
        assert!(reply.text().await.unwrap().contains("Sign out</button>"));
    }
    assert_eq!(browser.send(gate.form("logout/confirm", String::new())).await.status(), 403);
    let unnamed = location(&gate.browser().visit("oidc/logout", &encoded(&[bye])).await).unwrap();
    assert_eq!(unnamed.host_str(), Some("wiki.example"));

    let reply = browser.visit("oidc/logout", &encoded(&[own, bye, ("state", "s")])).await;
    assert_eq!(location(&reply).unwrap().as_str(), "https://app.example/bye?state=s");
    assert_eq!([browser.status().await, elsewhere.status().await], [401, 204]);
    assert_eq!(gate.userinfo(&online).await["error"], "invalid_token");
    assert_eq!(gate.refresh(&online, &[]).await["error"], "invalid_grant");
    assert_eq!(gate.exchange(&code, &[]).await["error"], "invalid_grant");
    assert_eq!(gate.refresh(&offline, &[]).await["error"], Value::Null);

    gate.browser().visit("oidc/logout", &encoded(&[foreign])).await;
    assert_eq!(elsewhere.status().await, 401);
}
