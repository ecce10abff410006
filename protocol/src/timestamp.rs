//! Points in time, and the window within which a signed one is believed.

use std::{
    fmt,
    time::{Duration, SystemTime, UNIX_EPOCH},
};

use serde::{Deserialize, Serialize};
use time::{OffsetDateTime, format_description::well_known::Rfc3339};

use crate::{ParseError, VerifyError};

/// How far a token's or proof's time may lie from the verifier's, in either direction.
pub const CLOCK_WINDOW: Duration = Duration::from_secs(180);

/// Whole seconds since 1970, up to the end of the year 9999. Displayed as RFC 3339.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(try_from = "u64")]
pub struct Timestamp(u64);

impl Timestamp {
    /// The latest time that can be written down.
    pub const MAX: Self = Self(253_402_300_799);

    /// `seconds` since 1970, capped at [`Self::MAX`].
    pub const fn from_secs(seconds: u64) -> Self {
        if seconds > Self::MAX.0 { Self::MAX } else { Self(seconds) }
    }

    /// Seconds since 1970.
    pub const fn as_secs(self) -> u64 {
        self.0
    }

    /// This time plus `span`, capped at [`Self::MAX`].
    pub const fn plus(self, span: Duration) -> Self {
        Self::from_secs(self.0.saturating_add(span.as_secs()))
    }

    /// The time from `earlier` to this one, or zero if it is not earlier.
    pub const fn since(self, earlier: Self) -> Duration {
        Duration::from_secs(self.0.saturating_sub(earlier.0))
    }

    pub(crate) fn check_fresh(self, what: &'static str, now: Self) -> Result<(), VerifyError> {
        if self.0.abs_diff(now.0) > CLOCK_WINDOW.as_secs() {
            return Err(VerifyError::ClockSkew { what, at: self, now });
        }
        Ok(())
    }

    pub(crate) fn check_unexpired(self, what: &'static str, now: Self) -> Result<(), VerifyError> {
        if now < self { Ok(()) } else { Err(VerifyError::Expired { what, at: self }) }
    }
}

impl TryFrom<u64> for Timestamp {
    type Error = ParseError;

    fn try_from(seconds: u64) -> Result<Self, ParseError> {
        if seconds > Self::MAX.0 {
            return Err(ParseError::new("time", "expected seconds since 1970, before the year 10000"));
        }
        Ok(Self(seconds))
    }
}

impl From<SystemTime> for Timestamp {
    fn from(time: SystemTime) -> Self {
        Self::from_secs(time.duration_since(UNIX_EPOCH).unwrap_or_default().as_secs())
    }
}

impl From<Timestamp> for SystemTime {
    fn from(time: Timestamp) -> Self {
        UNIX_EPOCH + Duration::from_secs(time.0)
    }
}

impl fmt::Display for Timestamp {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&OffsetDateTime::from(SystemTime::from(*self)).format(&Rfc3339).map_err(|_| fmt::Error)?)
    }
}
