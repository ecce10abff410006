//! Work on whole tables, away from the threads that serve users.

use std::sync::Arc;

use keystead_rules::{Result, Store};
use keystead_store::StoreError;
use tokio::task::spawn_blocking;

use crate::http::App;

pub(super) async fn in_background<T: Send + 'static>(
    app: &Arc<App>,
    work: impl FnOnce(&Store) -> Result<T> + Send + 'static,
) -> Result<T> {
    let app = app.clone();
    spawn_blocking(move || work(&app.store)).await.map_err(StoreError::new)?
}
