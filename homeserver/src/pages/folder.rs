//! One page of a folder.

use axum::response::Response;
use keystead_protocol::api::{Entry, Page, ShareKind};
use keystead_rules::access::Address;
use maud::{Markup, html};

use super::{Link, frame, invitation, name, visible};
use crate::http::{App, extract::Query};

pub(super) fn page(
    app: &App,
    folder: &Address,
    query: Query<'_>,
    link: Option<&Link<'_>>,
    page: &Page<Entry>,
) -> Response {
    // Relative, so that they also work where a proxy serves the homeserver below a path.
    let href = |relative: &str, parameters: &[(&str, Option<&str>)]| {
        let all = parameters.iter().copied().chain([("share", link.map(|link| link.secret))]);
        let given = all.filter_map(|(name, value)| Some((name, value?)));
        let query = form_urlencoded::Serializer::new(String::new()).extend_pairs(given).finish();
        format!("./{relative}{}{query}", if query.is_empty() { "" } else { "?" })
    };
    let (limit, reverse, url_path) = (query.text("limit"), query.text("reverse"), folder.path.to_url_path());
    let turn_to = |cursor: Option<&str>| {
        href("", &[("cursor", cursor), ("limit", limit.as_deref()), ("reverse", reverse.as_deref())])
    };
    let top = link.map_or("/pub/", |link| link.share.path.as_str());
    let (title, is_first) = (visible(name(&folder.path)), query.text("cursor").is_none());
    let content = html! {
        h1 { bdi { (title) } }
        p.quiet {
            @if folder.path.is_public() { "A public folder" } @else { "A shared folder" }
            " of the account " (folder.owner) "."
        }
        @if page.items.is_empty() {
            p { @if is_first { "There is nothing in this folder." } @else { "There is nothing more in this folder." } }
        } @else {
            table {
                thead { tr { th { "Name" } th { "Size" } th { "Changed" } } }
                tbody {
                    @for entry in &page.items {
                        (row(entry, &href(&entry.path.to_url_path()[url_path.len()..], &[])))
                    }
                }
            }
        }
        nav {
            @if folder.path.as_str().len() > top.len() { a href=(href("../", &[])) { "Up one folder" } }
            @if !is_first { a href=(turn_to(None)) { "First page" } }
            @if let Some(next) = &page.next { a rel="next" href=(turn_to(Some(next))) { "Next page" } }
        }
        @if let Some(link) = link.filter(|link| link.share.kind == ShareKind::Both) {
            h2 { "Become a member" }
            (invitation::how_to_join(app, link))
        }
    };
    frame::page(&title, &content)
}

fn row(entry: &Entry, href: &str) -> Markup {
    html! {
        tr {
            td { a href=(href) { bdi { (visible(name(&entry.path))) } @if entry.path.is_folder() { "/" } } }
            td { @if let Some(bytes) = entry.size { (keystead_edge::show_size(bytes)) } }
            td { @if let Some(time) = entry.mtime.or(entry.modified_at) { (frame::date(time)) } }
        }
    }
}
