use std::convert::Infallible;
use std::fmt;
use std::str::FromStr;

/// A URL that may hold a password, and so cannot be printed.
///
/// Any text parses, because clap would quote a value that it refused. Whoever uses the URL checks it.
#[derive(Clone)]
pub struct SecretUrl(String);

impl SecretUrl {
    /// The whole URL.
    pub fn expose(&self) -> &str {
        &self.0
    }
}

impl FromStr for SecretUrl {
    type Err = Infallible;

    fn from_str(text: &str) -> Result<Self, Infallible> {
        let text = text.trim_matches(|c: char| c.is_whitespace() || c == '\u{feff}');
        Ok(Self(match text.split_once("://") {
            Some((scheme, rest)) => format!("{}://{rest}", scheme.to_ascii_lowercase()),
            None => text.to_owned(),
        }))
    }
}

impl fmt::Debug for SecretUrl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("SecretUrl(..)")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_is_read_as_pasted_and_never_printed() {
        let url: SecretUrl = "\u{feff} Redis://:Hunter2@localhost\r\n".parse().unwrap();
        assert_eq!(url.expose(), "redis://:Hunter2@localhost");
        assert_eq!(format!("{url:?}"), "SecretUrl(..)");
    }
}
