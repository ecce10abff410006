//! The vector files, as the tests read them.

use keystead_protocol::{Secret, SecretKey};
use serde::de::DeserializeOwned;
use serde_json::Value;

pub(crate) fn file(name: &str) -> Value {
    let path = format!("{}/vectors/{name}.json", env!("CARGO_MANIFEST_DIR"));
    serde_json::from_slice(&std::fs::read(path).unwrap()).unwrap()
}

pub(crate) fn cases(list: &Value) -> &[Value] {
    list.as_array().filter(|cases| !cases.is_empty()).expect("a list of cases")
}

pub(crate) fn named(list: &Value, name: &str) -> Value {
    cases(list).iter().find(|case| case["name"] == name).expect(name).clone()
}

pub(crate) fn text<'a>(case: &'a Value, member: &str) -> &'a str {
    case[member].as_str().unwrap_or_else(|| panic!("no {member} in {case}"))
}

pub(crate) fn get<T: DeserializeOwned>(case: &Value, member: &str) -> T {
    T::deserialize(&case[member]).unwrap_or_else(|fault| panic!("{member}: {fault} in {case}"))
}

pub(crate) fn secret(case: &Value, member: &str) -> Secret {
    text(case, member).parse().unwrap()
}

pub(crate) fn key(name: &str) -> SecretKey {
    SecretKey::from_seed(&secret(&named(&file("keys")["signing"], name), "seed"))
}
