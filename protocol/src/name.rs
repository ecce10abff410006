//! Names of apps, services and servers.

use std::{fmt, num::NonZeroU16, str::FromStr};

use serde::{Deserialize, Serialize};
use url::{Host, Url};

use crate::{ParseError, PublicKey, text};

const MAX_DOMAIN_BYTES: usize = 253;
const MAX_URL_BYTES: usize = 512;

/// The id of an app or service: a host name or IPv4 address with an optional port.
///
/// It is always lower-case ASCII. Other letters become punycode, so a look-alike never reads as the
/// name that it imitates.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Domain(String);

impl Domain {
    /// The domain as text.
    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl FromStr for Domain {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        let text = text::trim(text);
        let invalid =
            || ParseError::new("domain", format!("{} is not a name like example.com", text::excerpt(text)));
        let (host, port) = match text.split_once(':') {
            Some((host, port)) => (host, Some(text::decimal::<NonZeroU16>(port).ok_or_else(invalid)?)),
            None => (text, None),
        };
        let host = Host::parse(host.strip_suffix('.').unwrap_or(host)).map_err(|_| invalid())?.to_string();
        let is_label = |label: &str| {
            (1..=63).contains(&label.len()) && label.bytes().all(|b| b.is_ascii_alphanumeric() || b == b'-')
        };
        if host.len() > MAX_DOMAIN_BYTES || !host.split('.').all(is_label) {
            return Err(invalid());
        }
        Ok(Self(port.map_or(host.clone(), |port| format!("{host}:{port}"))))
    }
}

impl fmt::Display for Domain {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.0)
    }
}

serde_as_text!(Domain);

/// The base URL of a relay or homeserver: `http` or `https`, with no user, query, fragment or final `/`.
///
/// Whether it is safe to contact is the caller's check, since that needs name resolution.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct ServerUrl(Url);

impl ServerUrl {
    /// The URL as text, without a final `/`.
    pub fn as_str(&self) -> &str {
        self.0.as_str().trim_end_matches('/')
    }

    /// The parsed URL.
    pub fn as_url(&self) -> &Url {
        &self.0
    }

    /// Whether its host [is on loopback](is_loopback_host).
    pub fn is_loopback(&self) -> bool {
        self.0.host_str().is_some_and(is_loopback_host)
    }

    /// Reads the origin of a page that may keep keys: one on HTTPS or on loopback, with no path.
    #[doc(hidden)]
    pub fn parse_secure_origin(text: &str) -> Result<Self, ParseError> {
        let url: Self = text.parse()?;
        if url.0.path() != "/" || (url.0.scheme() != "https" && !url.is_loopback()) {
            return Err(ParseError::new(
                "origin",
                "expected https://HOST with no path, or a host on loopback",
            ));
        }
        Ok(url)
    }

    /// This URL followed by `path`, which starts with `/` and is already percent-encoded.
    pub fn join(&self, path: &str) -> Url {
        let mut url = self.0.clone();
        url.set_path(&format!("{}{path}", self.0.path().trim_end_matches('/')));
        url
    }
}

impl FromStr for ServerUrl {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        // The text is never quoted back: a mistaken paste may hold a password or a link's secret.
        let invalid = |fault: &str| ParseError::new("server URL", fault);
        let mut url = Url::parse(text::trim(text))
            .ok()
            .filter(|url| matches!(url.scheme(), "http" | "https"))
            .ok_or_else(|| invalid("expected a URL like https://example.com"))?;
        if !url.username().is_empty()
            || url.password().is_some()
            || url.query().is_some()
            || url.fragment().is_some()
        {
            return Err(invalid("it must have no user name, query or fragment"));
        }
        let path = url.path().trim_end_matches('/').to_owned();
        url.set_path(&path);
        if url.as_str().len() > MAX_URL_BYTES {
            return Err(invalid("it is longer than 512 bytes"));
        }
        // URL parsers disagree on escaping the rest, which would give one link two hashes, and a
        // stranger's URL ends up in commands that people paste into a shell.
        let is_plain =
            |text: &str| text.bytes().all(|b| b.is_ascii_alphanumeric() || b"-._~/%:@+,=".contains(&b));
        if !url.domain().is_none_or(is_plain) || !is_plain(&path) {
            return Err(invalid("its host and path can hold only letters, digits and - . _ ~ / % : @ + , ="));
        }
        Ok(Self(url))
    }
}

impl fmt::Display for ServerUrl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.as_str())
    }
}

serde_as_text!(ServerUrl);

/// Whether `host`, as a URL writes it, is a loopback address, `localhost` or a name below that.
///
/// Whoever dials such a name must take it to loopback, and ask neither DNS nor a proxy (RFC 6761
/// section 6.3). Otherwise a stranger's host could earn the trust that this machine gets.
pub fn is_loopback_host(host: &str) -> bool {
    match Host::parse(host) {
        Ok(Host::Domain(name)) => name.trim_end_matches('.').rsplit('.').next() == Some("localhost"),
        Ok(Host::Ipv4(address)) => address.is_loopback(),
        Ok(Host::Ipv6(address)) => address.to_canonical().is_loopback(),
        Err(_) => false,
    }
}

/// A homeserver as its user recorded it at sign-up.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Homeserver {
    /// Its identity: the audience of tokens and the signer of receipts.
    pub key: PublicKey,
    /// Where it is reached.
    pub url: ServerUrl,
}
