//! What a guest, or a device that is about to be revoked, can do to an account's owner.

use keystead_protocol::Digest;
use serde_json::{Value, json};

use crate::{
    folders::transfer,
    guest::Guest,
    harness::{App, Server, User, noise, race, split},
    wire::Http,
};

async fn invite(manager: &App, terms: Value) -> String {
    manager.post("/v1/shares", terms).read::<Value>().await["secret"].as_str().unwrap().to_owned()
}

async fn owner_with_link(server: &Server) -> (User, App, String) {
    let owner = server.user().await;
    let manager = owner.manager().await;
    let link = invite(&manager, json!({ "path": "/priv/a/", "kind": "both", "role": "writer" })).await;
    (owner, manager, link)
}

async fn guest(owner: &User, link: &str) -> Http {
    let reply: Value = Guest::generate().knock(owner, "/priv/:rw", Some(link)).read().await;
    owner.site.with_bearer(reply["bearer"].as_str().unwrap())
}

fn scopes(count: usize) -> String {
    (0..count).map(|number| format!("/priv/a/{number:0>230}/:r")).collect::<Vec<String>>().join(",")
}

#[tokio::test]
async fn visits_take_little_room_and_none_of_the_owners_grants() {
    let server = Server::with(|config| config.limits.max_grants = 3).await;
    let (owner, manager, link) = owner_with_link(&server).await;
    let guest = Guest::generate();
    guest.knock(&owner, &scopes(18), Some(&link)).refused(409, "limit_reached").await;
    assert_eq!(manager.column("/v1/members", "member").await.len(), 0);
    let visits =
        async || manager.column("/v1/grants", "kind").await.iter().filter(|kind| *kind == "member").count();
    for (asked, kept) in [(8, 1), (8, 2), (8, 2), (17, 1)] {
        guest.knock(&owner, &scopes(asked), Some(&link)).expect(200).await;
        assert_eq!(visits().await, kept);
    }
    assert_eq!(race((0..10).map(|_| guest.knock(&owner, "/priv/:rw", None))).await, split(10, 0, ""));
    assert_eq!(visits().await, 8);
    owner.app("/:rw").await;
    owner.approve("/:rw").exchange().refused(409, "limit_reached").await;
}

#[tokio::test]
async fn no_flood_of_routine_rows_pushes_an_important_one_out_of_the_activity() {
    let server = Server::with(|config| config.edge.rate_limits = keystead_edge::Switch::Off).await;
    let (owner, manager, link) = owner_with_link(&server).await;
    let device = owner.device("/:rw", false);
    manager.revoke(&device.app("/pub/:r").await.id).await;
    let kinds = async || manager.column("/v1/activity?limit=1000", "kind").await;
    let story = kinds().await;
    assert_eq!(story, ["revoked", "granted", "device_added", "granted", "managed", "signed_up"]);

    // An authenticator's own session, as for one file command, leaves no row. Nor does a visit.
    let own = |token: &mut keystead_protocol::AuthToken| {
        (token.request, token.grant_expires_at) =
            (Digest::of(&[]), server.now().plus(crate::harness::DAY / 2));
    };
    owner.approve_with("/:rw", own).sign_in().await.delete("/v1/session").expect(204).await;
    assert_eq!(kinds().await, story);
    let reader = server.user().await.visitor(&owner, "/priv/:r").await;
    for _ in 0..3 {
        reader.visit(&owner, Some(&link)).await.delete("/v1/session").expect(204).await;
    }
    assert_eq!(kinds().await.len(), story.len() + 1);

    for _ in 0..11 {
        race((0..50).map(|_| Guest::generate().knock(&owner, "/priv/:r", Some(&link)))).await;
    }
    let (joins, rest): (Vec<Value>, Vec<Value>) =
        kinds().await.into_iter().partition(|kind| kind == "member_added");
    assert_eq!((joins.len(), rest), (501, story));

    // A grant that lasts is logged, whoever it is for.
    owner.approve_with("/:rw", |token| token.request = Digest::of(&[])).sign_in().await;
    assert_eq!(kinds().await[0], "granted");
}

#[tokio::test]
async fn a_revocation_overtakes_the_bulk_work_that_its_device_has_queued() {
    let server = Server::start().await;
    let owner = server.user().await;
    let device = owner.device("/:rw", false);
    let (thief, manager) = (device.app("/:rw").await, owner.manager().await);
    race((0..30).map(|n| thief.put(&owner.at(&format!("/pub/a/0/{n}")), ""))).await;
    race((1..30).map(|n| transfer(&thief, "copy", &owner, "/pub/a/0/", &format!("/pub/a/{n}/"), false)))
        .await;
    let mut copies = tokio::task::JoinSet::new();
    for number in 0..40 {
        copies.spawn(transfer(&thief, "copy", &owner, "/pub/a/", &format!("/pub/{number}/"), false).send());
    }
    assert_eq!(copies.join_next().await.unwrap().unwrap().status, 200);
    manager.delete(&format!("/v1/devices/{}", device.signer.public_key())).expect(204).await;
    let refused =
        copies.join_all().await.iter().filter(|answer| answer.outcome() == "invalid_session").count();
    assert!(refused >= 30, "only {refused} of the copies were stopped");
}

#[tokio::test]
async fn a_member_keeps_a_folder_for_as_long_as_any_invite_that_they_redeemed_stands() {
    let server = Server::start().await;
    let owner = server.user().await;
    let manager = owner.manager().await;
    let terms = |role: &str| json!({ "path": "/priv/a/", "kind": "join", "role": role });
    for (by_device, by_root, device_first) in
        [("reader", "reader", true), ("writer", "reader", true), ("writer", "reader", false)]
    {
        let (device, member) = (owner.device("/:rw", true), server.user().await);
        let mut links =
            [invite(&device.manager().await, terms(by_device)).await, invite(&manager, terms(by_root)).await];
        links.rotate_left(usize::from(!device_first));
        let app = member.visitor(&owner, "/priv/:rw").await;
        for link in &links {
            app.visit(&owner, Some(link)).await;
        }
        assert_eq!(manager.column("/v1/members", "role").await, [by_device]);
        manager.delete(&format!("/v1/devices/{}", device.signer.public_key())).expect(204).await;
        assert_eq!(manager.column("/v1/members", "role").await, [by_root]);
        let visit = app.visit(&owner, None).await;
        visit.get(&owner.at("/priv/a/x")).refused(404, "not_found").await;
        visit.put(&owner.at("/priv/a/x"), "").refused(403, "missing_capability").await;
        manager.delete(&format!("/v1/members/{}", member.key)).expect(204).await;
    }
}

#[tokio::test]
async fn members_cannot_take_all_of_an_accounts_locks() {
    let server = Server::start().await;
    let (owner, manager, link) = owner_with_link(&server).await;
    let member = server.user().await.visitor(&owner, "/priv/:rw").await.visit(&owner, Some(&link)).await;
    let lock = |app: &App, number: usize| app.call("LOCK", &owner.at(&format!("/priv/a/{number}")));
    for hundred in 0..5 {
        assert_eq!(race((0..100).map(|n| lock(&member, 100 * hundred + n))).await, split(100, 0, ""));
    }
    lock(&member, 500).refused(409, "limit_reached").await;
    lock(&manager, 500).expect(200).await;
}

#[tokio::test]
async fn a_lock_does_not_come_back_when_its_demoted_holder_visits_again() {
    let server = Server::start().await;
    let (owner, member) = (server.user().await, server.user().await);
    let (manager, file) = (owner.manager().await, owner.at("/priv/a/x"));
    let role = |role: &str| {
        manager.post("/v1/members", json!({ "member": member.key, "path": "/priv/a/", "role": role }))
    };
    role("writer").expect(204).await;
    let app = member.visitor(&owner, "/priv/:rw").await;
    app.visit(&owner, None).await.call("LOCK", &file).header("timeout", "Second-60").expect(200).await;
    role("reader").expect(204).await;
    manager.put(&file, "mine").expect(201).await;
    app.visit(&owner, None).await;
    manager.put(&file, "mine").expect(201).await;
}

#[tokio::test]
async fn a_member_by_the_roots_invite_outlasts_a_device_that_added_them_again() {
    let server = Server::start().await;
    let (owner, manager, secret) = owner_with_link(&server).await;
    let (device, member) = (owner.device("/:rw", true), server.user().await);
    let app = member.visitor(&owner, "/priv/:rw").await;
    app.visit(&owner, Some(&secret)).await;
    let terms = json!({ "member": member.key, "path": "/priv/a/", "role": "reader" });
    device.manager().await.post("/v1/members", terms).expect(204).await;
    manager.delete(&format!("/v1/devices/{}", device.signer.public_key())).expect(204).await;
    app.knock(&owner, None).await.expect(200).await;
}

#[tokio::test]
async fn a_guest_cannot_spend_the_owners_read_rate_on_another_accounts_files() {
    let server = Server::with(|config| config.limits.read_rate = "1000/1h".parse().ok()).await;
    let ((owner, manager, secret), other) = (owner_with_link(&server).await, server.user().await);
    other.app("/:rw").await.put(&other.at("/pub/x"), noise(990)).expect(201).await;
    manager.put(&owner.at("/priv/own"), noise(100)).expect(201).await;
    guest(&owner, &secret).await.get(&other.at("/pub/x")).expect(200).await;
    manager.get(&owner.at("/priv/own")).expect(200).await;
}

#[tokio::test]
async fn a_device_that_cannot_manage_cannot_push_grants_out_of_the_activity() {
    let server = Server::with(|config| config.edge.rate_limits = keystead_edge::Switch::Off).await;
    let owner = server.user().await;
    let (device, app) = (owner.device("/pub/x/:r", false), owner.app("/:rw").await);
    for _ in 0..11 {
        race((0..50).map(|_| device.approve("/pub/x/:r").exchange())).await;
    }
    assert!(owner.manager().await.column("/v1/activity?limit=1000", "grant").await.contains(&json!(app.id)));
}

#[tokio::test]
async fn fresh_keys_bring_no_more_streams() {
    let server = Server::with(|config| config.limits.max_streams_per_user = 1).await;
    let (owner, manager, link) = owner_with_link(&server).await;
    let stream = owner.log("/stream");
    let _guests = guest(&owner, &link).await.get(&stream).events().await;
    guest(&owner, &link).await.get(&stream).refused(429, "rate_limited").await;
    let _own = manager.get(&stream).events().await;
    owner.device("/:rw", true).manager().await.get(&stream).refused(429, "rate_limited").await;
}

#[tokio::test]
async fn a_guest_who_sends_nothing_leaves_the_owner_room_to_upload() {
    let server = Server::with(|config| config.limits.max_uploads_per_user = 2).await;
    let (owner, manager, link) = owner_with_link(&server).await;
    let (guest, file) = (guest(&owner, &link).await, owner.at("/priv/a/x"));
    let head = "Content-Length: 40000\r\nExpect: 100-continue\r\n";
    let mut idle = guest.begin("PUT", &file, head).await;
    assert_eq!([idle.status().await, guest.begin("PUT", &file, head).await.status().await], [100, 429]);
    manager.put(&file, noise(40_000)).expect(201).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_links_crowd_leaves_the_owner_room_for_members_and_their_rows() {
    let server = Server::with(|config| config.edge.rate_limits = keystead_edge::Switch::Off).await;
    let (owner, manager, link) = owner_with_link(&server).await;
    let add = || {
        let member = Guest::generate().0.public_key();
        manager.post("/v1/members", json!({ "member": member, "path": "/priv/own/", "role": "writer" }))
    };
    add().expect(204).await;
    let knock = || Guest::generate().knock(&owner, "/priv/:r", Some(&link));
    for _ in 0..20 {
        race((0..50).map(|_| knock())).await;
    }
    knock().refused(409, "limit_reached").await;
    assert!(manager.column("/v1/activity?limit=1000", "app").await.contains(&json!("/priv/own/")));
    add().expect(204).await;
}

#[tokio::test]
async fn a_refused_request_spends_no_use_of_a_link() {
    let server = Server::start().await;
    let (owner, manager, _) = owner_with_link(&server).await;
    let link = invite(&manager, json!({ "path": "/priv/a/", "kind": "read", "uses": 1 })).await;
    let (file, read) = (owner.at("/priv/a/x"), |target: &str| server.get(target).query("share", &link));
    manager.put(&file, "x").expect(201).await;
    read(&owner.at("/priv/b/x")).refused(403, "missing_capability").await;
    read(&server.user().await.at("/priv/a/x")).refused(403, "wrong_account").await;
    read(&owner.at("/priv/a/none")).refused(404, "not_found").await;
    assert_eq!(race((0..5).map(|_| read(&file))).await, split(1, 4, "invalid_session"));
}
