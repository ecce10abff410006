//! The one map from errors to HTTP.

use axum::{
    http::{HeaderValue, StatusCode, header},
    response::{IntoResponse, Response},
};
use keystead_edge::Problem;
use keystead_protocol::{ParseError, VerifyError};
use keystead_rules::Error;
use keystead_store::StoreError;

pub(crate) type Reply<T = Response> = Result<T, Refusal>;

/// A [`Problem`] that `?` can make of any of the homeserver's errors.
#[derive(Debug)]
pub(crate) struct Refusal(pub(crate) Problem);

impl IntoResponse for Refusal {
    fn into_response(self) -> Response {
        self.0.into_response()
    }
}

impl From<Problem> for Refusal {
    fn from(problem: Problem) -> Self {
        Self(problem)
    }
}

macro_rules! refusals {
    ($($error:ty),*) => {
        $(impl From<$error> for Refusal {
            fn from(error: $error) -> Self {
                Self(problem(error.into()))
            }
        })*
    };
}

refusals!(Error, ParseError, VerifyError, StoreError);

pub(crate) fn method_not_allowed() -> Problem {
    Problem::new(StatusCode::METHOD_NOT_ALLOWED, "method_not_allowed", "this route does not take that method")
}

/// A refusal under the status that Pubky's or WebDAV's clients expect of it, where that is not the native one.
pub(crate) fn restate(status: StatusCode, error: Error) -> Refusal {
    Problem::new(status, status_and_code(&error).1, error.to_string()).into()
}

pub(crate) fn problem(error: Error) -> Problem {
    let (status, code) = status_and_code(&error);
    if let Error::Store(cause) = error {
        return Problem::new(status, code, "the server's storage is failing; try again shortly")
            .caused_by(cause)
            .retry_after(1);
    }
    let mut problem = Problem::new(status, code, error.to_string());
    if status == StatusCode::UNAUTHORIZED {
        problem = problem.with_header(header::WWW_AUTHENTICATE, HeaderValue::from_static("Bearer"));
    }
    match error {
        Error::Verify(VerifyError::ClockSkew { now, .. }) => problem.with("server_time", now),
        Error::MissingCapability { needed } => problem.with("needed", needed),
        Error::InviteInvalid | Error::InviteUsed | Error::InviteOnlyReads => {
            problem.with("used", matches!(error, Error::InviteUsed))
        }
        Error::AccountMoved(url) => problem.with("moved_to", url),
        Error::TooLarge { limit } => problem.with("limit", limit),
        Error::TooManyOpen(_) | Error::Busy(_) => problem.retry_after(1),
        _ => problem,
    }
}

fn status_and_code(error: &Error) -> (StatusCode, &'static str) {
    use StatusCode as Status;
    match error {
        Error::Malformed(_) => (Status::BAD_REQUEST, "malformed"),
        Error::Verify(fault @ (VerifyError::Malformed(_) | VerifyError::UnknownVersion { .. })) => {
            (Status::BAD_REQUEST, fault.code())
        }
        Error::TooManyFiles => (Status::BAD_REQUEST, "too_many_files"),
        Error::Verify(fault) => (Status::UNAUTHORIZED, fault.code()),
        Error::Unauthenticated => (Status::UNAUTHORIZED, "unauthenticated"),
        Error::InvalidSession => (Status::UNAUTHORIZED, "invalid_session"),
        Error::GrantRevoked => (Status::UNAUTHORIZED, "grant_revoked"),
        Error::DeviceRevoked => (Status::UNAUTHORIZED, "device_revoked"),
        Error::Replayed => (Status::UNAUTHORIZED, "replayed"),
        Error::MissingCapability { .. } => (Status::FORBIDDEN, "missing_capability"),
        Error::WrongAccount => (Status::FORBIDDEN, "wrong_account"),
        Error::OutsideStorage | Error::OutsideWritablePaths => (Status::FORBIDDEN, "outside_storage"),
        Error::NotManager => (Status::FORBIDDEN, "not_manager"),
        Error::RootOnly(_) => (Status::FORBIDDEN, "root_only"),
        Error::BeyondMaker(_) => (Status::FORBIDDEN, "beyond_maker"),
        Error::NotApproved(_) => (Status::FORBIDDEN, "not_approved"),
        Error::NotMember => (Status::FORBIDDEN, "not_member"),
        Error::OnlyReader => (Status::FORBIDDEN, "only_reader"),
        Error::AccountMoved(_) => (Status::FORBIDDEN, "account_moved"),
        Error::AccountDisabled => (Status::FORBIDDEN, "account_disabled"),
        Error::V0Refused => (Status::FORBIDDEN, "v0_refused"),
        Error::SignupClosed => (Status::FORBIDDEN, "signup_closed"),
        Error::InviteRequired => (Status::FORBIDDEN, "invite_required"),
        Error::InviteInvalid | Error::InviteUsed | Error::InviteOnlyReads => {
            (Status::FORBIDDEN, "invite_invalid")
        }
        Error::NotFound(_) => (Status::NOT_FOUND, "not_found"),
        Error::UnknownAccount => (Status::NOT_FOUND, "unknown_account"),
        Error::AccountExists => (Status::CONFLICT, "account_exists"),
        Error::PathConflict(_) => (Status::CONFLICT, "path_conflict"),
        Error::DestinationExists(_) => (Status::CONFLICT, "destination_exists"),
        Error::Exists(_) => (Status::METHOD_NOT_ALLOWED, "already_exists"),
        Error::NoParent(_) => (Status::CONFLICT, "no_parent"),
        Error::LimitReached(_) => (Status::CONFLICT, "limit_reached"),
        Error::CursorExpired => (Status::GONE, "cursor_expired"),
        Error::PreconditionFailed => (Status::PRECONDITION_FAILED, "precondition_failed"),
        Error::TooLarge { .. } => (Status::PAYLOAD_TOO_LARGE, "too_large"),
        Error::Locked => (Status::LOCKED, "locked"),
        Error::TooManyOpen(_) => (Status::TOO_MANY_REQUESTS, "rate_limited"),
        Error::Busy(_) | Error::Store(_) => (Status::SERVICE_UNAVAILABLE, "unavailable"),
        Error::QuotaExceeded { .. } => (Status::INSUFFICIENT_STORAGE, "quota_exceeded"),
    }
}
