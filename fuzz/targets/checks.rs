//! What the targets ask of every parser.

use std::{
    fmt::{Debug, Display},
    str::FromStr,
};

use keystead_protocol::{Timestamp, text};
use serde::{Serialize, de::DeserializeOwned};

/// The time at which the vectors are valid.
pub const NOW: Timestamp = Timestamp::from_secs(1_800_000_000);

/// The value, once any error is seen to be short and safe to print.
pub fn accepted<T>(result: Result<T, impl Display>) -> Option<T> {
    let check = |message: String| {
        assert!(message.len() < 4096 && message == text::printable(&message), "{message:?}");
    };
    result.map_err(|fault| check(fault.to_string())).ok()
}

/// Parses `input`, and checks that the value's own text reads as the same value.
pub fn stable<T: FromStr<Err: Display> + Display + Debug + PartialEq>(input: &str) -> Option<T> {
    let value: T = accepted(input.parse())?;
    assert_eq!(value.to_string().parse::<T>().ok().as_ref(), Some(&value));
    Some(value)
}

/// As [`stable`], for JSON.
pub fn stable_json<T: Serialize + DeserializeOwned>(input: &[u8]) -> Option<T> {
    let value: T = serde_json::from_slice(input).ok()?;
    let written = serde_json::to_string(&value).unwrap();
    assert_eq!(serde_json::to_string(&serde_json::from_str::<T>(&written).unwrap()).unwrap(), written);
    Some(value)
}

/// All of a JWS but its signature. Mutating `claims` gets further than mutating their base64.
pub fn signing_input(header: &str, claims: &[u8]) -> String {
    format!("{}.{}", text::to_base64url(header.as_bytes()), text::to_base64url(claims))
}
