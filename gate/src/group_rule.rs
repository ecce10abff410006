//! Which paths of the app are for which groups.

use std::str::FromStr;

use percent_encoding::percent_decode;
use unicode_normalization::{UnicodeNormalization, char::is_combining_mark};

/// `PATH=GROUP,GROUP`: what starts with the path needs one of the groups.
#[derive(Clone, Debug)]
pub(crate) struct GroupRule {
    start: String,
    groups: Vec<String>,
}

impl FromStr for GroupRule {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let start = percent_decode(text.split('=').next().unwrap_or_default().as_bytes()).decode_utf8_lossy();
        if start.trim().split_terminator('/').skip(1).any(|name| name.chars().all(is_droppable)) {
            return Err("a name in the path is empty, or has only dots, blanks or symbols, which rules skip");
        }
        let rule = text.split_once('=').and_then(|(path, groups)| {
            let is_list = |path: &str| path.replace(char::is_whitespace, ",").contains(",/");
            let path = Some(path.trim()).filter(|path| !path.contains(['*', '?']) && !is_list(path))?;
            let mut start = plain_path(path.as_bytes()).ok()?;
            start.truncate(start.len() - usize::from(!path.ends_with('/')));
            let groups: Vec<String> = groups.split(',').map(|group| group.trim().to_owned()).collect();
            let is_rule = |group: &String| group.split_once('/').is_some_and(|(_, rest)| rest.contains('='));
            groups.iter().all(|group| !group.is_empty() && !is_rule(group)).then_some(Self { start, groups })
        });
        rule.ok_or("expected the start of a path and its groups, such as /admin/=admins,staff, with ; between two rules")
    }
}

impl GroupRule {
    /// Where a path becomes unclear it could go on in any way, so each rule that it might reach holds for it.
    pub(crate) fn admits(&self, uri: &[u8], groups: &[String]) -> bool {
        let applies = match plain_path(uri) {
            Ok(path) => path.starts_with(&self.start),
            Err(clear) => clear.starts_with(&self.start) || self.start.starts_with(&clear),
        };
        !applies || self.groups.iter().any(|group| groups.contains(group))
    }
}

/// The path as a lenient app would read it, with a final slash. If apps differ on it, the start that they agree on.
fn plain_path(uri: &[u8]) -> Result<String, String> {
    let once: Vec<u8> = percent_decode(uri.split(|byte| *byte == b'?').next().unwrap_or_default()).collect();
    let path = percent_decode(&once).decode_utf8_lossy();
    let letters = path.nfkd().filter(|c| !is_combining_mark(*c)).flat_map(char::to_lowercase);
    let path: String = letters.flat_map(char::to_uppercase).flat_map(char::to_lowercase).collect();
    // On Windows this starts the name of a stream, which is much like a parameter.
    let path = path.replace(":$", ";");
    // Some app may read any character in these, and so a `..`.
    let is_escape =
        |rest: &str| rest.starts_with('u') || rest.bytes().take(2).filter(u8::is_ascii_hexdigit).count() == 2;
    let hides = path.contains(char::REPLACEMENT_CHARACTER) || path.split('%').skip(1).any(is_escape);
    // Some apps resolve `..` and others pass it on. To a URL parser, `//` starts a host and a tab is not there.
    let is_parent = |name: &str| name.matches('.').count() > 1 && name.chars().all(is_droppable);
    let climbs = path.replace(char::is_control, "").split(|c| c == '/' || is_unclear(c)).any(is_parent);
    let (is_relative, path) = (!path.starts_with('/'), path.replace(is_droppable, ""));
    if hides || climbs || is_relative || path.starts_with("//") {
        return Err(String::new());
    }
    let clear = path.split(is_unclear).next().unwrap_or_default();
    let plain: String =
        clear.split('/').filter(|name| !name.is_empty()).flat_map(|name| ["/", name]).collect();
    if clear == path { Ok(plain + "/") } else { Err(plain) }
}

/// Some app or file system trims or skips each of these.
fn is_droppable(c: char) -> bool {
    matches!(c, '.' | ' ' | '+' | ':') || !(c.is_ascii() || c.is_alphanumeric() || c.is_control())
}

/// Apps take these for a separator, a parameter, the path's end or nothing, before decoding or after it.
fn is_unclear(c: char) -> bool {
    matches!(c, '\\' | ';' | '#' | '?' | '%') || c.is_control()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_spelling_of_a_path_gets_around_its_rule() {
        let (rule, staff): (GroupRule, _) = (" /Admin/ = admins, r d".parse().unwrap(), ["staff".to_owned()]);
        let inside = "/admin /admin/a?b /ADMIN/ //admin /./admin /%61dmin /%2561dmin /admin;x/a /;/admin /admin#a /\\admin \
            /admin/a/..%2f..%2fb /a/../admin /a/..;/admin /a/%2e%2e/admin /admin%2fa  * \
            //x/admin/a /\\x/admin/a /;%2fx/admin/a /;%3fx/admin /.;x/admin /ad%09min /a/.%0a./admin /%c0%afadmin \
            /wiki/%c0%ae%c0%ae/admin/ /wiki/%u002e%u002e/admin/ /wiki/.%ff./admin/ /wiki/%25252e%25252e/admin/ \
            /wiki/%EF%BC%8E./admin/ /adm%C4%B1n/ /adm%C4%B0n/ /%EF%BD%81dmin/ http://wiki.example/admin \
            /admin./ /.//x/admin/ /admin+/ /wiki/..+/admin/ /admin%EF%BB%BF/ /ad%C2%ADmin/ /wiki/.%E2%80%8B./admin/ \
            /admin::$INDEX_ALLOCATION/ /wiki/%u+02e%u+02e/admin/ ./wiki";
        for uri in inside.split(' ') {
            assert!(
                !rule.admits(uri.as_bytes(), &staff) && rule.admits(uri.as_bytes(), &["r d".into()]),
                "{uri}"
            );
        }
        for uri in [
            "/",
            "/administrator",
            "/a/admin/",
            "/a?b=/../admin/",
            "/a..b/",
            "/What%3F",
            "/a/C%23",
            "/b;id=1/admin/",
            "/100%25",
            "/100%25%20cotton",
            "/caf%C3%A9",
            "/wiki/Special:Search",
            "/.well-known/a",
            "/-/admin",
            "/_admin/",
            "/$metadata",
        ] {
            assert!(rule.admits(uri.as_bytes(), &staff), "{uri}");
        }
        for (start, inside) in [
            ("/", "/"),
            ("/admin", "/admin.php"),
            ("/api/admin/", "/api;%2fx/admin/a /api;%23x/admin/a /api;%252fx/admin/a /api/;/admin"),
            ("/my docs/", "/my+docs/ /my%20doc%C5%BF/"),
            ("/straße/", "/STRA%E1%BA%9EE/ /strasse/"),
            ("/wiki/Special:", "/wiki/special%3AUsers"),
            ("/café/", "/cafe%CC%81/ /CAF%C3%89/"),
        ] {
            let rule: GroupRule = format!("{start}=admins").parse().unwrap();
            inside.split(' ').for_each(|uri| assert!(!rule.admits(uri.as_bytes(), &staff), "{uri}"));
        }
        for text in [
            "admins",
            "admin/=a",
            "/admin/=",
            "/admin/*=a",
            "/a/../b=a",
            "/=a,",
            "/a/=x,/b/=y",
            "/a/=x /b/=y",
            "/a/=x\n/b/=y",
            "/a;b=x",
            "/a/ /b/=x",
            "/a/,/b/=x",
            "/files/🔒/=x",
            "/files/%F0%9F%94%92/=x",
            "/.=x",
        ] {
            assert!(text.parse::<GroupRule>().is_err(), "{text}");
        }
    }
}
