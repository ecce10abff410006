//! The parameters of a query or a form, read as RFC 6749 section 3.1 asks.

use std::collections::BTreeMap;

use url::Url;

/// What proxies allow a request line.
pub(crate) const MAX_PARAMS_BYTES: usize = 8 << 10;

/// It has no `Debug`, since most of them are secret.
#[derive(Clone, Default, PartialEq)]
pub(crate) struct Params(BTreeMap<String, String>);

impl Params {
    /// An empty value is as none. A repeated one is refused, since the two ends might each read another.
    pub(crate) fn parse(bytes: &[u8]) -> Result<Self, &'static str> {
        if bytes.len() > MAX_PARAMS_BYTES {
            return Err("The request's parameters are over 8 KiB.");
        }
        let mut params = BTreeMap::new();
        for (name, value) in form_urlencoded::parse(bytes).filter(|(_, value)| !value.is_empty()) {
            if value.contains(char::REPLACEMENT_CHARACTER) {
                return Err("A parameter of the request is not UTF-8.");
            }
            if params.insert(name.into_owned(), value.into_owned()).is_some() {
                return Err("A parameter of the request is given twice.");
            }
        }
        Ok(Self(params))
    }

    pub(crate) fn get(&self, name: &str) -> Option<&str> {
        self.0.get(name).map(String::as_str)
    }

    /// The items of a list such as `scope`.
    pub(crate) fn words(&self, name: &str) -> Vec<&str> {
        self.get(name).unwrap_or_default().split_ascii_whitespace().collect()
    }

    /// These as a query, less the `omitted` ones.
    pub(crate) fn query(&self, omitted: &[&str]) -> String {
        let kept = self.0.iter().filter(|(name, _)| !omitted.contains(&name.as_str()));
        form_urlencoded::Serializer::new(String::new()).extend_pairs(kept).finish()
    }
}

/// `url` with more parameters, and with those that it has left as they are.
pub(crate) fn extended(mut url: Url, more: &[(&str, &str)]) -> Url {
    if !more.is_empty() {
        url.query_pairs_mut().extend_pairs(more);
    }
    url
}

#[cfg(test)]
mod tests {
    use proptest::{prelude::*, test_runner::RngSeed};

    use super::*;

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

        #[test]
        fn parameters_read_the_same_when_passed_on(query in "([a-c=&+#é ]|%[02][0-9a-f]|%){0,30}") {
            if let Ok(params) = Params::parse(query.as_bytes()) {
                prop_assert!(Params::parse(params.query(&[]).as_bytes()) == Ok(params.clone()));
                prop_assert_eq!(Params::parse(params.query(&["a"]).as_bytes()).unwrap().0.remove("a"), None);
            }
        }
    }
}
