//! A refusal as a sentence.

use axum::{
    http::StatusCode,
    response::{IntoResponse, Response},
};
use maud::html;

use super::frame;
use crate::http::problem::Refusal;

pub(super) fn page(Refusal(problem): Refusal, has_link: bool) -> Response {
    let detail = format!("The server says: {problem}.");
    let (title, sentence) = match (problem.status(), has_link) {
        (StatusCode::NOT_FOUND, _) => (
            "There is no such file",
            "It may have been moved or deleted. If this is a folder, its address must end in a slash.",
        ),
        (StatusCode::UNAUTHORIZED, true) => (
            "This link does not work",
            "It has expired, was revoked or used up, or was not copied whole. Ask whoever sent it for a new one.",
        ),
        (StatusCode::FORBIDDEN, true) => (
            "This link does not open that",
            "Use it exactly as it was sent to you, with any slash before the “?”.",
        ),
        (StatusCode::UNAUTHORIZED, false) if problem.code() == "invalid_session" => {
            ("This address has expired", "Go back to where you got it, and open the file again.")
        }
        (StatusCode::UNAUTHORIZED, false) => {
            ("This is private", "Its owner can send you a link that opens it.")
        }
        _ => ("This cannot be shown", detail.as_str()),
    };
    // The refusal keeps its status, its headers and its place in the log.
    let (mut head, _) = problem.into_response().into_parts();
    let (page, body) = frame::page(title, &html! { h1 { (title) } p { (sentence) } }).into_parts();
    head.headers.extend(page.headers);
    Response::from_parts(head, body)
}
