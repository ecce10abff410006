//! Which app is calling.

use std::sync::Arc;

use data_encoding::BASE64;
use keystead_sdk::SecretText;
use percent_encoding::percent_decode_str;

use crate::{
    lists::clients::{Client, Clients},
    params::Params,
};

/// The client whose secret is in the `Authorization` header or the form. A public client gives its id alone.
pub(crate) fn authenticate(
    all: &Clients,
    authorization: Option<&[u8]>,
    form: &Params,
) -> Result<Arc<Client>, &'static str> {
    let (named, secret) = (form.get("client_id"), form.get("client_secret"));
    let find = |id: &str, secret: &str| {
        // Hashes, so that the time taken does not tell the secret's length.
        let (given, client) = (SecretText::new(secret).digest(), all.client(id)?);
        let is_right = client.secret.as_ref().map_or(secret.is_empty(), |own| own.digest() == given);
        (is_right && named.is_none_or(|named| named == id)).then_some(client)
    };
    let client = match authorization {
        None => find(named.ok_or("The request names no client.")?, secret.unwrap_or_default()),
        Some(_) if secret.is_some() => return Err("Send the secret by Basic or in the body, not both."),
        Some(header) => {
            let pair =
                basic(header).ok_or("The Authorization header is not Basic with an id and a secret.")?;
            let (id, secret) = pair.split_once(':').unwrap_or((&pair, ""));
            // RFC 6749 section 2.3.1 has both form-encoded, which many clients leave out.
            find(&form_decoded(id), &form_decoded(secret)).or_else(|| find(id, secret))
        }
    };
    client.ok_or("The client is not listed, or its secret is wrong.")
}

/// What follows `scheme` in an `Authorization` header.
pub(crate) fn credential<'a>(header: &'a [u8], scheme: &str) -> Option<&'a str> {
    let (stated, rest) = str::from_utf8(header).ok()?.split_once(' ')?;
    stated.eq_ignore_ascii_case(scheme).then(|| rest.trim())
}

fn basic(header: &[u8]) -> Option<String> {
    String::from_utf8(BASE64.decode(credential(header, "basic")?.as_bytes()).ok()?).ok()
}

fn form_decoded(text: &str) -> String {
    percent_decode_str(&text.replace('+', " ")).decode_utf8_lossy().into_owned()
}
