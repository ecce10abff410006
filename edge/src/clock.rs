use std::sync::Arc;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use parking_lot::Mutex;

/// The time of day as a server sees it. Clones share one time.
#[derive(Clone, Debug)]
pub struct Clock(Option<Arc<Mutex<Duration>>>);

impl Clock {
    /// The operating system's clock.
    pub fn system() -> Self {
        Self(None)
    }

    /// A clock that stands still until it is advanced, for tests.
    pub fn manual(unix_secs: u64) -> Self {
        Self(Some(Arc::new(Mutex::new(Duration::from_secs(unix_secs)))))
    }

    /// Time since the Unix epoch.
    pub fn now(&self) -> Duration {
        match &self.0 {
            Some(manual) => *manual.lock(),
            None => SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default(),
        }
    }

    /// Moves a manual clock forward.
    ///
    /// # Panics
    ///
    /// On the system clock.
    pub fn advance(&self, by: Duration) {
        *self.0.as_ref().expect("only a manual clock can be advanced").lock() += by;
    }
}
