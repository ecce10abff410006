use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use axum::http::StatusCode;

#[derive(Debug, Default)]
pub(crate) struct Counter(AtomicU64);

impl Counter {
    /// Adds one, and returns the count before.
    pub(crate) fn next(&self) -> u64 {
        self.0.fetch_add(1, Relaxed)
    }

    fn get(&self) -> u64 {
        self.0.load(Relaxed)
    }
}

#[derive(Debug, Default)]
pub(crate) struct Metrics {
    pub(crate) requests: Counter,
    pub(crate) refused: Counter,
    pub(crate) timed_out: Counter,
    rate_limited: Counter,
    by_class: [Counter; 5],
}

impl Metrics {
    pub(crate) fn count_response(&self, status: StatusCode) {
        self.by_class[usize::from(status.as_u16() / 100).clamp(1, 5) - 1].next();
        if status == StatusCode::TOO_MANY_REQUESTS {
            self.rate_limited.next();
        }
    }

    /// Prometheus text format 0.0.4.
    pub(crate) fn render(&self, connections: usize, certificate_days_left: Option<f64>) -> String {
        let head = |name: &str, kind: &str, help: &str| {
            format!("# HELP keystead_http_{name} {help}\n# TYPE keystead_http_{name} {kind}\n")
        };
        let mut text = head(
            "connections",
            "gauge",
            "Open client connections. Each further HTTP/2 stream counts as one.",
        );
        text += &format!("keystead_http_connections {connections}\n");
        for (name, help, counter) in [
            ("connections_refused_total", "Connections closed at once, over a limit.", &self.refused),
            ("connections_timed_out_total", "Connections closed as idle or slow.", &self.timed_out),
            ("requests_total", "Requests received.", &self.requests),
            ("rate_limited_total", "Requests refused with 429.", &self.rate_limited),
        ] {
            text += &head(name, "counter", help);
            text += &format!("keystead_http_{name} {}\n", counter.get());
        }
        text += &head("responses_total", "counter", "Responses by status class.");
        for (class, counter) in (1..).zip(&self.by_class) {
            text += &format!("keystead_http_responses_total{{class=\"{class}xx\"}} {}\n", counter.get());
        }
        if let Some(days) = certificate_days_left {
            text += &head("certificate_days_left", "gauge", "Days until the TLS certificate expires.");
            text += &format!("keystead_http_certificate_days_left {days:.5}\n");
        }
        text
    }
}
