//! The pages. `html!` escapes whatever it is given, so other people's text stays text.

use axum::{
    extract::{Request, State},
    http::{StatusCode, header},
    middleware::Next,
    response::{Html, IntoResponse, Response},
};
use keystead_edge::{Problem, read_body};
use keystead_sdk::{
    protocol::{random, text},
    service::Person,
};
use maud::{DOCTYPE, Markup, PreEscaped, html};
use serde_json::Value;
use url::Url;

use crate::state::{Gate, Shared};

/// Far more than any refusal of ours.
const MAX_PROBLEM_BYTES: usize = 16 << 10;

/// Why the sign-in page is shown.
#[derive(Default)]
pub(crate) struct Purpose<'a> {
    /// The app that asked, if it is not the site itself.
    pub(crate) app: Option<&'a str>,
    /// Where to go once signed in. Otherwise the page loads again.
    pub(crate) next: Option<&'a str>,
    /// Whether the person must sign in anew, whatever session they have.
    pub(crate) fresh: bool,
    pub(crate) notice: Option<&'a str>,
}

#[derive(Default)]
struct Page<'a> {
    /// Such as "Sign in to".
    verb: &'a str,
    /// What the verb applies to, if not the site.
    app: Option<&'a str>,
    body: Markup,
    script: Option<&'a str>,
    /// Whether a form leads to an app. Browsers hold each redirect after it to the policy too.
    leaves: bool,
}

pub(crate) async fn sign_in(gate: &Gate, purpose: &Purpose<'_>) -> Response {
    // Without the clients file, keys still work.
    let providers = gate.lists.clients().await.map(|all| all.providers.clone()).unwrap_or_default();
    let authenticator = gate.settings.authenticator_url.as_ref().map(|url| url.as_str());
    let body = html! {
        @if let Some(notice) = purpose.notice { p role="alert" { (notice) } }
        div #wish hidden data-next=[purpose.next] data-fresh[purpose.fresh] data-authenticator=[authenticator] {}
        (PreEscaped(include_str!("pages/sign-in.html")))
        @if gate.settings.solana || !providers.is_empty() {
            section #others {
                @for provider in providers {
                    button type="button" data-provider=(provider.id) { "Continue with " (provider.name) }
                }
                @if gate.settings.solana { div #wallets { button type="button" { "Continue with a Solana wallet" } } }
                p #refusal role="alert" {}
                code #line hidden {}
            }
        }
    };
    let script = include_str!("pages/sign-in.js");
    Page { verb: "Sign in to", app: purpose.app, body, script: Some(script), leaves: false }.render(gate)
}

/// Asks first. `action` is where the answer goes, if an app is waiting for it.
pub(crate) fn sign_out(gate: &Gate, action: Option<&str>, slip: Option<&Problem>) -> Response {
    let body = html! {
        @if let Some(slip) = slip { p role="alert" { (slip) } }
        p { "This ends the session in this browser only." }
        form method="post" action=(action.unwrap_or("/_keystead/sign-out")) {
            button.primary { "Sign out" }
            a.button href="/" { "Stay signed in" }
        }
    };
    Page { verb: "Sign out of", body, leaves: action.is_some(), ..Page::default() }.render(gate)
}

pub(crate) fn account(gate: &Gate, person: &Person, remark: &str) -> Response {
    let body = html! {
        p { "You are " b { (person.name.as_ref().unwrap_or(&person.username)) } ". " (remark) }
        form method="post" action="/_keystead/sign-out" { button { "Sign out" } }
    };
    Page { verb: "Signed in to", body, ..Page::default() }.render(gate)
}

/// The end of a sign-in elsewhere that did not get the person in. `line` is for them to copy.
pub(crate) fn try_again(
    gate: &Gate,
    status: StatusCode,
    detail: &str,
    line: Option<&str>,
    next: &Url,
) -> Response {
    let body = html! {
        p role="alert" { (detail) }
        section {
            @if let Some(line) = line { code { (line) } }
            a.button.primary href=(next) { "Try again" }
        }
    };
    (status, Page { verb: "Not signed in to", body, ..Page::default() }.render(gate)).into_response()
}

/// Takes `fields` to an app in a POST.
pub(crate) fn form_post(gate: &Gate, app: &str, address: &Url, fields: &[(&str, &str)]) -> Response {
    let body = html! {
        form method="post" action=(address) {
            @for (name, value) in fields { input type="hidden" name=(name) value=(value); }
            button.primary { "Continue" }
        }
    };
    let script = Some("document.forms[0].submit();");
    Page { verb: "Going on to", app: Some(app), body, script, leaves: true }.render(gate)
}

/// Gives a visiting browser any refusal as a sentence. Scripts get the problem document.
pub(crate) async fn readable_refusals(State(gate): Shared, request: Request, next: Next) -> Response {
    let is_visit =
        request.headers().get(header::ACCEPT).is_some_and(|types| types.as_bytes().starts_with(b"text/html"));
    let response = next.run(request).await;
    if !is_visit
        || response.headers().get(header::CONTENT_TYPE).is_none_or(|kind| kind != "application/problem+json")
    {
        return response;
    }
    let (mut head, problem) = response.into_parts();
    let problem = read_body(problem, MAX_PROBLEM_BYTES).await.unwrap_or_default();
    let problem: Value = serde_json::from_slice(&problem).unwrap_or_default();
    let body = html! { p role="alert" { (problem["detail"].as_str().unwrap_or_default()) } };
    let (page, body) =
        Page { verb: "That did not work at", body, ..Page::default() }.render(&gate).into_parts();
    head.headers.remove(header::CONTENT_LENGTH);
    head.headers.extend(page.headers);
    Response::from_parts(head, body)
}

impl Page<'_> {
    /// A nonce rather than `'self'`, which would take in every script of the app behind the gate.
    fn render(self, gate: &Gate) -> Response {
        let nonce = text::to_base64url(&random::<18>());
        let forms = if self.leaves { "" } else { "form-action 'self'; " };
        let policy = format!(
            "default-src 'none'; script-src 'nonce-{nonce}'; style-src 'nonce-{nonce}'; img-src data:; \
             connect-src 'self'; base-uri 'none'; {forms}frame-ancestors 'none'; require-trusted-types-for 'script'"
        );
        let site = gate.settings.site.domain().as_str();
        let name = self.app.unwrap_or(site);
        let page = html! {
            (DOCTYPE)
            html lang="en" {
                meta charset="utf-8";
                meta name="viewport" content="width=device-width, initial-scale=1";
                meta name="robots" content="noindex";
                link rel="icon" href="data:,";
                title { (self.verb) " " (name) }
                style nonce=(nonce) { (PreEscaped(include_str!("pages/style.css"))) }
                main {
                    h1 {
                        small { (self.verb) } " " (name)
                        // The authenticator names the site, not the app.
                        @if self.app.is_some() { " " small { "through " (site) } }
                    }
                    (self.body)
                }
                footer { "Protected by Keystead. This page never asks for your passphrase or recovery phrase." }
                @if let Some(script) = self.script { script type="module" nonce=(nonce) { (PreEscaped(script)) } }
            }
        };
        // A page's own address may hold a code. With `no-referrer`, a form would state no origin.
        let headers =
            [(header::CONTENT_SECURITY_POLICY, policy.as_str()), (header::REFERRER_POLICY, "strict-origin")];
        (headers, Html(page.into_string())).into_response()
    }
}
