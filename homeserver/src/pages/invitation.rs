//! What a link that makes members is, and how to redeem it.

use axum::response::Response;
use keystead_protocol::{PublicKey, api::Role};
use maud::{Markup, html};

use super::{Link, frame, name, visible};
use crate::http::App;

pub(super) fn page(app: &App, owner: &PublicKey, link: &Link<'_>) -> Response {
    let content = html! {
        h1 { "You are invited to the folder “" bdi { (visible(name(&link.share.path))) } "”" }
        p.quiet { "It belongs to the account " (owner) "." }
        (how_to_join(app, link))
    };
    frame::page("An invitation to a shared folder", &content)
}

pub(super) fn how_to_join(app: &App, link: &Link<'_>) -> Markup {
    let may = if link.share.role == Role::Writer { "read, add, change and delete" } else { "read" };
    html! {
        p {
            "Members can " (may) " the files in this folder. To become one you need a Keystead account, on any "
            "homeserver. The invitation lasts until " (frame::date(link.share.expires_at)) "."
        }
        @if let Some(authenticator) = app.config.authenticator_link([("link", link.url.as_str())]) {
            a.button href=(authenticator) { "Join in the authenticator" }
            p { "If you use another authenticator, paste this page's address into it. In a terminal, run:" }
        } @else {
            p { "Paste this page's address into your authenticator. In a terminal, run:" }
        }
        pre { "keystead share join '" (link.url) "'" }
    }
}
