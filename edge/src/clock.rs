use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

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
            Some(manual) => *manual.lock().unwrap_or_else(PoisonError::into_inner),
            None => SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default(),
        }
    }

    /// Moves a manual clock forward.
    ///
    /// # Panics
    ///
    /// On the system clock.
    pub fn advance(&self, by: Duration) {
        let manual = self.0.as_ref().expect("only a manual clock can be advanced");
        *manual.lock().unwrap_or_else(PoisonError::into_inner) += by;
    }
}

// Programs may rely on this, and parking_lot's mutex would take it away.
const _: &dyn std::panic::RefUnwindSafe = &Clock(None);
