//! `pubky://` addresses.

use std::{fmt, str::FromStr};

use crate::{ParseError, PublicKey, StoragePath, text};

/// A file or folder of a user, wherever it is hosted: `pubky://USER/pub/a.txt`.
///
/// The path is literal, as in listings: `%20` is three characters. Parsing also takes `pubkyUSER/path`
/// and `USER/path`, and reads a missing path as `/`.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Address {
    /// The account.
    pub owner: PublicKey,
    /// The place in its storage.
    pub path: StoragePath,
}

impl FromStr for Address {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        let text = text::trim(text);
        let rest = match text.split_at_checked("pubky://".len()) {
            Some((scheme, rest)) if scheme.eq_ignore_ascii_case("pubky://") => rest,
            _ => text,
        };
        let (owner, path) = rest.find('/').map_or((rest, "/"), |slash| rest.split_at(slash));
        let owner = owner.parse().map_err(|_| ParseError::new("address", "expected pubky://KEY/path"))?;
        Ok(Self { owner, path: path.parse()? })
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "pubky://{}{}", self.owner, self.path)
    }
}

serde_as_text!(Address);
