//! The one map from errors to HTTP.

use axum::http::{HeaderValue, StatusCode, header};
use keystead_edge::Problem;
use keystead_protocol::VerifyError;

use crate::error::Error;

impl Error {
    fn status_and_code(&self) -> (StatusCode, &'static str) {
        use StatusCode as Status;
        match self {
            Self::Malformed(_)
            | Self::Verify(VerifyError::Malformed(_) | VerifyError::UnknownVersion { .. }) => {
                (Status::BAD_REQUEST, "malformed")
            }
            Self::TooManyFiles => (Status::BAD_REQUEST, "too_many_files"),
            Self::Verify(fault) => (Status::UNAUTHORIZED, fault.code()),
            Self::Unauthenticated => (Status::UNAUTHORIZED, "unauthenticated"),
            Self::InvalidSession => (Status::UNAUTHORIZED, "invalid_session"),
            Self::GrantRevoked => (Status::UNAUTHORIZED, "grant_revoked"),
            Self::DeviceRevoked => (Status::UNAUTHORIZED, "device_revoked"),
            Self::WrongUrl => (Status::UNAUTHORIZED, "wrong_audience"),
            Self::Replayed => (Status::UNAUTHORIZED, "replayed"),
            Self::MissingCapability { .. } => (Status::FORBIDDEN, "missing_capability"),
            Self::WrongAccount => (Status::FORBIDDEN, "wrong_account"),
            Self::OutsideStorage | Self::OutsideWritablePaths => (Status::FORBIDDEN, "outside_storage"),
            Self::NotManager => (Status::FORBIDDEN, "not_manager"),
            Self::RootOnly(_) => (Status::FORBIDDEN, "root_only"),
            Self::BeyondMaker(_) => (Status::FORBIDDEN, "beyond_maker"),
            Self::NotApproved(_) => (Status::FORBIDDEN, "not_approved"),
            Self::NotMember => (Status::FORBIDDEN, "not_member"),
            Self::AccountDisabled => (Status::FORBIDDEN, "account_disabled"),
            Self::V0Refused => (Status::FORBIDDEN, "v0_refused"),
            Self::SignupClosed => (Status::FORBIDDEN, "signup_closed"),
            Self::InviteRequired => (Status::FORBIDDEN, "invite_required"),
            Self::InviteInvalid => (Status::FORBIDDEN, "invite_invalid"),
            Self::NotFound(_) => (Status::NOT_FOUND, "not_found"),
            Self::UnknownAccount => (Status::NOT_FOUND, "unknown_account"),
            Self::MethodNotAllowed => (Status::METHOD_NOT_ALLOWED, "method_not_allowed"),
            Self::AccountExists => (Status::CONFLICT, "account_exists"),
            Self::PathConflict(_) => (Status::CONFLICT, "path_conflict"),
            Self::DestinationExists(_) => (Status::CONFLICT, "destination_exists"),
            Self::LimitReached(_) => (Status::CONFLICT, "limit_reached"),
            Self::CursorExpired => (Status::GONE, "cursor_expired"),
            Self::PreconditionFailed => (Status::PRECONDITION_FAILED, "precondition_failed"),
            Self::TooLarge { .. } => (Status::PAYLOAD_TOO_LARGE, "too_large"),
            Self::RangeNotSatisfiable { .. } => (Status::RANGE_NOT_SATISFIABLE, "range_not_satisfiable"),
            Self::Locked => (Status::LOCKED, "locked"),
            Self::TooManyOpen(_) => (Status::TOO_MANY_REQUESTS, "rate_limited"),
            Self::Busy(_) | Self::Store(_) => (Status::SERVICE_UNAVAILABLE, "unavailable"),
            Self::QuotaExceeded { .. } => (Status::INSUFFICIENT_STORAGE, "quota_exceeded"),
        }
    }
}

impl From<Error> for Problem {
    fn from(error: Error) -> Self {
        let (status, code) = error.status_and_code();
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
            Error::TooLarge { limit } => problem.with("limit", limit),
            Error::RangeNotSatisfiable { size } => problem
                .with_header(header::CONTENT_RANGE, super::extract::header_value(format!("bytes */{size}"))),
            Error::TooManyOpen(_) | Error::Busy(_) => problem.retry_after(1),
            _ => problem,
        }
    }
}
