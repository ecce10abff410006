//! The page at `/`.

use axum::{
    http::{HeaderMap, header},
    response::Response,
};
use keystead_protocol::api::SignupPolicy;
use maud::html;

use super::{frame, own_url};
use crate::http::{State, conditions, extract::uncached};

pub(crate) async fn home(app: State, headers: HeaderMap) -> Response {
    if !conditions::text(&headers, &header::ACCEPT).is_some_and(|accept| accept.contains("text/html")) {
        // What monitors of a Pubky homeserver look for.
        return uncached("text/plain; charset=utf-8", "Pubky Homeserver");
    }
    let (url, policy) = (own_url(&app, &headers), app.config.signup);
    let needs_invite = policy == SignupPolicy::Invite;
    let content = html! {
        h1 { "This is a Keystead homeserver" }
        p {
            "It keeps people's files. You sign in to an app by approving its QR code with a key that only you "
            "hold, and the app gets just the folders that you allow. There is no password. Only your "
            "authenticator will ever ask for your recovery phrase."
        }
        h2 { "How to join" }
        @if needs_invite || policy == SignupPolicy::Open {
            p { @if needs_invite { "Ask the operator for an invite." } @else { "Anyone may open an account here." } }
            @if let Some(link) = app.signup_link(None) {
                a.button href=(link) { "Sign up in your browser" }
            }
            p { "In a terminal, run:" }
            pre { "keystead init\nkeystead signup " (url) @if needs_invite { " --invite CODE" } }
        } @else {
            p { "This server takes no new accounts." }
        }
        @if let Some(authenticator) = &app.config.authenticator_url {
            h2 { "Its authenticator" }
            p { "Approve apps and manage your account at " a href=(authenticator) { (authenticator) } "." }
        }
        h2 { "Its key" }
        p { "Your authenticator records this key when you sign up, and addresses every approval to it." }
        pre { (app.public_key) }
        h2 { "For app developers" }
        p { "Sign-ins can use this relay:" }
        pre { (url) "/inbox" }
        footer { "Keystead " (env!("CARGO_PKG_VERSION")) }
    };
    frame::page("Keystead homeserver", &content)
}
