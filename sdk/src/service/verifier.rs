//! Verifying service JWTs from the homeservers that a service trusts.

use std::{collections::HashMap, fmt::Display, sync::Arc};

use keystead_protocol::{Domain, ServerUrl};
use parking_lot::Mutex;

use super::{
    Caller, Refusal,
    jwks::{KeySet, Keys},
    jwt::{Expected, Jwt},
};
use crate::{Client, Error, Result, guard::Reach};

/// Turns service JWTs into [`Caller`]s. Make one and clone it: clones share the cached keys.
///
/// With the feature `axum`, put it in a router's state and take a [`Caller`] in a handler.
#[derive(Clone, Debug)]
pub struct Verifier(Arc<Settings>);

/// The settings of a [`Verifier`]. A faulty argument is reported when it is built.
#[derive(Debug)]
#[must_use]
pub struct VerifierBuilder(Result<Settings>);

#[derive(Debug)]
struct Settings {
    client: Client,
    service: Domain,
    issuers: HashMap<ServerUrl, Keys>,
    require_method: bool,
}

impl Client {
    /// Prepares to verify JWTs that are addressed to the domain `service`.
    pub fn verifier(&self, service: impl Display) -> VerifierBuilder {
        let settings = |service| Settings {
            client: self.clone(),
            service,
            issuers: HashMap::new(),
            require_method: false,
        };
        VerifierBuilder(service.to_string().parse().map(settings).map_err(Error::from))
    }
}

impl VerifierBuilder {
    /// Accepts users of the homeserver at `url`, written as they signed up with it.
    ///
    /// Its keys are fetched on first use and refreshed hourly. Through an outage they serve for two days.
    pub fn trust(self, url: impl Display) -> Self {
        self.add(url, |client, url| Ok(Keys::fetched_from(client.server(url, Reach::Chosen))))
    }

    /// Like [`Self::trust`], with the text of its `/.well-known/jwks.json`. It is never contacted.
    ///
    /// A homeserver's keys change daily, so call [`Verifier::replace_keys`] at least that often.
    pub fn trust_offline(self, url: impl Display, jwks: &str) -> Self {
        self.add(url, |_, _| Ok(Keys::Supplied(Mutex::new(supplied(jwks)?))))
    }

    /// Refuses tokens that are not bound to one method.
    pub fn require_method(self) -> Self {
        Self(self.0.map(|settings| Settings { require_method: true, ..settings }))
    }

    /// The verifier. Nothing is contacted yet.
    pub fn build(self) -> Result<Verifier> {
        let settings = self.0?;
        if settings.issuers.is_empty() {
            return Err(Error::invalid_input("a verifier must trust at least one homeserver"));
        }
        Ok(Verifier(Arc::new(settings)))
    }

    fn add(self, url: impl Display, keys: impl FnOnce(&Client, &ServerUrl) -> Result<Keys>) -> Self {
        Self(self.0.and_then(|mut settings| {
            let url: ServerUrl = url.to_string().parse()?;
            let keys = keys(&settings.client, &url)?;
            settings.issuers.insert(url, keys);
            Ok(settings)
        }))
    }
}

impl Verifier {
    /// Checks `token` for a call of `method`. A token that names a method is refused for any other, and
    /// for none.
    ///
    /// This waits for the network only if the token's key is not cached.
    pub async fn verify(&self, token: &str, method: Option<&str>) -> Result<Caller, Refusal> {
        let Settings { client, service, issuers, require_method } = &*self.0;
        let jwt = Jwt::parse(token)?;
        let key = issuers.get(jwt.issuer()).ok_or(Refusal::UntrustedIssuer)?.find(jwt.key_id()).await?;
        jwt.verify(&key, &Expected { service, method, require_method: *require_method }, client.now())
    }

    /// Replaces the keys of a homeserver that is [trusted offline](VerifierBuilder::trust_offline).
    pub fn replace_keys(&self, url: impl Display, jwks: &str) -> Result<()> {
        let url: ServerUrl = url.to_string().parse()?;
        let Some(Keys::Supplied(keys)) = self.0.issuers.get(&url) else {
            return Err(Error::invalid_input(format!("{url} is not trusted offline")));
        };
        supplied(jwks).map(|new| *keys.lock() = new)
    }
}

fn supplied(jwks: &str) -> Result<KeySet> {
    KeySet::parse(jwks.as_bytes()).map_err(Error::invalid_input)
}
