//! Holds `docs/openapi.yaml` to the routes that are served, and to the bodies that they return.

use std::{collections::BTreeSet, path::Path};

use keystead_protocol::MandateSubject;
use serde_json::{Value, json};

use crate::harness::Server;

fn read(path: &str) -> String {
    std::fs::read_to_string(Path::new(env!("CARGO_MANIFEST_DIR")).join(path)).unwrap()
}

fn document() -> Value {
    serde_norway::from_str(&read("../docs/openapi.yaml")).unwrap()
}

/// axum cannot list its routes, so they are taken from the files that declare them.
#[test]
fn it_has_the_same_paths_as_the_routers() {
    let source = ["src/router.rs", "src/native/mod.rs", "src/pubky/mod.rs", "../relay/src/routes.rs"]
        .map(read)
        .concat();
    let served = source
        .split(".route(")
        .skip(1)
        .map(|call| call.split('"').nth(1).unwrap().replace("{*address}", "{user}/{path}"));
    assert_eq!(
        served.collect::<BTreeSet<_>>(),
        document()["paths"].as_object().unwrap().keys().cloned().collect()
    );
}

#[tokio::test]
async fn each_path_takes_exactly_its_documented_methods() {
    let server = Server::start().await;
    for (template, item) in document()["paths"].as_object().unwrap() {
        let key = server.key.to_string();
        let target = template
            .replace("{user}", &key)
            .replace("{key}", &key)
            .replace("{path}", "pub/a")
            .replace(['{', '}'], "");
        // A 405 names the methods that are allowed, so no long poll has to be started.
        let refusal = server.call("TRACE", &target).expect(405).await;
        let allowed = refusal.header("allow").to_lowercase();
        let is_listed = |method: &&str| ["get", "put", "post", "patch", "delete"].contains(method);
        let served: BTreeSet<&str> = allowed.split(',').map(str::trim).filter(is_listed).collect();
        assert_eq!(
            served,
            item.as_object().unwrap().keys().map(String::as_str).filter(is_listed).collect(),
            "{template}"
        );
    }
}

/// The part of JSON Schema that the document uses. A member that it does not name is a fault too.
fn fits(document: &Value, schema: &Value, value: &Value) -> bool {
    if let Some(target) = schema["$ref"].as_str() {
        return fits(document, document.pointer(&target[1..]).unwrap(), value);
    }
    if let Some(choices) = schema["oneOf"].as_array() {
        return choices.iter().any(|choice| fits(document, choice, value));
    }
    match (schema["type"].as_str(), value) {
        (None, _) => schema["enum"].as_array().is_some_and(|names| names.contains(value)),
        (Some("array"), Value::Array(items)) => {
            items.iter().all(|item| fits(document, &schema["items"], item))
        }
        (Some("object"), Value::Object(members)) => {
            schema["required"]
                .as_array()
                .into_iter()
                .flatten()
                .all(|name| members.contains_key(name.as_str().unwrap()))
                && members.iter().all(|(name, member)| fits(document, &schema["properties"][name], member))
        }
        (Some("string"), Value::String(_)) | (Some("integer"), Value::Number(_)) => true,
        (Some("boolean"), Value::Bool(_)) | (Some("null"), Value::Null) => true,
        _ => false,
    }
}

#[tokio::test]
async fn real_requests_and_replies_fit_their_schemas() {
    let (server, document) = (Server::start().await, document());
    let user = server.user().await;
    let (manager, device) = (user.manager().await, user.device("/:r", false));
    let (service, visitor) = (
        user.app_for(MandateSubject::Service("a.example".parse().unwrap())).await,
        user.visitor(&user, "/priv/:r").await,
    );
    manager.put(&user.at("/priv/a/b"), "").expect(201).await;
    let posts = [
        (&manager, "/v1/signup", server.signup_body(&device.signer, None)),
        (&manager, "/v1/sessions", device.approve("/:r").body()),
        (&manager, "/v1/devices", json!({ "certificate": device.certificate })),
        (
            &manager,
            "/v1/device-status",
            json!({ "certificate": device.certificate, "challenge": "A".repeat(43) }),
        ),
        (&manager, "/v1/tokens", json!({ "name": "ci", "capabilities": "/:r", "lifetime": 60 })),
        (
            &manager,
            "/v1/copy",
            json!({ "owner": user.key, "from": "/priv/a/", "to": "/priv/c/", "overwrite": true }),
        ),
        (&manager, "/v1/move", json!({ "owner": user.key, "from": "/priv/c/", "to": "/priv/d/" })),
        (&manager, "/v1/tickets", json!({ "kind": "events", "path": "/priv/" })),
        (&manager, "/v1/shares", json!({ "path": "/priv/a/", "kind": "both", "role": "writer", "uses": 2 })),
        (&manager, "/v1/members", json!({ "member": user.key, "path": "/priv/a/", "role": "reader" })),
        (&service, "/v1/service-tokens", json!({ "audience": "a.example", "method": "m" })),
        (&visitor, "/v1/vouchers", json!({ "owner": user.key })),
    ];
    let gets = [
        "/info",
        "/v1/session",
        "/v1/account",
        "/v1/activity",
        "/v1/grants",
        "/v1/devices",
        "/v1/shares",
        "/v1/members",
        "/v1/events/{user}",
    ];
    for (app, template, body) in
        posts.into_iter().chain(gets.map(|template| (&manager, template, Value::Null)))
    {
        let target = template.replace("{user}", &user.key.to_string());
        let (method, call) =
            if body.is_null() { ("get", app.get(&target)) } else { ("post", app.post(&target, &body)) };
        let (operation, answer) = (&document["paths"][template][method], call.send().await);
        let schema = |part: &Value| part["content"]["application/json"]["schema"].clone();
        assert!(
            body.is_null() || fits(&document, &schema(&operation["requestBody"]), &body),
            "{template}: {body}"
        );
        let response = &operation["responses"][answer.status.to_string()];
        let fitting = if answer.body.is_empty() {
            response.is_object()
        } else {
            fits(&document, &schema(response), &answer.json())
        };
        assert!(fitting, "{template}: {} {}", answer.status, answer.text());
    }
    let listing = manager.get(&user.at("/priv/")).query("shallow", true).header("accept", "application/json");
    for (name, call) in [("EntryPage", listing), ("Problem", visitor.put(&user.at("/pub/a"), ""))] {
        assert!(
            fits(&document, &document["components"]["schemas"][name], &call.send().await.json()),
            "{name}"
        );
    }
}
