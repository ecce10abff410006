//! Which paths of the app are for which groups.

use std::str::FromStr;

use percent_encoding::percent_decode;

/// `PATH=GROUP,GROUP`: what starts with the path needs one of the groups.
#[derive(Clone, Debug)]
pub(crate) struct GroupRule {
    start: String,
    groups: Vec<String>,
}

impl FromStr for GroupRule {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let rule = text.split_once('=').and_then(|(path, groups)| {
            let path = Some(path.trim()).filter(|path| !path.contains(['*', '?', '#', ';']))?;
            let mut start = plain_path(path.as_bytes())?;
            start.truncate(start.len() - usize::from(!path.ends_with('/')));
            let groups: Vec<String> = groups.split(',').map(|group| group.trim().to_owned()).collect();
            groups.iter().all(|group| !group.is_empty()).then_some(Self { start, groups })
        });
        rule.ok_or("expected the start of a path and its groups, such as /admin/=admins,staff")
    }
}

impl GroupRule {
    /// A request whose path is unknown or unclear could be anywhere, so every rule holds for it.
    pub(crate) fn admits(&self, uri: &[u8], groups: &[String]) -> bool {
        plain_path(uri).is_some_and(|path| !path.starts_with(&self.start))
            || self.groups.iter().any(|group| groups.contains(group))
    }
}

/// The path as the most lenient app would read it, with a final slash. None if it has a `..`, which some
/// apps resolve and others pass on.
fn plain_path(uri: &[u8]) -> Option<String> {
    let path = uri.strip_prefix(b"/")?.split(|byte| *byte == b'?').next()?;
    let once: Vec<u8> = percent_decode(path).collect();
    let mut plain = String::from("/");
    for segment in percent_decode(&once).decode_utf8_lossy().to_lowercase().split(['/', '\\', '#', '?']) {
        // Java's servers drop what follows a semicolon.
        match segment.split(';').next()?.trim() {
            ".." => return None,
            "" | "." => {}
            name => plain.extend([name, "/"]),
        }
    }
    Some(plain)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_spelling_of_a_path_gets_around_its_rule() {
        let (rule, staff): (GroupRule, _) = (" /Admin/ = admins, r d".parse().unwrap(), ["staff".to_owned()]);
        let inside = "/admin /admin/a?b /ADMIN/ //admin /./admin /%61dmin /%2561dmin /admin;x/a /;/admin /admin#a /\\admin \
            /admin/a/..%2f..%2fb /a/../admin /a/..;/admin /a/%2e%2e/admin /admin%2fa  * http://wiki.example/admin";
        for uri in inside.split(' ') {
            assert!(
                !rule.admits(uri.as_bytes(), &staff) && rule.admits(uri.as_bytes(), &["r d".into()]),
                "{uri}"
            );
        }
        for uri in ["/", "/administrator", "/a/admin/", "/a?b=/../admin/", "/a..b/"] {
            assert!(rule.admits(uri.as_bytes(), &staff), "{uri}");
        }
        assert!(!"/admin=admins".parse::<GroupRule>().unwrap().admits(b"/admin.php", &staff));
        assert!(!"/=admins".parse::<GroupRule>().unwrap().admits(b"/", &staff));
        for text in ["admins", "admin/=a", "/admin/=", "/admin/*=a", "/a/../b=a", "/=a,"] {
            assert!(text.parse::<GroupRule>().is_err(), "{text}");
        }
    }
}
