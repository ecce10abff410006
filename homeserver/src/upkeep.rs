//! Work in the background: sweeping, finishing deletions, and retrying a store that failed.

use std::{sync::Arc, time::Duration};

use keystead_protocol::PublicKey;
use tokio::time::{Instant, sleep};

use crate::{
    app::App,
    error::Result,
    rules::{accounts, files, leading_key, sweep},
    store::{Span, Store, StoreError, records::Purge},
};

const RETRY_EVERY: Duration = Duration::from_secs(1);

pub(crate) async fn run(app: Arc<App>) {
    let work = async {
        let mut next_sweep = Instant::now();
        loop {
            if !app.store.is_healthy() && app.store.probe().await.is_ok() {
                tracing::info!("the store takes writes again");
            }
            // Also while it fails: on a full disk, a sweep is what makes room.
            if Instant::now() >= next_sweep {
                if let Err(fault) = sweep(&app).await {
                    tracing::error!(%fault, "the sweep failed");
                }
                next_sweep = Instant::now() + app.config.sweep_interval;
            }
            sleep(RETRY_EVERY.min(app.config.sweep_interval)).await;
        }
    };
    app.shutdown.run_until_cancelled(work).await;
    if let Err(fault) = save_last_active(&app.store).await {
        tracing::warn!(%fault, "could not save when apps were last active");
    }
}

pub(crate) async fn sweep(app: &Arc<App>) -> Result<()> {
    // Orphans go even if the rows cannot, as removing them needs no commit.
    let rows = sweep_rows(&app.store).await;
    let app = app.clone();
    let orphans =
        move || app.store.blobs().remove_orphans(|id| app.store.read(|tx| files::is_orphan(tx, id)));
    rows.and(tokio::task::spawn_blocking(orphans).await.map_err(StoreError::new)?)
}

async fn sweep_rows(store: &Store) -> Result<()> {
    save_last_active(store).await?;
    for table in sweep::TABLES {
        let mut after: Option<Vec<u8>> = None;
        loop {
            let expired = store.read(|tx| sweep::find(tx, table, &mut after))?;
            if !expired.is_empty() {
                store.write(move |tx| sweep::remove(tx, table, expired)).await?;
            }
            if after.is_none() {
                break;
            }
            tokio::task::yield_now().await;
        }
    }
    for (user, Purge) in store.read(|tx| tx.rows(&Span::prefix(&[]), 100))? {
        purge(store, leading_key(&user)?).await?;
    }
    Ok(())
}

async fn save_last_active(store: &Store) -> Result<()> {
    if store.read(|tx| Ok(tx.last_active().is_empty()))? {
        Ok(())
    } else {
        store.write(sweep::save_last_active).await
    }
}

/// Removes all that a deleted account held. If it is cut short, the next sweep goes on.
pub(crate) async fn purge(store: &Store, user: PublicKey) -> Result<()> {
    while !store.write(move |tx| accounts::purge(tx, &user)).await? {}
    Ok(())
}
