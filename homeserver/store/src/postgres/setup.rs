//! Migrations, and whose database this is. One transaction, one node at a time.

use std::{sync::Arc, time::Duration};

use anyhow::{Result, ensure};
use tokio::time::timeout;

use super::database::{Database, Lease};
use crate::tables::StoreError;

/// Never edited once released. A change to the tables, or to a stored record, is a new last entry.
const MIGRATIONS: [&str; 2] = [include_str!("0001.sql"), include_str!("0002.sql")];

/// The lock's number spells "keystead". A node that stalls with it is thrown out before others give up.
const BEGIN: &str = "
    BEGIN ISOLATION LEVEL READ COMMITTED;
    SET LOCAL idle_in_transaction_session_timeout = '120s';
    SELECT pg_advisory_xact_lock(7738725071487066468)";

/// How long to wait for other nodes' turns, and for a migration.
const PATIENCE: Duration = Duration::from_secs(600);

/// Whose database it is.
pub struct Identity {
    /// The server's public key.
    pub key: String,
    /// A random name, which tells this database from another with the same key.
    pub deployment: String,
}

/// The turn to set up. Dropping it undoes everything.
pub struct Setup {
    database: Arc<Database>,
    lease: Lease,
}

impl Setup {
    /// Waits for the turn, and brings the tables up to date. That stops the nodes of an earlier release,
    /// so while any runs it takes `is_node`: a command must not.
    pub async fn begin(database: &Arc<Database>, is_node: bool) -> Result<Self> {
        let pools = database.clone();
        let lease = database.io.spawn(async move { pools.timed(pools.reader()).await }).await??;
        let version = timeout(PATIENCE, take_turn(&lease)).await??;
        ensure!(
            version <= MIGRATIONS.len(),
            "it has format {version}, from a newer Keystead; this one reads format {}. Upgrade Keystead",
            MIGRATIONS.len()
        );
        ensure!(
            is_node || version != 1 || !timeout(PATIENCE, is_used_by_format_1(&lease)).await??,
            "nodes of an earlier Keystead still use it, and this command would upgrade it under them; use that \
             release's command, or upgrade the nodes first"
        );
        timeout(PATIENCE, migrate(&lease, version)).await??;
        Ok(Self { database: database.clone(), lease })
    }

    /// `None` until the first node has finished its set-up.
    pub async fn identity(&self) -> Result<Option<Identity>, StoreError> {
        let read = async {
            match self.lease.query_opt("SELECT public_key, deployment FROM keystead_server", &[]).await? {
                Some(row) => Ok(Some(Identity { key: row.try_get(0)?, deployment: row.try_get(1)? })),
                None => Ok(None),
            }
        };
        self.database.timed(read).await
    }

    /// Commits, after recording the identity of a new database.
    pub async fn finish(self, new: Option<&Identity>) -> Result<(), StoreError> {
        let commit = async {
            if let Some(Identity { key, deployment }) = new {
                self.lease.execute("INSERT INTO keystead_server VALUES ($1, $2)", &[key, deployment]).await?;
            }
            Ok(self.lease.batch_execute("COMMIT").await?)
        };
        self.database.timed(commit).await?;
        self.lease.release();
        Ok(())
    }
}

/// Returns the database's format.
async fn take_turn(lease: &Lease) -> Result<usize, StoreError> {
    lease.batch_execute(BEGIN).await?;
    // Asked first, so that a role without the right to create can use a database that is up to date.
    if lease.query_one("SELECT to_regclass('keystead_migrations') IS NULL", &[]).await?.try_get(0)? {
        lease.batch_execute("CREATE TABLE keystead_migrations (version integer PRIMARY KEY)").await?;
    }
    let newest = lease.query_one("SELECT coalesce(max(version), 0) FROM keystead_migrations", &[]).await?;
    Ok(newest.try_get::<_, i32>(0)? as usize)
}

/// A node of format 1 reads `keystead_commits` four times a second, so it shows if that table is locked.
async fn is_used_by_format_1(lease: &Lease) -> Result<bool, StoreError> {
    let lock =
        "LOCK TABLE keystead_server IN EXCLUSIVE MODE; LOCK TABLE keystead_commits; SELECT pg_sleep(0.6)";
    let waiters =
        "SELECT count(*) > 0 FROM pg_locks WHERE NOT granted AND relation = 'keystead_commits'::regclass";
    lease.batch_execute(lock).await?;
    Ok(lease.query_one(waiters, &[]).await?.try_get(0)?)
}

async fn migrate(lease: &Lease, found: usize) -> Result<(), StoreError> {
    for (version, migration) in (1_i32..).zip(MIGRATIONS).skip(found) {
        lease.batch_execute(migration).await?;
        lease.execute("INSERT INTO keystead_migrations VALUES ($1)", &[&version]).await?;
    }
    Ok(())
}
