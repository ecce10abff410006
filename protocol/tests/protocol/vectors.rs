//! Every case in `vectors/`. The bad ones are the tests of each refusal.

use std::{fmt::Display, str::FromStr};

use keystead_protocol::{
    text::{from_base64url, to_base64url},
    *,
};
use serde_json::{Value, json};

use crate::support::{cases, file, get, key, secret, text};

/// Runs `check` on each case, and compares the refusal, or the members that it returns, with the file.
fn hold(list: &Value, check: impl Fn(&Value) -> Result<Value, VerifyError>) {
    for case in cases(list) {
        let name = case.get("name").unwrap_or(case);
        let result = check(case);
        assert_eq!(
            result.as_ref().err().map(VerifyError::code),
            case["error"].as_str(),
            "{name}: {result:?}"
        );
        for (member, value) in result.iter().flat_map(|members| members.as_object().unwrap()) {
            assert_eq!(value, &case[member], "{member} of {name}");
        }
    }
}

fn hold_name<T: FromStr<Err = ParseError> + Display>(list: &str) {
    hold(&file("names")[list], |case| {
        Ok(json!({ "canonical": text(case, "input").parse::<T>()?.to_string() }))
    });
}

/// As [`hold`], and a message that passes must be exactly what signing its fields gives.
fn hold_message<T: Message>(list: &str, check: impl Fn(&Signed<T>, &Value) -> Result<Value, VerifyError>) {
    hold(&file("messages")[list], |case| {
        let message: Signed<T> = text(case, "message").parse()?;
        let mut members = check(&message, case)?;
        members["digest"] = json!(message.digest());
        members["fields"] = json!(message.unverified());
        if let Some(signer) = case["signer"].as_str() {
            members["message"] = json!(Signed::<T>::new(get(case, "fields"), &key(signer)));
        }
        Ok(members)
    });
}

fn link(case: &Value) -> Request {
    text(case, "link").parse().unwrap()
}

fn sealed(case: &Value) -> Vec<u8> {
    from_base64url(text(case, "sealed")).unwrap()
}

fn passed<T>(_: T) -> Value {
    json!({})
}

#[test]
fn keys() {
    let keys = file("keys");
    hold(&keys["signing"], |case| {
        Ok(json!({ "key": SecretKey::from_seed(&secret(case, "seed")).public_key() }))
    });
    hold(&keys["sealing"], |case| {
        Ok(json!({ "key": SealingSecret::from_seed(&secret(case, "seed")).sealing_key().to_string() }))
    });
}

#[test]
fn names() {
    hold_name::<PublicKey>("key");
    hold_name::<StoragePath>("path");
    hold_name::<Capabilities>("capabilities");
    hold_name::<Domain>("domain");
    hold_name::<ServerUrl>("server_url");
    hold_name::<GrantId>("grant_id");
    let names = file("names");
    hold(&names["url_path"], |case| {
        Ok(json!({ "canonical": StoragePath::from_url_path(text(case, "input"))? }))
    });
    hold(&names["path_in_url"], |case| {
        Ok(json!({ "canonical": get::<StoragePath>(case, "input").to_url_path() }))
    });
}

#[test]
fn capabilities() {
    let rules = file("capabilities");
    let held = |case: &Value| get::<Capabilities>(case, "capabilities");
    hold(&rules["allows"], |case| {
        let action = if case["action"] == "r" { Action::Read } else { Action::Write };
        Ok(json!({ "allowed": held(case).allows(&get(case, "path"), action) }))
    });
    hold(&rules["within"], |case| {
        Ok(json!({ "within": held(case).first_beyond(&get(case, "limit")).is_none() }))
    });
}

#[test]
fn links() {
    hold(&file("links"), |case| {
        let request: Request = text(case, "link").parse()?;
        request.check_live(get(case, "now"))?;
        let inbox = |inbox| request.inbox_url(inbox);
        Ok(json!({
            "signer": request.signer()?,
            "canonical": request.to_link()?,
            "hash": request.hash(),
            "code": request.code(),
            "mark": to_base64url(&request.scanned_mark()),
            "inboxes": {
                "answer": inbox(Inbox::Answer),
                "scanned": inbox(Inbox::Scanned),
                "outcome": inbox(Inbox::Outcome),
            },
        }))
    });
}

#[test]
fn tokens_at_the_homeserver() {
    hold_message::<AuthToken>("exchange", |token, case| {
        Ok(
            json!({ "grant": token.verify(&get(case, "proof"), &get(case, "audience"), get(case, "now"))?.id }),
        )
    });
}

#[test]
fn tokens_at_the_app() {
    hold_message::<AuthToken>("approval", |token, case| {
        token.verify_answers(&link(case), get(case, "now")).map(passed)
    });
}

#[test]
fn proofs() {
    hold_message::<Proof>("proof", |proof, case| {
        let (client_key, audience) = (get(case, "client_key"), get(case, "audience"));
        proof
            .verify(&client_key, &audience, get(case, "operation"), &get(case, "subject"), get(case, "now"))
            .map(passed)
    });
}

#[test]
fn receipts() {
    hold_message::<Receipt>("receipt", |receipt, case| {
        receipt.verify(&get(case, "proof"), &get(case, "bearer")).map(passed)
    });
}

#[test]
fn signups() {
    hold_message::<Signup>("signup", |signup, case| {
        signup.verify(&get(case, "audience"), get(case, "now")).map(passed)
    });
}

#[test]
fn device_certificates() {
    hold_message::<DeviceCertificate>("certificate", |certificate, case| {
        certificate.verify(&get(case, "user"), get(case, "now")).map(passed)
    });
}

#[test]
fn certificates_at_the_joining_device() {
    hold_message::<DeviceCertificate>("join", |certificate, case| {
        certificate.verify_answers(&link(case), get(case, "now")).map(passed)
    });
}

#[test]
fn device_statuses() {
    hold_message::<DeviceStatus>("status", |status, case| {
        let active = status.verify(&get(case, "certificate"), &get(case, "challenge"))?;
        assert_eq!(case["fields"]["active"], active);
        Ok(json!({}))
    });
}

#[test]
fn locations() {
    hold_message::<keystead_protocol::Location>("location", |location, case| {
        let claimed = keystead_protocol::Homeserver { key: get(case, "key"), url: get(case, "url") };
        location.verify(&claimed, get(case, "now")).map(|()| json!({}))
    });
}

#[test]
fn assertions() {
    hold_message::<Assertion>("assertion", |assertion, case| {
        assertion.verify(&link(case), get(case, "now")).map(passed)
    });
}

#[test]
fn mandates() {
    hold_message::<Mandate>("mandate", |mandate, case| mandate.verify(get(case, "now")).map(passed));
}

#[test]
fn vouchers() {
    hold_message::<Voucher>("voucher", |voucher, case| {
        let audience = keystead_protocol::Homeserver { key: get(case, "audience"), url: get(case, "url") };
        let grant = voucher.verify(&get(case, "proof"), &audience, get(case, "now"))?;
        Ok(json!({ "grant": grant.id, "expires_at": grant.expires_at }))
    });
}

#[test]
fn sealed_answers() {
    hold(&file("sealed")["answers"], |case| {
        let (request, secret) = (link(case), SealingSecret::from_seed(&secret(case, "sealing_seed")));
        let answer = Answer::open(&sealed(case), &request, &secret)?;
        let again = answer.seal(&request).unwrap();
        assert_ne!(again, sealed(case));
        assert_eq!(Answer::open(&again, &request, &secret).unwrap(), answer);
        Ok(json!({ "answer": answer }))
    });
}

#[test]
fn sealed_outcomes() {
    hold(&file("sealed")["outcomes"], |case| {
        let outcome = Outcome::open(&sealed(case), &link(case))?;
        Ok(json!({ "outcome": outcome, "message": Signed::new(outcome.clone(), &key("client")) }))
    });
}

#[test]
fn manifests() {
    hold(&file("manifests"), |case| {
        let standing = Manifest::from_json(text(case, "manifest").as_bytes())?.verify(&link(case))?;
        Ok(json!({ "standing": format!("{standing:?}").to_lowercase() }))
    });
}
