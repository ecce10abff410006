//! The one error type, and how a server's refusal becomes it.

use std::{fmt, time::Duration};

use keystead_protocol::{ParseError, SignError, Timestamp, VerifyError, api::Problem, text};

/// How much of a server's own words an error repeats.
const MAX_QUOTED_CHARS: usize = 400;

/// The result of a call in this crate.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why a call failed. The message is safe to print: it holds no secret, and servers' text is escaped.
#[derive(Clone)]
pub struct Error(Box<Details>);

#[derive(Clone)]
struct Details {
    kind: ErrorKind,
    message: String,
    status: Option<u16>,
    code: Option<String>,
    needed: Option<String>,
    retry_after: Option<Duration>,
    server_time: Option<Timestamp>,
}

/// The kinds of [`Error`] that an app may want to tell apart.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum ErrorKind {
    /// The user said no.
    Denied,
    /// The request ran out of time.
    Expired,
    /// The request was cancelled.
    Cancelled,
    /// The typed code was wrong. There is no second try.
    WrongCode,
    /// The grant was revoked or has ended. Only this kind means that a saved session is of no more use.
    SignedOut,
    /// The session does not allow this; see [`Error::missing_capability`].
    MissingCapability,
    /// There is no such file, account or record.
    NotFound,
    /// A conditional write lost: the file has changed, or already exists.
    PreconditionFailed,
    /// The server refused for another reason; see [`Error::code`].
    Refused,
    /// The server could not be reached, or cannot answer just now. Worth retrying.
    Unavailable,
    /// Discovery got no answer, so the record may well exist. Worth retrying.
    LookupFailed,
    /// A URL from the other side is not HTTPS, or leads to a private address.
    UnsafeUrl,
    /// An answer or reply is ill-formed, too large, forged, or meant for someone else.
    InvalidReply,
    /// An argument or saved state is not valid.
    InvalidInput,
    /// This server, or this kind of session, cannot do that.
    Unsupported,
    /// A signer could not sign.
    Signer,
}

impl Error {
    /// What went wrong.
    pub fn kind(&self) -> ErrorKind {
        self.0.kind
    }

    /// Whether the same call may succeed later. All other errors are final.
    pub fn is_retryable(&self) -> bool {
        matches!(self.0.kind, ErrorKind::Unavailable | ErrorKind::LookupFailed)
    }

    /// How long the server asked us to wait before retrying.
    pub fn retry_after(&self) -> Option<Duration> {
        self.0.retry_after
    }

    /// The path and action that the session lacks, such as `/pub/a.txt:w`.
    pub fn missing_capability(&self) -> Option<&str> {
        self.0.needed.as_deref()
    }

    /// The stable name of the refusal, such as `quota_exceeded`. Pubky's servers give none.
    pub fn code(&self) -> Option<&str> {
        self.0.code.as_deref()
    }

    /// The HTTP status, if a server refused.
    pub fn status(&self) -> Option<u16> {
        self.0.status
    }

    /// The server's time, if it refused a message for being out of time.
    pub(crate) fn server_time(&self) -> Option<Timestamp> {
        self.0.server_time
    }

    /// An error with `message`, which is escaped here because most messages quote someone.
    pub(crate) fn new(kind: ErrorKind, message: impl fmt::Display) -> Self {
        let message = text::printable(&message.to_string());
        Self(Box::new(Details {
            kind,
            message,
            status: None,
            code: None,
            needed: None,
            retry_after: None,
            server_time: None,
        }))
    }

    pub(crate) fn invalid_input(message: impl fmt::Display) -> Self {
        Self::new(ErrorKind::InvalidInput, message)
    }

    pub(crate) fn invalid_reply(message: impl fmt::Display) -> Self {
        Self::new(ErrorKind::InvalidReply, message)
    }

    /// Reads a refusal: a problem document from Keystead, or plain text from Pubky or a proxy.
    pub(crate) fn refusal(host: &str, status: u16, retry_after: Option<Duration>, body: &[u8]) -> Self {
        let (code, mut detail, needed, server_time) = match serde_json::from_slice::<Problem>(body) {
            Ok(Problem { code, detail, needed, server_time, .. }) => {
                let time = server_time.map(|time| time.to_string()).filter(|time| !detail.contains(time));
                let time = time.map(|time| format!("; the server's time is {time}")).unwrap_or_default();
                (Some(quote(&code)), quote(&detail) + &time, needed, server_time)
            }
            Err(_) => (None, quote(&String::from_utf8_lossy(body)), None, None),
        };
        if detail.is_empty() {
            detail.push_str("no reason given");
        }
        let kind = match (status, code.as_deref()) {
            (401, Some("grant_revoked" | "device_revoked")) => ErrorKind::SignedOut,
            (404, _) => ErrorKind::NotFound,
            (412, _) => ErrorKind::PreconditionFailed,
            (507, _) => ErrorKind::Refused,
            (408 | 429 | 500.., _) => ErrorKind::Unavailable,
            _ => ErrorKind::Refused,
        };
        let label = code.as_ref().map_or(status.to_string(), |code| format!("{status} {code}"));
        let message = format!("{host} answered: {detail} ({label})");
        let error = Self(Box::new(Details {
            kind,
            message,
            status: Some(status),
            code,
            needed: None,
            retry_after,
            server_time,
        }));
        match needed {
            Some(needed) => error.lacking(&needed),
            None => error,
        }
    }

    /// This refusal, as the lack of the capability `needed`.
    pub(crate) fn lacking(self, needed: &str) -> Self {
        let needed: String = text::printable(&needed.chars().take(1024).collect::<String>());
        let message = format!("the session lacks the capability {needed}");
        let mut error = self.reworded(ErrorKind::MissingCapability, message);
        error.0.needed = Some(needed);
        error
    }

    /// This error under another kind and message. What the server said is kept.
    pub(crate) fn reworded(mut self, kind: ErrorKind, message: impl fmt::Display) -> Self {
        self.0.kind = kind;
        self.0.message = text::printable(&message.to_string());
        self
    }

    /// This error as `kind`, with `context` before its message.
    pub(crate) fn explained(self, kind: ErrorKind, context: impl fmt::Display) -> Self {
        let message = format!("{context}: {self}");
        self.reworded(kind, message)
    }
}

/// A bounded, printable form of a server's words.
pub(crate) fn quote(words: &str) -> String {
    text::printable(&words.trim().chars().take(MAX_QUOTED_CHARS).collect::<String>())
}

pub(crate) fn causes(fault: &reqwest::Error) -> impl Iterator<Item = &(dyn std::error::Error + 'static)> {
    std::iter::successors(Some(fault as &(dyn std::error::Error + 'static)), |fault| (*fault).source())
}

pub(crate) fn root_cause(fault: &reqwest::Error) -> String {
    causes(fault).last().map(|cause| quote(&cause.to_string())).unwrap_or_default()
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0.message)
    }
}

impl fmt::Debug for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:?}: {}", self.0.kind, self.0.message)
    }
}

impl std::error::Error for Error {}

impl From<ParseError> for Error {
    fn from(error: ParseError) -> Self {
        Self::invalid_input(error)
    }
}

impl From<VerifyError> for Error {
    fn from(error: VerifyError) -> Self {
        let kind = match error {
            VerifyError::Expired { .. } => ErrorKind::Expired,
            _ => ErrorKind::InvalidReply,
        };
        let mut converted = Self::new(kind, &error);
        converted.0.code = Some(error.code().to_owned());
        converted
    }
}

impl From<SignError> for Error {
    fn from(error: SignError) -> Self {
        Self::new(ErrorKind::Signer, error)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_passing_trouble_is_retryable() {
        let retryable = |status| Error::refusal("h", status, None, b"").is_retryable();
        assert!([408, 429, 500, 502, 503].into_iter().all(retryable));
        assert!(![301, 400, 401, 403, 404, 409, 412, 413, 507].into_iter().any(retryable));
    }

    #[test]
    fn a_servers_words_are_escaped_and_bounded() {
        let problem = br#"{"code":"x\u001b[2J","detail":"a\nb\u202e","needed":"/pub/\u0007:w"}"#;
        let long = "\u{1b}".repeat(100_000);
        for body in [&problem[..], br#"{"code":"x\r","detail":"\u009b"}"#, long.as_bytes()] {
            let error = Error::refusal("h", 403, None, body);
            let shown = format!("{error} {error:?} {}", error.code().unwrap_or_default());
            assert!(shown.is_ascii() && !shown.contains(char::is_control), "{shown}");
            assert!(shown.len() < 6000);
        }
    }

    #[test]
    fn a_clock_error_states_the_servers_time() {
        let error = Error::refusal("h", 401, None, br#"{"code":"clock_skew","server_time":86400}"#);
        assert!(error.to_string().contains("1970-01-02T00:00:00Z"), "{error}");
        assert_eq!(error.kind(), ErrorKind::Refused);
    }
}
