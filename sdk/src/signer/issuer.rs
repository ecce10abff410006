//! Who is asking: a request's signature, held against the manifest that its domain serves.

use std::time::Duration;

use keystead_protocol::{Domain, MANIFEST_PATH, Manifest, Request, Standing, is_loopback_host};
use url::Url;

use super::{Authenticator, SignerError, error::Result, manifest_cache::allowed_life, reach_from};
use crate::{
    Error,
    http::{Call, Method, silence},
    retry::retry,
};

const MAX_MANIFEST_BYTES: usize = 64 << 10;
const MAX_REDIRECTS: usize = 3;
const TRIES: u32 = 2;

/// For all tries and redirects together: the user is waiting for the prompt.
const FETCH_TIMEOUT: Duration = Duration::from_secs(8);

/// What is known of who made a link. A verified domain need not be an honest one.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Issuer {
    /// The app's domain lists the key that signed it.
    Verified,
    /// The app's domain lists that key as retired.
    RetiredKey,
    /// Anyone may have made it, for this reason.
    Unverified(String),
}

impl Authenticator {
    /// Fails if the domain's manifest speaks against the request.
    pub(super) async fn identify(&self, request: &Request) -> Result<(Issuer, Option<Manifest>)> {
        if request.signature.is_none() {
            return Ok((Issuer::Unverified("the link is not signed".to_owned()), None));
        }
        let cached = self.manifests.as_ref().and_then(|cache| cache.get(&request.app, self.now()));
        let manifest = match cached {
            Some(cached) if cached.verify(request).is_ok() => cached,
            // The app may have published a new key since. If it cannot be asked, what it last said stands.
            cached => match (self.fetch_manifest(&request.app).await, cached) {
                (Ok(manifest), _) | (Err(_), Some(manifest)) => manifest,
                (Err(fault), None) => {
                    return Ok((Issuer::Unverified(format!("its manifest is not available: {fault}")), None));
                }
            },
        };
        let issuer = match manifest.verify(request).map_err(SignerError::Untrustworthy)? {
            Standing::Current => Issuer::Verified,
            _ => Issuer::RetiredKey,
        };
        Ok((issuer, Some(manifest)))
    }

    async fn fetch_manifest(&self, app: &Domain) -> Result<Manifest, Error> {
        let url = manifest_url(app)?;
        let fetch = retry(TRIES, || self.follow(url.clone()));
        let (manifest, life) =
            tokio::time::timeout(FETCH_TIMEOUT, fetch).await.map_err(|_| silence(app))??;
        if let Some(cache) = &self.manifests {
            cache.put(app, &manifest, life, self.now());
        }
        Ok(manifest)
    }

    /// The manifest at `url`, and how long it may be kept.
    async fn follow(&self, mut url: Url) -> Result<(Manifest, Duration), Error> {
        for _ in 0..=MAX_REDIRECTS {
            let reply =
                Call::new(&self.client, reach_from(&self.client, self.home()), Method::GET, url.clone())
                    .send_any()
                    .await?;
            match (reply.status(), reply.header("location")) {
                (301..=303 | 307 | 308, Some(location)) => {
                    let next = url.join(location).ok().filter(|next| next.origin() == url.origin());
                    url = next.ok_or_else(|| Error::invalid_reply("it redirects to another origin"))?;
                }
                (200, _) => {
                    let life = allowed_life(reply.headers(), self.now());
                    return Ok((Manifest::from_json(&reply.bytes(MAX_MANIFEST_BYTES).await?)?, life));
                }
                // The site's own words are left out, as they would end up in the prompt.
                (status, _) => return Err(Error::refusal("the site", status, None, b"no manifest")),
            }
        }
        Err(Error::invalid_reply("it redirects too often"))
    }
}

fn manifest_url(app: &Domain) -> Result<Url, Error> {
    let host = app.as_str().split(':').next().unwrap_or_default();
    let scheme = if is_loopback_host(host) { "http" } else { "https" };
    Url::parse(&format!("{scheme}://{app}{MANIFEST_PATH}")).map_err(Error::invalid_input)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_loopback_app_is_asked_without_tls() {
        for (app, origin) in [
            ("example.com", "https://example.com"),
            ("localhost.example.com:80", "https://localhost.example.com:80"),
            ("localhost:8080", "http://localhost:8080"),
            ("127.0.0.1:8080", "http://127.0.0.1:8080"),
        ] {
            assert_eq!(
                manifest_url(&app.parse().unwrap()).unwrap().as_str(),
                format!("{origin}{MANIFEST_PATH}")
            );
        }
    }
}
