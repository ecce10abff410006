//! Serving a built copy of the browser authenticator.
//!
//! Any script on its origin could use the keys that it holds. So a request for its host name gets these files
//! or nothing, and never reaches a route that could answer with a user's file.

use std::{collections::HashMap, fs, path::Path, sync::Arc};

use anyhow::{Context, Result, bail, ensure};
use axum::{
    Router,
    extract::Request,
    http::{Method, StatusCode, header, uri::Authority},
    middleware::{Next, from_fn},
    response::IntoResponse,
};
use bytes::Bytes;
use keystead_protocol::{Digest, ServerUrl, StoragePath};
use keystead_rules::{Error, conditions::Tags};

use crate::{
    config::Config,
    http::{Reply, conditions, problem::method_not_allowed},
};

/// Far more than a build holds. They stop a folder that was named by mistake from being published whole.
const MAX_FILES: usize = 200;
const MAX_BYTES: u64 = 16 << 20;

pub(crate) struct Authenticator {
    host: String,
    /// They are read once, so that no request becomes a file-system path.
    files: HashMap<StoragePath, (Bytes, Digest)>,
}

impl Authenticator {
    /// The copy that `config` names, if any.
    pub(crate) fn load(config: &Config) -> Result<Option<Self>> {
        let (url, folder) = match (&config.authenticator_url, &config.authenticator_dir) {
            (Some(url), folder) => (url, folder),
            (None, Some(_)) => bail!("--authenticator-dir also needs --authenticator-url"),
            (None, None) => return Ok(None),
        };
        let (own, host) = (config.url(config.listen)?, host_of(url));
        // A site that is served elsewhere may share the name, as long as it is another origin.
        let is_shared =
            host_of(&own) == host && (folder.is_some() || own.as_url().origin() == url.as_url().origin());
        ensure!(
            !is_shared,
            "--authenticator-url needs a host name of its own, since {host} serves users' files"
        );
        let Some(folder) = folder else { return Ok(None) };
        let mut site = Self { host: host.to_owned(), files: HashMap::new() };
        let mut read = || {
            ensure!(folder.join("index.html").is_file(), "it has no index.html; `npm run build` makes dist/");
            site.add(folder, StoragePath::root(), &mut 0)
        };
        read().with_context(|| format!("cannot serve the authenticator from {}", folder.display()))?;
        Ok(Some(site))
    }

    fn add(&mut self, local: &Path, path: StoragePath, bytes: &mut u64) -> Result<()> {
        let facts = fs::metadata(local)?;
        if facts.is_dir() {
            for entry in fs::read_dir(local)? {
                let name = entry?.file_name();
                if let Some(name) = name.to_str().filter(|name| !name.starts_with('.')) {
                    self.add(&local.join(name), path.join(name)?, bytes)?;
                }
            }
        } else if facts.is_file() {
            *bytes += facts.len();
            ensure!(
                self.files.len() < MAX_FILES && *bytes <= MAX_BYTES,
                "it is too large to be a build; name dist/"
            );
            let content = Bytes::from(fs::read(local)?);
            self.files.insert(path, (content.clone(), Digest::of(&content)));
        }
        Ok(())
    }

    pub(crate) fn in_front_of(self, router: Router) -> Router {
        let site = Arc::new(self);
        router.layer(from_fn(move |request: Request, next: Next| {
            let reply = site.is_named_by(&request).then(|| site.serve(&request));
            async move {
                match reply {
                    Some(reply) => reply,
                    None => Ok(next.run(request).await),
                }
            }
        }))
    }

    fn is_named_by(&self, request: &Request) -> bool {
        let headers = request.headers().get_all(header::HOST).into_iter();
        let named = headers.filter_map(|host| Authority::try_from(host.as_bytes()).ok());
        let mut named = named.chain(request.uri().authority().cloned());
        named.any(|named| named.host().trim_end_matches('.').eq_ignore_ascii_case(&self.host))
    }

    fn serve(&self, request: &Request) -> Reply {
        if !matches!(*request.method(), Method::GET | Method::HEAD) {
            return Err(method_not_allowed()
                .with_header(header::ALLOW, header::HeaderValue::from_static("GET, HEAD"))
                .into());
        }
        let path = StoragePath::from_url_path(request.uri().path())?;
        let path = if path.is_folder() { path.join("index.html")? } else { path };
        let (content, hash) = self.files.get(&path).ok_or(Error::NotFound("page"))?;
        let (media_type, etag) = (mime_guess::from_path(path.as_str()).first_or_octet_stream(), hash.etag());
        let headers = [
            (header::CONTENT_TYPE, media_type.as_ref()),
            (header::ETAG, &etag),
            (header::CACHE_CONTROL, "no-cache"),
            (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
            (header::REFERRER_POLICY, "no-referrer"),
            // The rest of the policy is in the page itself, where this directive would be ignored.
            (header::CONTENT_SECURITY_POLICY, "frame-ancestors 'none'"),
        ];
        Ok(match conditions::tags(request.headers(), &header::IF_NONE_MATCH) {
            Some(Tags::Listed(held)) if held.contains(hash) => {
                (StatusCode::NOT_MODIFIED, headers).into_response()
            }
            _ => (headers, content.clone()).into_response(),
        })
    }
}

fn host_of(url: &ServerUrl) -> &str {
    url.as_url().host_str().unwrap_or_default().trim_end_matches('.')
}
