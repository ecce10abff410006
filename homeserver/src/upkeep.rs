//! Work in the background: sweeping, finishing deletions, and retrying a store that failed.

use std::{sync::Arc, time::Duration};

use futures_util::{StreamExt, stream};
use keystead_protocol::PublicKey;
use keystead_rules::{Result, Store, Tx, accounts, bodies, sweep};
use keystead_store::Claim;
use tokio::time::{Instant, sleep};

use crate::http::App;

const RETRY_EVERY: Duration = Duration::from_secs(1);

/// How many accounts the sweep writes to at once.
const ACCOUNTS_AT_ONCE: usize = 32;

pub(crate) async fn run(app: Arc<App>) {
    let work = async {
        let mut next_sweep = Instant::now();
        loop {
            if !app.store.raw().is_healthy() && app.store.raw().probe().await.is_ok() {
                tracing::info!("the store takes writes again");
            }
            // Also while it fails: on a full disk, a sweep is what makes room.
            if Instant::now() >= next_sweep {
                if let Err(fault) = sweep(&app.store).await {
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

pub(crate) async fn sweep(store: &Store) -> Result<()> {
    // Orphans go even if the rows cannot, as removing them needs no commit.
    let rows = sweep_rows(store).await;
    rows.and(store.raw().blobs().remove_orphans(|blobs| store.read(|tx| bodies::orphans(tx, blobs))).await)
}

async fn sweep_rows(store: &Store) -> Result<()> {
    save_last_active(store).await?;
    for table in sweep::TABLES {
        let mut after: Option<Vec<u8>> = None;
        loop {
            let expired = store.read(|tx| sweep::find(tx, table, &mut after))?;
            let removal = move |(owner, keys): (Option<PublicKey>, Vec<Vec<u8>>)| {
                (owner.map_or(Claim::SERVER, Claim::on), move |tx: &mut Tx<'_>| {
                    sweep::remove(tx, table, &keys)
                })
            };
            write_all(store, expired.into_iter().map(removal).collect()).await?;
            if after.is_none() {
                break;
            }
            tokio::task::yield_now().await;
        }
    }
    for user in store.read(sweep::unfinished_purges)? {
        purge(store, user).await?;
    }
    Ok(())
}

async fn save_last_active(store: &Store) -> Result<()> {
    let save = |(owner, notes): (PublicKey, Vec<_>)| {
        (Claim::on(owner), move |tx: &mut Tx<'_>| sweep::save_last_active(tx, &owner, &notes))
    };
    write_all(store, store.last_active().take().into_iter().map(save).collect()).await
}

/// Runs them all, and returns the first failure.
async fn write_all<F>(store: &Store, operations: Vec<(Claim, F)>) -> Result<()>
where
    F: Fn(&mut Tx<'_>) -> Result<()> + Send + 'static,
{
    let writes = stream::iter(operations).map(|(claim, operation)| store.write(claim, operation));
    writes.buffer_unordered(ACCOUNTS_AT_ONCE).fold(Ok(()), async |all, one| all.and(one)).await
}

/// Removes all that a deleted account held. If it is cut short, the next sweep goes on.
pub(crate) async fn purge(store: &Store, user: PublicKey) -> Result<()> {
    while !store.write(Claim::on(user), move |tx| accounts::purge(tx, &user)).await? {}
    Ok(())
}
