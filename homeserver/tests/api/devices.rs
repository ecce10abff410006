use std::time::Duration;

use keystead_protocol::{Digest, SecretKey, Timestamp, api::DeviceStatusReply};
use serde_json::{Value, json};

use crate::harness::{DAY, Server, User};

async fn is_active(device: &User) -> bool {
    let (certificate, challenge) = (device.certificate.as_ref().unwrap(), Digest::of(b"challenge"));
    let body = json!({ "certificate": certificate, "challenge": challenge });
    device
        .site
        .post("/v1/device-status", body)
        .read::<DeviceStatusReply>()
        .await
        .status
        .verify(certificate, &challenge)
        .unwrap()
}

fn route(device: &User) -> String {
    format!("/v1/devices/{}", device.signer.public_key())
}

#[tokio::test]
async fn a_device_cannot_grant_more_than_its_certificate() {
    let server = Server::start().await;
    let device = server.user().await.device("/pub/:rw", false);
    device.app("/pub/notes/:rw").await;
    for approval in [
        device.approve("/priv/:r"),
        device.approve_with("/pub/:r", |token| token.manage = true),
        device.approve_with("/pub/:r", |token| token.grant_expires_at = server.now().plus(31 * DAY)),
    ] {
        approval.exchange().refused(401, "exceeds_authority").await;
    }
    device.device("/pub/:rw", false).approve("/pub/:r").exchange().refused(401, "bad_signature").await;
}

#[tokio::test]
async fn revoking_a_device_ends_all_that_it_granted_for_good() {
    let server = Server::start().await;
    let (user, friend) = (server.user().await, server.user().await);
    let (manager, device, bystander) =
        (user.manager().await, user.device("/:rw", true), user.app("/:rw").await);
    let (app, deputy) = (device.app("/:rw").await, device.manager().await);
    let token: Value = deputy.post("/v1/tokens", json!({ "name": "ci", "capabilities": "/:r" })).read().await;
    deputy
        .post("/v1/members", json!({ "member": friend.key, "path": "/priv/team/", "role": "reader" }))
        .expect(204)
        .await;
    let visitor = friend.visitor(&user, "/priv/:r").await;
    let visit = visitor.visit(&user, None).await;
    let stream = app.get(&user.log("/stream")).events().await;
    assert!(manager.column("/v1/grants", "device").await.contains(&json!(device.signer.public_key())));
    assert!(is_active(&device).await);

    manager.delete(&route(&device)).expect(204).await;
    stream.expect_cut_off().await;
    for ended in [&*app, &*deputy, &*visit, &server.with_bearer(token["token"].as_str().unwrap())] {
        ended.get("/v1/session").refused(401, "invalid_session").await;
    }
    bystander.get("/v1/session").expect(200).await;
    visitor.knock(&user, None).await.refused(403, "not_member").await;

    let server = server.restart(|_| {}).await;
    let device = User { site: (*server).clone(), ..device };
    let earlier = Timestamp::from_secs(server.now().as_secs() - 170);
    device
        .approve_with("/:r", |token| token.issued_at = earlier)
        .exchange()
        .refused(401, "device_revoked")
        .await;
    assert!(!is_active(&device).await);
    let manager = User::new(&server, user.signer).manager().await;
    manager
        .post("/v1/devices", json!({ "certificate": device.certificate }))
        .refused(401, "device_revoked")
        .await;
    assert_eq!(manager.column("/v1/devices", "revoked_at").await, [json!(server.now())]);
}

#[tokio::test]
async fn a_device_can_be_revoked_before_it_is_ever_seen() {
    let server = Server::start().await;
    let user = server.user().await;
    let device = user.device("/:rw", false);
    user.manager().await.delete(&route(&device)).expect(204).await;
    device.approve("/:r").exchange().refused(401, "device_revoked").await;
}

#[tokio::test]
async fn a_managing_device_cannot_touch_the_root_or_hand_on_more_than_it_has() {
    let server = Server::start().await;
    let user = server.user().await;
    let (root, deputy) = (user.manager().await, user.device("/priv/a/:r", true).manager().await);
    deputy.delete(&route(&user)).refused(400, "malformed").await;
    deputy.delete(&format!("/v1/grants/{}", root.id)).refused(403, "root_only").await;
    for (route, body) in [
        ("/v1/tokens", json!({ "name": "ci", "capabilities": "/priv/a/:rw" })),
        ("/v1/shares", json!({ "path": "/priv/b/", "kind": "read" })),
        ("/v1/shares", json!({ "path": "/priv/a/", "kind": "join", "role": "writer" })),
        ("/v1/members", json!({ "member": user.key, "path": "/priv/a/", "role": "writer" })),
    ] {
        deputy.post(route, body).refused(403, "beyond_maker").await;
    }
    let body = json!({ "name": "ci", "capabilities": "/priv/a/:r", "lifetime": (365 * DAY).as_secs() });
    assert_eq!(
        deputy.post("/v1/tokens", body).read::<Value>().await["grant"]["expires_at"],
        json!(server.now().plus(30 * DAY))
    );
}

#[tokio::test]
async fn a_member_whom_a_device_added_does_not_outlast_its_certificate() {
    let server = Server::start().await;
    let (user, friend) = (server.user().await, server.user().await);
    let membership = json!({ "member": friend.key, "path": "/priv/team/", "role": "reader" });
    user.device("/:rw", true).manager().await.post("/v1/members", membership).expect(204).await;
    server.clock.advance(30 * DAY - Duration::from_secs(1));
    let visitor = friend.visitor(&user, "/priv/:r").await;
    let visit = visitor.visit(&user, None).await;
    server.clock.advance(Duration::from_secs(1));
    visit.get("/v1/session").refused(401, "invalid_session").await;
    visitor.knock(&user, None).await.refused(403, "not_member").await;
    assert!(user.manager().await.column("/v1/members", "member").await.is_empty());
}

#[tokio::test]
async fn only_this_account_s_certificates_for_this_server_are_registered() {
    let (server, elsewhere) = (Server::start().await, Server::start().await);
    let user = server.user().await;
    let manager = user.manager().await;
    let register = |device: User| manager.post("/v1/devices", json!({ "certificate": device.certificate }));
    register(server.user().await.device("/:r", false)).refused(403, "wrong_account").await;
    register(User::new(&elsewhere, user.signer.clone()).device("/:r", false))
        .refused(401, "wrong_audience")
        .await;
    register(user.device("/:r", false)).expect(204).await;
    assert_eq!(manager.column("/v1/devices", "name").await, ["laptop"]);
    assert!(
        !is_active(&User::new(&server, SecretKey::generate()).device("/:r", false)).await,
        "not hosted here"
    );
}
