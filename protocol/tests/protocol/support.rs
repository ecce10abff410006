//! The vector files as the tests read them, and the settings of the property tests.

use keystead_protocol::{Request, Secret, SecretKey};
use proptest::test_runner::{Config, RngSeed};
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

pub(crate) fn request(name: &str) -> Request {
    text(&named(&file("links"), name), "link").parse().unwrap()
}

/// The body of the usual message of one check.
pub(crate) fn usual<T: DeserializeOwned>(check: &str) -> T {
    get(&cases(&file("messages")[check])[0], "fields")
}

pub(crate) fn seeded(cases: u32) -> Config {
    Config { cases, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() }
}
