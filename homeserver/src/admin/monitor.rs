//! Health and metrics. They name nobody, and need no secret.

use std::sync::Arc;

use axum::{Router, extract::State, http::StatusCode, routing::get};
use keystead_edge::{Edge, Problem};
use keystead_relay::Relay;
use keystead_rules::{invites, operator};

use super::background::in_background;
use crate::http::{App, Reply, extract::uncached};

#[derive(Clone)]
struct Monitor {
    app: Arc<App>,
    edge: Edge,
    relay: Relay,
}

pub(super) fn router(app: &Arc<App>, edge: &Edge, relay: &Relay) -> Router {
    Router::new()
        .route("/", get("Homeserver - Admin Endpoint"))
        .route("/health", get(health))
        .route("/metrics", get(metrics))
        .with_state(Monitor { app: app.clone(), edge: edge.clone(), relay: relay.clone() })
}

impl Monitor {
    /// Tries a read and a write, so that a full disk shows before a user meets it.
    async fn failing_part(&self) -> Option<&'static str> {
        let store = &self.app.store;
        if !store.raw().is_healthy()
            || store.read(invites::was_welcomed).is_err()
            || store.raw().probe_blobs().await.is_err()
        {
            return Some("the store");
        }
        (!self.relay.is_healthy()).then_some("the relay's store")
    }
}

async fn health(State(monitor): State<Monitor>) -> Reply {
    match monitor.failing_part().await {
        None => Ok(uncached("text/plain", monitor.edge.health("ok\n")?)),
        Some(part) => {
            Err(Problem::new(StatusCode::SERVICE_UNAVAILABLE, "unavailable", format!("{part} is failing"))
                .into())
        }
    }
}

async fn metrics(State(monitor): State<Monitor>) -> Reply {
    let Monitor { app, edge, relay } = &monitor;
    let mut gauges = vec![
        ("healthy", "1 while every store takes writes.", monitor.failing_part().await.is_none().into()),
        ("event_streams", "Open event streams.", app.streams.open() as u64),
        ("uploads", "Large uploads under way.", app.uploads.open() as u64),
    ];
    // A store that cannot be read is when the other figures matter most.
    if let Ok(usage) = in_background(app, |store| store.read(operator::usage)).await {
        gauges.extend([
            ("users", "Accounts.", usage.users),
            ("disabled_users", "Accounts that are disabled.", usage.disabled_users),
            ("files", "Files in all accounts.", usage.files),
            ("used_bytes", "Bytes that count against quotas.", usage.used_bytes),
            ("grants", "Grants in all accounts.", usage.grants),
            ("usable_invites", "Invites that can still be used.", usage.usable_invites),
        ]);
    }
    let mut text = edge.metrics() + &relay.metrics();
    for (name, help, value) in gauges {
        text += &format!(
            "# HELP keystead_{name} {help}\n# TYPE keystead_{name} gauge\nkeystead_{name} {value}\n"
        );
    }
    Ok(uncached("text/plain; version=0.0.4", text))
}
