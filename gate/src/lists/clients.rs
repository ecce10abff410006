//! The clients file: the apps that may ask who someone is, and the providers whose logins count.

use std::sync::Arc;

use keystead_sdk::{SecretText, protocol::is_loopback_host, service::Person};
use url::Url;

use super::{
    Fault,
    entries::{self, Claims, Entry, Kind},
};
use crate::login::{self, SOLANA};

const CLIENT: Kind =
    ("client", &["id", "name", "secret", "redirect-uris", "post-logout-redirect-uris", "groups"]);
const PROVIDER: Kind = ("provider", &["id", "name", "issuer", "client-id", "secret"]);

/// Nothing but the address rate slows a guesser.
const MIN_SECRET_BYTES: usize = 16;

#[derive(Default)]
pub(crate) struct Clients {
    pub(crate) clients: Vec<Arc<Client>>,
    pub(crate) providers: Vec<Arc<Provider>>,
}

/// An app that signs people in through the gate.
pub(crate) struct Client {
    pub(crate) id: String,
    pub(crate) name: String,
    /// None for a public client.
    pub(crate) secret: Option<SecretText>,
    redirect_uris: Vec<String>,
    post_logout_redirect_uris: Vec<String>,
    /// None lets everyone in.
    groups: Option<Vec<String>>,
}

/// Another OpenID Connect provider, of which the gate is a client.
pub(crate) struct Provider {
    pub(crate) id: String,
    pub(crate) name: String,
    /// As written, since it is compared as text.
    pub(crate) issuer: String,
    pub(crate) client_id: String,
    pub(crate) secret: Option<SecretText>,
}

pub(crate) fn parse(bytes: &[u8]) -> (Clients, Vec<Fault>) {
    let (mut all, mut faults, mut ids) = (Clients::default(), Vec::new(), Claims::new());
    let mut add = |entry: Entry| {
        let id = if entry.heading == CLIENT.0 {
            all.clients.push(Arc::new(client(&entry)?));
            entry.required("id", entries::id)?
        } else {
            all.providers.push(Arc::new(provider(&entry)?));
            entry.required("id", provider_id)?
        };
        ids.add(&entry, "unique id", ((entry.heading, id), entry.line_of("id"))).map_or(Ok(()), Err)
    };
    for entry in entries::read(bytes, &[CLIENT, PROVIDER]) {
        faults.extend(entry.and_then(&mut add).err());
    }
    all.clients.retain(|client| ids.is_sole(&(CLIENT.0, client.id.clone())));
    all.providers.retain(|provider| ids.is_sole(&(PROVIDER.0, provider.id.clone())));
    (all, faults)
}

fn client(entry: &Entry) -> Result<Client, Fault> {
    let secret = |text: &str| {
        let secret = (text.len() >= MIN_SECRET_BYTES).then(|| SecretText::new(text));
        secret.ok_or("16 characters or more, such as `openssl rand -hex 32` prints")
    };
    let id = entry.required("id", entries::id)?;
    let client = Client {
        name: entry.optional("name", entries::name)?.unwrap_or_else(|| id.clone()),
        id,
        secret: entry.optional("secret", secret)?,
        redirect_uris: entry.list("redirect-uris", redirect_uri)?,
        post_logout_redirect_uris: entry.list("post-logout-redirect-uris", redirect_uri)?,
        groups: Some(entry.list("groups", entries::group)?).filter(|_| entry.has("groups")),
    };
    if client.redirect_uris.is_empty() { Err(entry.lacks("redirect-uris")) } else { Ok(client) }
}

fn provider(entry: &Entry) -> Result<Provider, Fault> {
    let id = entry.required("id", provider_id)?;
    Ok(Provider {
        name: entry.optional("name", entries::name)?.unwrap_or_else(|| id.clone()),
        id,
        issuer: entry.required("issuer", issuer)?,
        client_id: entry.required("client-id", entries::id)?,
        secret: entry.optional("secret", |text| Ok(SecretText::new(text)))?,
    })
}

fn provider_id(text: &str) -> Result<String, &'static str> {
    login::provider_id(text)
        .filter(|id| id != SOLANA)
        .ok_or("up to 32 letters, digits and dashes, other than solana")
}

fn issuer(text: &str) -> Result<String, &'static str> {
    let is_valid = Url::parse(text).is_ok_and(|url| is_secure(&url) && url.query().is_none());
    is_valid
        .then(|| text.to_owned())
        .ok_or("an https URL with no query or fragment, or an http one on loopback")
}

/// An installed app's own scheme has a dot (RFC 8252 section 7.1), which rules out `javascript:` and its like.
fn redirect_uri(text: &str) -> Result<String, &'static str> {
    let is_apps = |url: &Url| url.scheme().contains('.') && url.fragment().is_none();
    let is_valid = Url::parse(text).is_ok_and(|url| is_secure(&url) || is_apps(&url)) && !text.contains('*');
    is_valid.then(|| text.to_owned()).ok_or(
        "a whole address with no wildcard or fragment: https, http on loopback, or a scheme like com.example.app",
    )
}

/// Whether a browser can be sent to `url` with something that others must not read.
pub(crate) fn is_secure(url: &Url) -> bool {
    let is_local = url.scheme() == "http" && url.host_str().is_some_and(is_loopback_host);
    (url.scheme() == "https" || is_local) && url.fragment().is_none() && !url.authority().contains('@')
}

impl Clients {
    pub(crate) fn client(&self, id: &str) -> Option<Arc<Client>> {
        self.clients.iter().find(|client| client.id == id).cloned()
    }

    pub(crate) fn provider(&self, id: &str) -> Option<Arc<Provider>> {
        self.providers.iter().find(|provider| provider.id == id).cloned()
    }
}

impl Client {
    pub(crate) fn admits(&self, person: &Person) -> bool {
        self.groups.as_ref().is_none_or(|groups| groups.iter().any(|group| person.groups.contains(group)))
    }

    /// `wanted`, if it is listed letter for letter. An installed app cannot know which port it will get, so
    /// a public client's loopback address that names none takes any (RFC 9700 section 4.1.3).
    pub(crate) fn redirect(&self, wanted: &str) -> Option<Url> {
        let url = Url::parse(wanted).ok()?;
        let mut portless = url.clone();
        let any_port = self.secret.is_none()
            && url.scheme() == "http"
            && url.as_str() == wanted
            && portless.set_port(None).is_ok();
        let is_listed = |listed: &String| listed == wanted || (any_port && listed == portless.as_str());
        self.redirect_uris.iter().any(is_listed).then_some(url)
    }

    pub(crate) fn redirect_after_logout(&self, wanted: &str) -> Option<Url> {
        let listed = self.post_logout_redirect_uris.iter().find(|listed| *listed == wanted);
        listed.and_then(|listed| Url::parse(listed).ok()).or_else(|| self.redirect(wanted))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const APP: &str =
        "[[client]]\nid = 'app'\nredirect_uris = ['https://app.example/cb', 'http://127.0.0.1/cb']\n";

    #[test]
    fn a_slip_never_leaves_a_client_with_fewer_limits() {
        for slip in [
            "secret = ''",
            "secret = []",
            "secret = 'hunter2'",
            "secrets = 'x'",
            "['x']",
            "group = 'a'",
            "groups = 'a,b'",
        ] {
            let (all, faults) = parse(format!("{APP}{slip}\n").as_bytes());
            assert!(
                all.clients.is_empty() && faults.len() == 1 && !faults[0].text.contains("hunter2"),
                "{slip}"
            );
        }
        let (all, faults) = parse(format!("{APP}{APP}").as_bytes());
        assert!(all.clients.is_empty() && faults[0].line == 5 && faults[0].text.contains("line 2"));
        let (all, _) = parse(format!("{APP}groups = []").as_bytes());
        assert!(!all.clients[0].admits(&Person::new("p1")));
    }

    #[test]
    fn an_address_that_could_leak_a_code_cannot_be_listed() {
        for uri in [
            "/cb",
            "http://app.example/",
            "https://*.example/",
            "https://a.example/#x",
            "javascript:x",
            "https://u@a.example/",
        ] {
            assert!(redirect_uri(uri).is_err() && (issuer(uri).is_err() || uri.contains('*')), "{uri}");
        }
        for uri in
            ["https://a.example/cb?x=1", "http://[::1]:8/cb", "http://a.localhost/", "com.example.app:/cb"]
        {
            assert_eq!(redirect_uri(uri).as_deref(), Ok(uri));
        }
    }

    #[test]
    fn a_redirect_must_match_exactly_but_for_an_installed_apps_port() {
        let client = |more: &str| parse(format!("{APP}{more}").as_bytes()).0.clients.remove(0);
        let (public, confidential) = (client(""), client("secret = '0123456789abcdef'"));
        assert!(public.redirect("https://app.example/cb").is_some());
        assert!(public.redirect("http://127.0.0.1:81/cb").is_some());
        assert!(confidential.redirect("http://127.0.0.1:81/cb").is_none());
        let near = "https://app.example/cb/ https://APP.example/cb https://app.example:444/cb https://app.example/cb?a \
            https://app.example/x/../cb http://127.0.0.1:81/cb/x http://127.0.0.1:81/x/../cb http://127.0.0.1:81@a.example/cb";
        near.split(' ').for_each(|wanted| assert!(public.redirect(wanted).is_none(), "{wanted}"));
    }
}
