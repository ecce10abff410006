//! The protected site: its addresses and its cookies.

use std::{str::FromStr, time::Duration};

use axum::http::{HeaderMap, HeaderName, header};
use keystead_sdk::{SecretText, ServerUrl, protocol::Domain};
use url::Url;

/// The sign-in page's query must fit nginx's 8 KiB for a request line.
const MAX_QUERY_BYTES: usize = 7800;

/// The sign-in page's query where the return address does not fit.
pub(crate) const TOO_LONG: &str = "too-long";

pub(crate) type SetCookie = [(HeaderName, String); 1];

/// The origin that browsers see. No address is ever built from a request's `Host`.
#[derive(Clone, Debug)]
pub(crate) struct Site {
    url: ServerUrl,
    domain: Domain,
}

/// The gate's cookies. Each is a random secret, of which the gate keeps the hash.
#[derive(Clone, Copy)]
pub(crate) enum Cookie {
    Session,
    /// Ties a waiting sign-in to the browser that started it.
    Pending,
    /// The same, for a sign-in other than by key.
    Attempt,
}

impl FromStr for Site {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let url = text.parse::<ServerUrl>().map_err(|fault| fault.to_string())?;
        if url.as_url().path() != "/" {
            return Err("the site must have no path".into());
        }
        let domain = url.as_url().authority().parse::<Domain>().map_err(|fault| fault.to_string())?;
        Ok(Self { url, domain })
    }
}

impl Site {
    pub(crate) fn origin(&self) -> &str {
        self.url.as_str()
    }

    pub(crate) fn domain(&self) -> &Domain {
        &self.domain
    }

    pub(crate) fn is_https(&self) -> bool {
        self.url.as_url().scheme() == "https"
    }

    /// Where to send a browser that asked for `wanted`: there if it is a path of the app, else to `/`.
    ///
    /// The result is absolute and is judged after parsing, so a browser cannot read it another way.
    pub(crate) fn return_address(&self, wanted: &str) -> Url {
        let home = self.url.as_url();
        let is_ours = |url: &Url| {
            url.as_str().starts_with(home.as_str())
                // An app that redirects to its own path would turn `//host` into another site.
                && !url.path().starts_with("//")
                && !url.path().starts_with("/_keystead/")
        };
        let url = home.join(wanted).ok().filter(|url| wanted.starts_with('/') && is_ours(url));
        url.unwrap_or_else(|| home.clone())
    }

    /// One of the gate's own addresses, from what follows `/_keystead/`.
    pub(crate) fn own(&self, rest: &str) -> String {
        format!("{}/_keystead/{rest}", self.origin())
    }

    /// The sign-in page, from which the browser will go on to `wanted`, or which says that it cannot.
    pub(crate) fn sign_in_address(&self, wanted: &str) -> Url {
        let mut url = self.url.join("/_keystead/sign-in");
        url.query_pairs_mut()
            .append_pair("return", &self.return_address(wanted)[url::Position::BeforePath..]);
        if url.query().is_some_and(|query| query.len() > MAX_QUERY_BYTES) {
            url.set_query(Some(TOO_LONG));
        }
        url
    }

    pub(crate) fn read(&self, cookie: Cookie, headers: &HeaderMap) -> Option<SecretText> {
        let start = format!("{}=", self.name(cookie));
        let value = cookies(headers).find_map(|pair| pair.strip_prefix(start.as_bytes()))?;
        Some(SecretText::new(String::from_utf8_lossy(value)))
    }

    pub(crate) fn set(&self, cookie: Cookie, value: &SecretText, life: Duration) -> SetCookie {
        let (name, value, life) = (self.name(cookie), value.expose(), life.as_secs());
        let secure = if self.is_https() { "; Secure" } else { "" };
        [(
            header::SET_COOKIE,
            format!("{name}={value}; Path=/; Max-Age={life}; HttpOnly; SameSite=Lax{secure}"),
        )]
    }

    /// `__Host-` keeps a sibling domain from planting the cookie. Browsers share cookies between ports.
    fn name(&self, cookie: Cookie) -> String {
        let prefix = if self.is_https() { "__Host-" } else { "" };
        let port = self.url.as_url().port().map(|port| format!("-{port}")).unwrap_or_default();
        match cookie {
            Cookie::Session => format!("{prefix}keystead-gate-session{port}"),
            Cookie::Pending => format!("{prefix}keystead-gate-pending{port}"),
            Cookie::Attempt => format!("{prefix}keystead-gate-attempt{port}"),
        }
    }
}

/// The request's `Cookie` header without those of any gate.
pub(crate) fn app_cookies(headers: &HeaderMap) -> Vec<u8> {
    let is_gates = |pair: &[u8]| pair.strip_prefix(b"__Host-").unwrap_or(pair).starts_with(b"keystead-gate-");
    cookies(headers).filter(|pair| !is_gates(pair)).collect::<Vec<&[u8]>>().join(&b"; "[..])
}

/// Bytes, since one cookie of the app's that is not ASCII must not hide ours.
fn cookies(headers: &HeaderMap) -> impl Iterator<Item = &[u8]> {
    let lines = headers.get_all(header::COOKIE).iter();
    let pairs = lines.flat_map(|line| line.as_bytes().split(|byte| *byte == b';'));
    pairs.map(<[u8]>::trim_ascii).filter(|pair| !pair.is_empty())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn site() -> Site {
        "https://Wiki.Example/".parse().unwrap()
    }

    #[test]
    fn a_return_address_keeps_its_path_and_query() {
        for path in ["/", "/a/b%20c?x=1&y=//z", "/@other.example"] {
            assert_eq!(site().return_address(path).as_str(), format!("https://wiki.example{path}"));
        }
    }

    #[test]
    fn any_other_return_address_leads_home() {
        let others = "|//other.example|/\\other.example|/\t/other.example|/\r\n/other.example|/.//other.example\
            |https://other.example|javascript:alert(1)|@other.example|.other.example|//wiki.example:444/a\
            |//wiki.example.other.example|//user@wiki.example/a|/_keystead/sign-in|/a/../_keystead/sign-out";
        for wanted in others.split('|') {
            assert_eq!(site().return_address(wanted).as_str(), "https://wiki.example/", "{wanted:?}");
        }
    }

    #[test]
    fn a_long_return_address_is_kept_while_it_fits_and_then_refused() {
        let query =
            |length| site().sign_in_address(&format!("/{}", "a".repeat(length))).query().unwrap().to_owned();
        assert_eq!(query(7790), format!("return=%2F{}", "a".repeat(7790)));
        assert_eq!(query(7791), TOO_LONG);
    }

    #[test]
    fn over_https_a_cookie_is_secure_and_bound_to_the_host() {
        let [(_, line)] = site().set(Cookie::Session, &SecretText::new("v"), Duration::from_secs(9));
        assert_eq!(line, "__Host-keystead-gate-session=v; Path=/; Max-Age=9; HttpOnly; SameSite=Lax; Secure");

        let sent = b"a=\xff; keystead-gate-session=planted;__Host-keystead-gate-session=v; b=2";
        let headers = HeaderMap::from_iter([(header::COOKIE, sent[..].try_into().unwrap())]);
        assert_eq!(site().read(Cookie::Session, &headers), Some(SecretText::new("v")));
        assert_eq!(app_cookies(&headers), b"a=\xff; b=2");
    }
}
