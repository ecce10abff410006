//! Paths in a user's storage.

use std::{fmt, str::FromStr};

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};

use crate::{ParseError, text::excerpt};

// Pubky's limits, so that any account can move to or from a Pubky homeserver.
const MAX_PATH_BYTES: usize = 972;
const MAX_SEGMENT_BYTES: usize = 255;

pub(crate) const ESCAPED: &AsciiSet =
    &NON_ALPHANUMERIC.remove(b'/').remove(b'-').remove(b'.').remove(b'_').remove(b'~');

/// A canonical, absolute, decoded path. One that ends in `/` is a folder.
///
/// It has no empty, `.` or `..` segment, no control character or backslash, and no blank at its end.
/// Paths compare and sort bytewise.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct StoragePath(String);

impl StoragePath {
    /// The folder `/`.
    pub fn root() -> Self {
        Self("/".to_owned())
    }

    /// Reads the path part of a URL as a server does: decodes it once and resolves `.`, `..` and `//`.
    pub fn from_url_path(encoded: &str) -> Result<Self, ParseError> {
        let decoded =
            percent_decode_str(encoded).decode_utf8().map_err(|_| invalid(encoded, "is not UTF-8"))?;
        let mut path = String::with_capacity(decoded.len() + 1);
        let mut is_folder = true;
        for segment in decoded.split('/') {
            is_folder = matches!(segment, "" | "." | "..");
            if segment == ".." {
                path.truncate(path.rfind('/').ok_or_else(|| invalid(&decoded, "leads above the root"))?);
            } else if !is_folder {
                path.push('/');
                path.push_str(segment);
            }
        }
        if is_folder {
            path.push('/');
        }
        Self::try_from(path)
    }

    /// The path, percent-encoded for a URL.
    pub fn to_url_path(&self) -> String {
        utf8_percent_encode(&self.0, ESCAPED).to_string()
    }

    /// The path as text.
    pub fn as_str(&self) -> &str {
        &self.0
    }

    /// Whether it ends in `/`.
    pub fn is_folder(&self) -> bool {
        self.0.ends_with('/')
    }

    /// Whether it is `/pub/` or lies below it.
    pub fn is_public(&self) -> bool {
        self.0.starts_with("/pub/")
    }

    /// Whether it is `/priv/` or lies below it.
    pub fn is_private(&self) -> bool {
        self.0.starts_with("/priv/")
    }

    /// Whether `other` is this path or, if this is a folder, lies below it.
    pub fn covers(&self, other: &Self) -> bool {
        if self.is_folder() { other.0.starts_with(&self.0) } else { self == other }
    }

    /// The path of `relative` below this one.
    pub fn join(&self, relative: &str) -> Result<Self, ParseError> {
        Self::try_from(format!("{}{}{relative}", self.0, if self.is_folder() { "" } else { "/" }))
    }
}

fn invalid(path: &str, fault: &str) -> ParseError {
    ParseError::new("path", format!("{} {fault}", excerpt(path)))
}

impl TryFrom<String> for StoragePath {
    type Error = ParseError;

    fn try_from(path: String) -> Result<Self, ParseError> {
        let fault = if !path.starts_with('/') {
            "does not start with /"
        } else if path.len() > MAX_PATH_BYTES {
            "is longer than 972 bytes"
        } else if path.contains(|c: char| c.is_control() || c == '\\') {
            "holds a control character or a backslash"
        } else if path.ends_with(char::is_whitespace) {
            "ends in a blank"
        } else if path[1..].split_terminator('/').any(|segment| matches!(segment, "" | "." | "..")) {
            "has an empty, . or .. segment"
        } else if path.split('/').any(|segment| segment.len() > MAX_SEGMENT_BYTES) {
            "has a segment longer than 255 bytes"
        } else {
            return Ok(Self(path));
        };
        Err(invalid(&path, fault))
    }
}

impl FromStr for StoragePath {
    type Err = ParseError;

    fn from_str(path: &str) -> Result<Self, ParseError> {
        Self::try_from(path.to_owned())
    }
}

impl AsRef<str> for StoragePath {
    fn as_ref(&self) -> &str {
        &self.0
    }
}

impl fmt::Display for StoragePath {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.0)
    }
}

serde_as_text!(StoragePath);
