//! What a guest, or a device that is about to be revoked, can do to an account's owner.

use keystead_protocol::Digest;
use serde_json::{Value, json};

use crate::{
    folders::transfer,
    guest::Guest,
    harness::{App, Server, User, race, split},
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
