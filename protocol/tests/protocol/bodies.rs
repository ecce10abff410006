//! What a JSON body with a faulty message in it is refused as.

use keystead_protocol::api::{ExchangeRequest, from_json};
use serde_json::json;

use crate::support::{cases, file, named};

#[test]
fn a_body_tells_an_unknown_version_from_any_other_fault() {
    let exchanges = &file("messages")["exchange"];
    let (good, newer) = (&cases(exchanges)[0], named(exchanges, "unknown version"));
    for (body, refusal) in [
        (json!({ "token": good["message"], "proof": good["proof"], "later": newer["message"] }), None),
        (json!({ "token": newer["message"], "proof": good["proof"] }), Some("unknown_version")),
        (json!({ "token": good["proof"], "proof": good["proof"] }), Some("malformed")),
        (json!({ "token": "has version 2", "proof": good["proof"] }), Some("malformed")),
        (json!(7), Some("malformed")),
    ] {
        let read = from_json::<ExchangeRequest>(format!("\u{feff}{body}").as_bytes());
        assert_eq!(read.err().map(|fault| fault.code()), refusal, "{body}");
    }
}
