//! Every kind of credential against every operation, inside and outside its scope, before and after
//! its revocation.

use std::time::{Duration, UNIX_EPOCH};

use keystead_protocol::{
    GrantId, MandateSubject, SecretKey,
    pubky::{SignedGrant, Token},
};
use serde_json::{Value, json};

use crate::{
    dav::{LOCK, SET_TIME, as_password},
    folders::transfer,
    harness::{App, DAY, Server, User},
    wire::Http,
};

const SCOPE: &str = "/priv/in/:rw";

#[derive(Clone, Copy, Debug, PartialEq)]
enum Kind {
    Nobody,
    OtherAccount,
    App,
    WriteOnlyApp,
    AppWithEverything,
    AppWithMandate,
    DeviceApp,
    Manager,
    DeviceManager,
    PubkyGrant,
    PubkyRootGrant,
    PubkyCookie,
    PubkyRootCookie,
    MachineToken,
    TokenAsPassword,
    BearerAsPassword,
    ReadLink,
    JoinInvite,
    Reader,
    Writer,
    FileTicket,
    EventTicket,
}

/// What each kind may do, besides reading public files. Everything else must be refused.
///
/// `read` and `write` apply to `/priv/in/`; with `anywhere` also to `/priv/out/`. WebDAV takes bearers
/// and a machine token as a password, which with `only-dav` works nowhere else.
const RIGHTS: [(Kind, &str); 22] = [
    (Kind::Nobody, ""),
    (Kind::OtherAccount, "inspect"),
    (Kind::App, "inspect read ticket write transfer"),
    (Kind::WriteOnlyApp, "inspect write"),
    (Kind::AppWithEverything, "inspect read ticket write transfer anywhere"),
    (Kind::AppWithMandate, "inspect service"),
    (Kind::DeviceApp, "inspect read ticket write transfer"),
    (Kind::Manager, "inspect read ticket write transfer anywhere manage hand-on pubky-grants"),
    (Kind::DeviceManager, "inspect read ticket write transfer manage hand-on pubky-grants"),
    (Kind::PubkyGrant, "inspect read ticket write transfer"),
    (Kind::PubkyRootGrant, "inspect read ticket write transfer anywhere pubky-grants"),
    (Kind::PubkyCookie, "read write"),
    (Kind::PubkyRootCookie, "read write anywhere pubky-grants"),
    (Kind::MachineToken, "inspect read ticket write transfer"),
    (Kind::TokenAsPassword, "read write transfer only-dav"),
    (Kind::BearerAsPassword, ""),
    (Kind::ReadLink, "read"),
    (Kind::JoinInvite, ""),
    (Kind::Reader, "inspect read ticket"),
    (Kind::Writer, "inspect read ticket write transfer"),
    (Kind::FileTicket, "get"),
    (Kind::EventTicket, "events"),
];

struct Holder {
    http: Http,
    /// The route whose `DELETE` revokes it, and who calls that.
    revocation: Option<(App, String)>,
}

async fn issue(kind: Kind, server: &Server, owner: &User, manager: &App) -> Holder {
    let by_route = |http: Http, route: String| Holder { http, revocation: Some((manager.clone(), route)) };
    let by_id = |http: Http, id: &Value| by_route(http, format!("/v1/grants/{}", id.as_str().unwrap()));
    let app = |app: App| by_id((*app).clone(), &json!(app.id));
    let scope = if matches!(kind, Kind::PubkyRootGrant | Kind::PubkyRootCookie) { "/:rw" } else { SCOPE }
        .parse()
        .unwrap();
    match kind {
        Kind::Nobody => Holder { http: (***server).clone(), revocation: None },
        Kind::OtherAccount => {
            let other = server.user().await;
            let app = other.app("/pub/:rw,/priv/in/:w").await;
            Holder {
                http: (*app).clone(),
                revocation: Some((other.manager().await, format!("/v1/grants/{}", app.id))),
            }
        }
        Kind::App => app(owner.app(SCOPE).await),
        Kind::WriteOnlyApp => app(owner.app("/priv/in/:w").await),
        Kind::AppWithEverything => app(owner.app("/:rw").await),
        Kind::AppWithMandate => {
            app(owner.app_for(MandateSubject::Service("search.example".parse().unwrap())).await)
        }
        Kind::Manager => app(owner.manager().await),
        Kind::DeviceApp | Kind::DeviceManager => {
            let device = owner.device(SCOPE, true);
            let session =
                if kind == Kind::DeviceApp { device.app(SCOPE).await } else { device.manager().await };
            by_route((*session).clone(), format!("/v1/devices/{}", device.signer.public_key()))
        }
        Kind::PubkyGrant | Kind::PubkyRootGrant => {
            let client = SecretKey::generate();
            let grant =
                SignedGrant::sign(&owner.signer, "app", client.public_key(), &scope, server.now(), DAY)
                    .unwrap();
            let reply: Value = server
                .post("/auth/grant/session", grant.prove(&client, server.key, server.now()).unwrap())
                .read()
                .await;
            by_id(server.with_bearer(reply["token"].as_str().unwrap()), &reply["session"]["grant_id"])
        }
        Kind::PubkyCookie | Kind::PubkyRootCookie => {
            let token =
                Token::sign(&owner.signer, &scope, UNIX_EPOCH + Duration::from_secs(server.now().as_secs()))
                    .unwrap();
            let reply = server.call("POST", "/session").body(token.to_bytes().to_vec()).expect(200).await;
            let cookie = reply.header("set-cookie").split(';').next().unwrap();
            let grants: Value = manager.get("/v1/grants").read().await;
            let grant = grants["items"]
                .as_array()
                .unwrap()
                .iter()
                .find(|grant| grant["kind"] == "pubky_cookie")
                .unwrap();
            by_id(
                server.always_header("cookie", cookie).always_header("pubky-host", &owner.key.to_string()),
                &grant["id"],
            )
        }
        Kind::BearerAsPassword => {
            let app = owner.app(SCOPE).await;
            by_id(as_password(server, app.bearer.as_ref().unwrap()), &json!(app.id))
        }
        Kind::MachineToken | Kind::TokenAsPassword => {
            let reply: Value =
                manager.post("/v1/tokens", json!({ "name": "ci", "capabilities": SCOPE })).read().await;
            let token = reply["token"].as_str().unwrap();
            let http = if kind == Kind::MachineToken {
                server.with_bearer(token)
            } else {
                as_password(server, token)
            };
            by_id(http, &reply["grant"]["id"])
        }
        Kind::ReadLink | Kind::JoinInvite => {
            let kind = if kind == Kind::ReadLink { "read" } else { "join" };
            let reply: Value =
                manager.post("/v1/shares", json!({ "path": "/priv/in/", "kind": kind })).read().await;
            by_id(server.always_query("share", reply["secret"].as_str().unwrap()), &reply["share"]["id"])
        }
        Kind::Reader | Kind::Writer => {
            let (member, role) =
                (server.user().await, if kind == Kind::Reader { "reader" } else { "writer" });
            manager
                .post("/v1/members", json!({ "member": member.key, "path": "/priv/in/", "role": role }))
                .expect(204)
                .await;
            by_route(
                (*member.visitor(owner, "/:rw").await.visit(owner, None).await).clone(),
                format!("/v1/members/{}", member.key),
            )
        }
        Kind::FileTicket | Kind::EventTicket => {
            let maker = owner.app("/:rw").await;
            let (kind, path) =
                if kind == Kind::FileTicket { ("file", "/priv/in/a") } else { ("events", "/priv/in/") };
            let reply: Value = maker.post("/v1/tickets", json!({ "kind": kind, "path": path })).read().await;
            by_id(server.always_query("ticket", reply["token"].as_str().unwrap()), &json!(maker.id))
        }
    }
}

/// Tries every operation, and holds each to `rights`. Returns how many it tried.
async fn try_everything(label: &str, http: &Http, rights: &str, owner: &User, manager: &App) -> usize {
    let holds = |right: &str| rights.split(' ').any(|held| held == right);
    let has = |right: &str| holds(right) && !holds("only-dav");
    let reaches_dav = holds("only-dav") || has("inspect");
    let victim = || async { owner.app("").await.id };
    let (native_victim, pubky_victim): (GrantId, GrantId) = (victim().await, victim().await);
    let (friend, device) = (SecretKey::generate().public_key(), owner.device("", false));
    let membership = |folder: &str| json!({ "member": friend, "path": folder, "role": "writer" });
    manager.post("/v1/members", membership("/priv/other/")).expect(204).await;
    manager.put(&owner.at("/pub/a"), "").expect(201).await;
    let mut cases = vec![
        (true, http.get(&owner.at("/pub/a"))),
        (true, http.call("OPTIONS", &owner.dav("/priv/"))),
        (reaches_dav, http.get(&owner.dav("/pub/a"))),
        (has("anywhere"), http.put(&owner.at("/pub/b"), "")),
        (has("inspect"), http.get("/v1/session")),
        (has("service"), http.post("/v1/service-tokens", json!({ "audience": "search.example" }))),
        (false, http.post("/v1/service-tokens", json!({ "audience": "bank.example" }))),
        (false, http.post("/v1/vouchers", json!({ "owner": friend }))),
        (has("manage"), http.call("PATCH", "/v1/account").json(json!({}))),
        (has("manage"), http.delete(&format!("/v1/grants/{native_victim}"))),
        (has("manage"), http.post("/v1/devices", json!({ "certificate": device.certificate }))),
        (has("manage"), http.delete(&format!("/v1/devices/{}", device.signer.public_key()))),
        (has("manage"), http.delete(&format!("/v1/members/{friend}"))),
        (has("pubky-grants"), http.get("/auth/grant/sessions")),
        (has("pubky-grants"), http.delete(&format!("/auth/grant/session/{pubky_victim}"))),
    ];
    cases.extend(
        ["account", "activity", "grants", "devices", "shares", "members"]
            .map(|list| (has("manage"), http.get(&format!("/v1/{list}")))),
    );
    if !(has("manage") && has("anywhere")) {
        cases.push((false, http.delete("/v1/account")));
    }
    for (folder, in_scope) in [("/priv/in/", true), ("/priv/out/", has("anywhere"))] {
        let path = |name: &str| format!("{folder}{name}");
        let at = |name: &str| owner.at(&path(name));
        for name in ["a", "doomed", "moved", "sub/a", "dav/a", "dav/moved", "dav/sub/a"] {
            manager.put(&at(name), "").expect(201).await;
        }
        let may = |right: &str| in_scope && has(right);
        let (get, events) = (may("read") || may("get"), may("read") || may("events"));
        // Pubky's stream takes bearers and cookies, and no secret in its URL.
        let pubky_stream = may("read") && http.query.is_empty();
        cases.extend([
            (get, http.get(&at("a"))),
            (get, http.call("HEAD", &at("a"))),
            (get, http.get(&path("a")).query("pubky-host", owner.key)),
            (may("read"), http.get(&at(""))),
            (events, http.get(&owner.log("")).query("path", folder)),
            (events, http.get(&owner.log("/stream")).query("path", folder)),
            (pubky_stream, http.get("/events-stream").query("user", owner.key).query("path", folder)),
            (may("ticket"), http.post("/v1/tickets", json!({ "kind": "file", "path": path("a") }))),
            (may("write"), http.put(&at("a"), "")),
            (may("write"), http.call("LOCK", &at(&format!("locked {label}")))),
            (may("write"), http.delete(&at("doomed"))),
            (may("write"), http.delete(&at("sub/")).query("recursive", true)),
            (may("transfer"), transfer(http, "copy", owner, &path("a"), "/priv/in/copy", true)),
            (may("transfer"), transfer(http, "move", owner, &path("moved"), &path("arrived"), true)),
            (
                may("hand-on"),
                http.post("/v1/tokens", json!({ "name": "ci", "capabilities": format!("{folder}:r") })),
            ),
            (may("hand-on"), http.post("/v1/shares", json!({ "path": folder, "kind": "read" }))),
            (may("hand-on"), http.post("/v1/members", membership(folder))),
            (may("write"), http.call("MKCOL", &at("made/"))),
            (may("write"), http.delete(&at("made/")).query("when_empty", true)),
        ]);

        let may = |right: &str| in_scope && reaches_dav && holds(right);
        let dav = |method: &str, name: &str| http.call(method, &owner.dav(&path(&format!("dav/{name}"))));
        let to = |name: &str| owner.dav(&format!("/priv/in/dav/{name}"));
        let lock =
            manager.call("LOCK", &owner.dav(&path(&format!("dav/held {label}")))).body(LOCK).send().await;
        cases.extend([
            (may("read"), dav("GET", "a")),
            (may("read"), dav("HEAD", "a")),
            (may("read"), dav("PROPFIND", "a").header("depth", "0")),
            (may("read"), dav("PROPFIND", "").header("depth", "1")),
            (may("write"), dav("PUT", "a")),
            (may("write"), dav("PROPPATCH", "a").body(SET_TIME)),
            (may("write"), dav("MKCOL", label)),
            (may("write"), dav("DELETE", "sub")),
            (may("write"), dav("LOCK", &format!("locked {label}")).body(LOCK)),
            (
                may("write"),
                dav("UNLOCK", &format!("held {label}")).header("lock-token", lock.header("lock-token")),
            ),
            (may("transfer"), dav("COPY", "a").header("destination", &to("copy"))),
            (may("transfer"), dav("MOVE", "moved").header("destination", &to("arrived"))),
            (
                may("transfer"),
                http.call("COPY", &to("a")).header("destination", &owner.dav(&path("dav/sent"))),
            ),
        ]);
    }
    let count = cases.len();
    for (number, (allowed, call)) in cases.into_iter().enumerate() {
        let response = call.open().await;
        let (status, route) = (response.status().as_u16(), response.url().path());
        assert!(
            if allowed { status < 300 } else { status == 401 || status == 403 },
            "{label}: case {number}, {route}, got {status}"
        );
    }
    count
}

#[tokio::test]
async fn every_credential_may_do_exactly_what_the_table_says() {
    let server = Server::start().await;
    for (kind, rights) in RIGHTS {
        let owner = server.user().await;
        let manager = owner.manager().await;
        let holder = issue(kind, &server, &owner, &manager).await;
        assert!(try_everything(&format!("{kind:?}"), &holder.http, rights, &owner, &manager).await > 80);
        if let Some((revoker, route)) = holder.revocation {
            revoker.delete(&route).expect(204).await;
            try_everything(&format!("revoked {kind:?}"), &holder.http, "", &owner, &manager).await;
        }
    }
}
