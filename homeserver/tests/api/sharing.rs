use std::time::Duration;

use keystead_protocol::{MandateSubject, Operation, PublicKey, SecretKey, Signature, Signed, Voucher, text};
use serde_json::{Value, json};

use crate::harness::{App, DAY, Server, User, race, split};

struct Team {
    server: Server,
    owner: User,
    manager: App,
}

impl Team {
    async fn new() -> Self {
        let server = Server::start().await;
        let owner = server.user().await;
        let manager = owner.manager().await;
        manager.put(&owner.at("/priv/team/plan"), "plan").expect(201).await;
        Self { server, owner, manager }
    }

    /// Makes an invite, and returns its secret and id.
    async fn share(&self, mut terms: Value) -> (String, keystead_protocol::GrantId) {
        terms["path"] = json!("/priv/team/");
        let reply: keystead_protocol::api::ShareReply = self.manager.post("/v1/shares", terms).read().await;
        (reply.secret.expose().to_owned(), reply.share.id)
    }

    fn read_with(&self, secret: &str) -> crate::wire::Call {
        self.server.get(&self.owner.at("/priv/team/plan")).query("share", secret)
    }

    async fn visitor(&self) -> App {
        self.server.user().await.visitor(&self.owner, "/priv/:rw").await
    }
}

#[tokio::test]
async fn a_read_link_lists_and_reads_until_it_is_revoked_or_expires() {
    let team = Team::new().await;
    let (revoked, id) = team.share(json!({ "kind": "read" })).await;
    let (expiring, _) = team.share(json!({ "kind": "read", "lifetime": 60 })).await;
    assert!(
        team.server
            .get(&team.owner.at("/priv/team/"))
            .query("share", &revoked)
            .expect(200)
            .await
            .text()
            .ends_with("/priv/team/plan")
    );
    assert_eq!(team.read_with(&revoked).expect(200).await.text(), "plan");
    team.visitor().await.knock(&team.owner, Some(&revoked)).await.refused(403, "invite_invalid").await;
    team.server.with_bearer(&revoked).get("/v1/session").refused(401, "invalid_session").await;
    let stream = team.server.get(&team.owner.log("/stream")).query("share", &revoked).events().await;
    team.manager.revoke(&id).await;
    stream.expect_cut_off().await;
    team.read_with(&expiring).expect(200).await;
    team.server.clock.advance(Duration::from_secs(60));
    team.read_with(&expiring).refused(401, "invalid_session").await;
    assert!(team.manager.column("/v1/shares", "id").await.is_empty());
}

#[tokio::test]
async fn uses_are_spent_atomically() {
    let team = Team::new().await;
    let (link, _) = team.share(json!({ "kind": "read", "uses": 3 })).await;
    team.server.get(&team.owner.log("/stream")).query("share", &link).refused(400, "malformed").await;
    assert_eq!(race((0..10).map(|_| team.read_with(&link))).await, split(3, 7, "invalid_session"));
    let (invite, _) = team.share(json!({ "kind": "join" })).await;
    team.read_with(&invite).refused(403, "missing_capability").await;
    let mut knocks = Vec::new();
    for _ in 0..5 {
        knocks.push(team.visitor().await.knock(&team.owner, Some(&invite)).await);
    }
    assert_eq!(race(knocks).await, split(1, 4, "invite_invalid"));
    assert_eq!(team.manager.column("/v1/members", "role").await, ["reader"]);
}

#[tokio::test]
async fn an_invite_of_both_kinds_reads_while_a_use_is_left_and_a_repeat_spends_none() {
    let team = Team::new().await;
    let (invite, _) = team.share(json!({ "kind": "both", "role": "writer", "uses": 2 })).await;
    let first = team.visitor().await;
    first.visit(&team.owner, Some(&invite)).await;
    first.visit(&team.owner, Some(&invite)).await;
    assert_eq!(team.manager.column("/v1/shares", "uses_left").await, [1]);
    team.read_with(&invite).expect(200).await;
    team.visitor().await.visit(&team.owner, Some(&invite)).await;
    team.read_with(&invite).refused(403, "missing_capability").await;
}

#[tokio::test]
async fn a_member_from_elsewhere_gets_what_both_role_and_approval_allow() {
    let (team, elsewhere) = (Team::new().await, Server::start().await);
    let (owner, member) = (&team.owner, elsewhere.user().await);
    let (invite, _) = team.share(json!({ "kind": "join", "role": "writer" })).await;
    let app = member.visitor(owner, "/priv/team/:r,/priv/team/drafts/:w,/priv/other/:rw").await;
    app.knock(owner, None).await.refused(403, "not_member").await;
    let visit = app.visit(owner, Some(&invite)).await;
    assert_eq!(
        visit.get("/v1/session").read::<Value>().await["grant"]["capabilities"],
        "/priv/team/:r,/priv/team/drafts/:w"
    );

    let mut stream = visit.get(&owner.log("/stream")).events().await;
    visit.put(&owner.at("/priv/team/drafts/a"), "12345").expect(201).await;
    assert_eq!(stream.next().await.unwrap().1["author"], json!(member.key));
    assert_eq!(team.manager.get("/v1/account").read::<Value>().await["used_bytes"], 4 + 5 + 2 * 256);

    team.manager.delete(&format!("/v1/members/{}", member.key)).expect(204).await;
    stream.expect_cut_off().await;
    app.knock(owner, None).await.refused(403, "not_member").await;
    app.knock(owner, Some(&invite)).await.refused(403, "invite_invalid").await;
    team.manager.delete(&format!("/v1/members/{}", member.key)).refused(404, "not_found").await;
}

#[tokio::test]
async fn a_lowered_role_ends_the_member_s_sessions() {
    let team = Team::new().await;
    let member = team.server.user().await;
    let set_role = |role: &str| {
        team.manager.post("/v1/members", json!({ "member": member.key, "path": "/priv/team/", "role": role }))
    };
    set_role("writer").expect(204).await;
    let app = member.visitor(&team.owner, "/priv/:rw").await;
    let writing = app.visit(&team.owner, None).await;
    team.manager.delete(&format!("/v1/grants/{}", writing.id)).refused(400, "malformed").await;
    set_role("reader").expect(204).await;
    writing.put(&team.owner.at("/priv/team/a"), "").refused(401, "invalid_session").await;
    app.visit(&team.owner, None)
        .await
        .put(&team.owner.at("/priv/team/a"), "")
        .refused(403, "missing_capability")
        .await;
}

#[tokio::test]
async fn a_visit_is_short_and_ends_with_the_member_s_own_grant() {
    let team = Team::new().await;
    let (owner, member) = (&team.owner, team.server.user().await);
    let (invite, _) = team.share(json!({ "kind": "join" })).await;
    let app = member.visitor(owner, "/priv/:r").await;
    let (lapsed, stale) = (app.visit(owner, Some(&invite)).await, app.voucher(owner).await);
    team.server.clock.advance(Duration::from_secs(181));
    lapsed.get("/v1/session").refused(401, "invalid_session").await;
    app.present(&stale, owner, None).refused(401, "clock_skew").await;

    let (visit, spare) = (app.visit(owner, None).await, app.voucher(owner).await);
    member.manager().await.revoke(&app.id).await;
    visit.get("/v1/session").refused(401, "invalid_session").await;
    app.present(&spare, owner, None).refused(401, "grant_revoked").await;
}

#[tokio::test]
async fn only_the_member_s_own_homeserver_can_vouch_and_only_for_the_approved_app() {
    let team = Team::new().await;
    let (invite, _) = team.share(json!({ "kind": "both" })).await;
    let (app, other) = (team.visitor().await, team.visitor().await);
    let voucher = app.voucher(&team.owner).await;
    let forged: Signed<Voucher> = Signed::new(voucher.unverified().clone(), &SecretKey::generate());
    app.present(&forged, &team.owner, Some(&invite)).refused(401, "bad_signature").await;
    other.present(&voucher, &team.owner, Some(&invite)).refused(401, "bad_signature").await;
    app.post("/v1/vouchers", json!({ "owner": team.server.key })).refused(403, "not_approved").await;
    let third = team.server.user().await;
    team.server
        .user()
        .await
        .visitor(&third, "/priv/:r")
        .await
        .knock(&third, Some(&invite))
        .await
        .refused(403, "invite_invalid")
        .await;
}

#[tokio::test]
async fn one_member_holds_only_a_few_of_the_owner_s_grants() {
    let team = Team::new().await;
    let member = team.server.user().await;
    let (invite, _) = team.share(json!({ "kind": "join" })).await;
    for _ in 0..10 {
        member.visitor(&team.owner, "/priv/:r").await.visit(&team.owner, Some(&invite)).await;
    }
    assert_eq!(
        team.manager.column("/v1/grants", "kind").await.iter().filter(|kind| *kind == "member").count(),
        8
    );
}

#[tokio::test]
async fn senseless_tokens_and_shares_are_refused() {
    let team = Team::new().await;
    for (route, body) in [
        ("/v1/shares", json!({ "path": "/pub/a/", "kind": "read" })),
        ("/v1/shares", json!({ "path": "/priv/file", "kind": "read" })),
        ("/v1/shares", json!({ "path": "/priv/a/", "kind": "read", "role": "writer" })),
        ("/v1/shares", json!({ "path": "/priv/a/", "kind": "join", "uses": 0 })),
        ("/v1/tokens", json!({ "name": "a\u{1b}[2J", "capabilities": "/:r" })),
        ("/v1/tokens", json!({ "name": " ", "capabilities": "/:r" })),
        ("/v1/tokens", json!({ "name": "ci", "capabilities": "" })),
        ("/v1/tokens", json!({ "name": "ci", "capabilities": "/:r", "lifetime": 0 })),
        ("/v1/tickets", json!({ "kind": "file", "path": "/priv/a/" })),
    ] {
        team.manager.post(route, body).refused(400, "malformed").await;
    }
}

#[tokio::test]
async fn a_machine_token_has_a_prefix_and_lasts_thirty_days() {
    let team = Team::new().await;
    let reply: Value =
        team.manager.post("/v1/tokens", json!({ "name": "ci", "capabilities": "/priv/:r" })).read().await;
    let token = reply["token"].as_str().unwrap();
    assert!(token.starts_with("kst_") && token.len() == 47);
    team.server.clock.advance(30 * DAY - Duration::from_secs(1));
    team.server.with_bearer(token).get(&team.owner.at("/priv/team/plan")).expect(200).await;
    team.server.clock.advance(Duration::from_secs(1));
    team.server
        .with_bearer(token)
        .get(&team.owner.at("/priv/team/plan"))
        .refused(401, "invalid_session")
        .await;
}

#[tokio::test]
async fn a_ticket_opens_one_thing_for_a_minute() {
    let team = Team::new().await;
    let (server, owner) = (&team.server, &team.owner);
    let app = owner.app("/priv/team/:rw").await;
    app.post("/v1/tickets", json!({ "kind": "file", "path": "/priv/other" }))
        .refused(403, "missing_capability")
        .await;
    let ticket = async |kind: &str, path: &str| {
        app.post("/v1/tickets", json!({ "kind": kind, "path": path })).read::<Value>().await["token"].clone()
    };
    let (file, events) = (ticket("file", "/priv/team/plan").await, ticket("events", "/priv/team/").await);
    server.get(&owner.at("/priv/team/plan")).query("ticket", &file).expect(200).await;
    for (route, ticket) in [
        (owner.at("/priv/team/"), &events),
        (owner.log("?path=/priv/team/plan"), &file),
        (owner.log("?path=/priv/team/&path=/priv/team/a"), &events),
        (owner.log(""), &events),
    ] {
        server.get(&route).query("ticket", ticket).refused(401, "invalid_session").await;
    }
    let mut stream =
        server.get(&owner.log("/stream?path=/priv/team/")).query("ticket", &events).events().await;
    server.clock.advance(Duration::from_secs(60));
    server.get(&owner.at("/priv/team/plan")).query("ticket", &file).refused(401, "invalid_session").await;
    app.put(&owner.at("/priv/team/a"), "").expect(201).await;
    assert_eq!(stream.path().await, "/priv/team/a");
    team.manager.revoke(&app.id).await;
    stream.expect_cut_off().await;
}

#[tokio::test]
async fn service_tokens_are_for_approved_audiences_and_their_keys_rotate_with_overlap() {
    let server = Server::start().await;
    let user = server.user().await;
    let app = user.app_for(MandateSubject::Service("search.example".parse().unwrap())).await;
    app.post("/v1/service-tokens", json!({ "audience": "bank.example" })).refused(403, "not_approved").await;
    for (name, value) in [("lifetime", json!(301)), ("method", json!("a\nb"))] {
        app.post("/v1/service-tokens", json!({ "audience": "search.example", name: value }))
            .refused(400, "malformed")
            .await;
    }
    let reply: Value = app
        .post("/v1/service-tokens", json!({ "audience": "search.example", "method": "query" }))
        .read()
        .await;
    let (signed, signature) = reply["token"].as_str().unwrap().rsplit_once('.').unwrap();
    let [header, claims]: [Value; 2] = [0, 1].map(|n| {
        serde_json::from_slice(&text::from_base64url(signed.split('.').nth(n).unwrap()).unwrap()).unwrap()
    });
    let expected = [
        json!(user.key),
        json!("search.example"),
        json!("query"),
        json!(server.now().as_secs() + 60),
        json!(server.url),
    ];
    assert_eq!(["sub", "aud", "method", "exp", "iss"].map(|name| claims[name].clone()), expected);
    let key: PublicKey = header["kid"].as_str().unwrap().parse().unwrap();
    key.verify(
        "JWT",
        signed.as_bytes(),
        &Signature::from_bytes(text::from_base64url(signature).unwrap().try_into().unwrap()),
    )
    .unwrap();

    let mut published = Vec::new();
    for _ in 0..3 {
        published.push(
            server
                .get("/.well-known/jwks.json")
                .expect(200)
                .await
                .text()
                .contains(&text::to_base64url(key.as_bytes())),
        );
        server.clock.advance(DAY);
    }
    assert_eq!(published, [true, true, false]);
}

#[tokio::test]
async fn a_host_that_poses_as_the_owner_s_homeserver_cannot_pass_a_visit_on() {
    let team = Team::new().await;
    let (invite, _) = team.share(json!({ "kind": "join" })).await;
    let app = team.visitor().await;
    let (voucher, poser) = (app.voucher(&team.owner).await, "https://poser.example".parse().unwrap());
    let proof = team.server.proof(&app.approval.client, Operation::Visit, voucher.subject(&poser));
    for (url, code) in [(&poser, "wrong_audience"), (&team.server.url, "mismatch")] {
        let body = json!({ "voucher": voucher, "proof": proof, "url": url, "invite": invite });
        team.server.post("/v1/sessions/visit", body).refused(401, code).await;
    }
    let server = team.server.restart(|config| config.public_url = Some(poser.clone())).await;
    let body = json!({ "voucher": voucher, "proof": proof, "url": poser, "invite": invite });
    server.post("/v1/sessions/visit", body).expect(200).await;
}

#[tokio::test]
async fn a_service_token_is_issued_only_under_the_homeservers_own_url() {
    let server = Server::start().await;
    let (user, service) = (server.user().await, MandateSubject::Service("api.example".parse().unwrap()));
    let forged = |token: &mut keystead_protocol::AuthToken| {
        let mandate = keystead_protocol::Mandate {
            user: user.key,
            homeserver: keystead_protocol::Homeserver {
                key: server.key,
                url: "https://bank.example".parse().unwrap(),
            },
            app: token.app.clone(),
            client_key: token.client_key,
            subject: service.clone(),
            expires_at: token.grant_expires_at,
            device: None,
        };
        token.mandates.push(Signed::new(mandate, &user.signer));
    };
    let ask = |app: App| app.post("/v1/service-tokens", json!({ "audience": "api.example" }));
    ask(user.approve_with("", forged).sign_in().await).refused(403, "wrong_audience").await;
    ask(user.app_for(service).await).expect(200).await;
}

#[tokio::test]
async fn a_read_link_can_name_one_file_and_opens_nothing_else() {
    let team = Team::new().await;
    let share =
        |path: &str, kind: &str| team.manager.post("/v1/shares", json!({ "path": path, "kind": kind }));
    for (path, kind) in [
        ("/priv/team/plan", "join"),
        ("/priv/team/plan", "both"),
        ("/pub/plan", "read"),
        ("/priv/team", "read"),
    ] {
        share(path, kind).refused(400, "malformed").await;
    }
    let reply: Value = share("/priv/team/plan", "read").read().await;
    let secret = reply["secret"].as_str().unwrap();
    assert_eq!(team.read_with(secret).expect(200).await.text(), "plan");
    for other in ["/priv/team/", "/priv/team/plan2", "/priv/team/plan/"] {
        let call = team.server.get(&team.owner.at(other)).query("share", secret);
        call.refused(403, "missing_capability").await;
    }
    let narrow = team.owner.device("/priv/other/:rw", true).manager().await;
    let beyond = json!({ "path": "/priv/team/plan", "kind": "read" });
    narrow.post("/v1/shares", beyond).refused(403, "beyond_maker").await;
}

#[tokio::test]
async fn a_reader_who_would_write_and_a_read_link_used_to_join_are_told_so() {
    let team = Team::new().await;
    let (invite, _) = team.share(json!({ "kind": "join" })).await;
    let (reading, _) = team.share(json!({ "kind": "read" })).await;
    let reader = team.server.user().await;
    let app = reader.visitor(&team.owner, "/priv/team/:r").await;
    let refusal = app.knock(&team.owner, Some(&reading)).await.refused(403, "invite_invalid").await;
    assert!(refusal["detail"].as_str().unwrap().contains("read link"), "{refusal}");
    app.visit(&team.owner, Some(&invite)).await;
    for (asked, code) in [("/priv/team/a:w", "only_reader"), ("/priv/other/a:w", "not_member")] {
        reader.visitor(&team.owner, asked).await.knock(&team.owner, None).await.refused(403, code).await;
    }
}
