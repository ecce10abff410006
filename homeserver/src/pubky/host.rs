//! Whose data a request means, where its path does not say.

use axum::http::{header, request::Parts};
use keystead_protocol::PublicKey;
use keystead_rules::{Error, Result};

use crate::http::extract::Query;

pub(super) const HEADER: &str = "pubky-host";

/// The user in the `pubky-host` header, else in `Host`, else in the `pubky-host` parameter.
///
/// It only ever names an owner. The caller comes from the credential.
pub(super) fn user(parts: &Parts) -> Result<PublicKey> {
    let named = |name: &str| Some(split(parts.headers.get(name)?.to_str().ok()?)?.1);
    (named(HEADER).or_else(|| named(header::HOST.as_str())))
        .or_else(|| Some(split(&Query::of(&parts.uri).text(HEADER)?)?.1))
        .ok_or_else(|| Error::malformed("name the user: send a pubky-host header, or use /storage/USER/…"))
}

/// Splits `[labels.]KEY[:port]`.
pub(crate) fn split(host: &str) -> Option<(Option<&str>, PublicKey)> {
    let name = host.split(':').next()?;
    let name = name.strip_suffix('.').unwrap_or(name);
    let (labels, key) = name.rsplit_once('.').map_or((None, name), |(labels, key)| (Some(labels), key));
    // Only the bare form, or each prefix that a key may have would be one more origin for its site.
    Some((labels, key.parse().ok().filter(|_| key.len() == 52)?))
}
