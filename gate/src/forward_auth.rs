//! The proxy's question about each request to the app.

use std::collections::BTreeMap;

use axum::{
    extract::State,
    http::{HeaderMap, HeaderValue, StatusCode, header},
    response::{AppendHeaders, IntoResponse, Response},
};
use keystead_edge::Problem;

use crate::{
    pages,
    sessions::Session,
    site,
    state::{Shared, not_found, now},
};

/// 204 with the headers for the app, 401 with the address of the sign-in page, or 403.
pub(crate) async fn auth(State(gate): Shared, headers: HeaderMap) -> Result<Response, Problem> {
    let key = gate.key.as_ref().ok_or_else(not_found)?;
    let wanted = headers.get("x-original-uri").map_or(&[][..], HeaderValue::as_bytes);
    let Some(Session { proof, person, .. }) = gate.session(&headers).await? else {
        let sign_in = gate.settings.site.sign_in_address(&String::from_utf8_lossy(wanted));
        return Ok((StatusCode::UNAUTHORIZED, [(header::LOCATION, sign_in.as_str())]).into_response());
    };
    if !gate.settings.require_group.iter().all(|rule| rule.admits(wanted, &person.groups)) {
        return Ok((
            StatusCode::FORBIDDEN,
            pages::account(&gate, &person, "This page is for other groups than yours."),
        )
            .into_response());
    }
    // Each header is sent even if empty: some proxies leave the client's own in place of a missing one.
    let mut signed =
        BTreeMap::from([("keystead-user", String::new()), ("keystead-signature", String::new())]);
    let now = now();
    signed.extend(proof.login.key().into_iter().flat_map(|user| key.sign(user, now)));
    signed.extend(key.sign_person(&person, now));
    let cookies = [("keystead-app-cookies", site::app_cookies(&headers))];
    Ok((StatusCode::NO_CONTENT, AppendHeaders(signed), cookies, ()).into_response())
}
