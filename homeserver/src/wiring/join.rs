//! Starting a node: its database, key and blobs must be those of the other nodes.

use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use data_encoding::HEXLOWER;
use keystead_edge::SecretUrl;
use keystead_protocol::{SecretKey, random};
use keystead_store::{
    Parts, SharedPlace,
    files::{create_private_folder, load_or_create_key, write_key},
    postgres::{self, Database, Identity, Setup},
};

use super::Intent;
use crate::config::ClusterSettings;

pub(super) async fn join(
    settings: &ClusterSettings,
    intent: Intent<'_>,
    database_url: &SecretUrl,
    blob_url: &SecretUrl,
    key_file: &Path,
) -> Result<(Parts, SecretKey)> {
    let (connections, timeout) = (settings.database_connections, settings.store_timeout);
    let place = SharedPlace::parse(blob_url.expose(), timeout * 2).context("cannot use --blob-url")?;
    let database =
        Database::new(database_url.expose(), connections, timeout).context("cannot use --database-url")?;
    // Nodes that start together take turns from here until `finish`.
    let setup = Setup::begin(&database, matches!(intent, Intent::Serve))
        .await
        .context("cannot use --database-url")?;
    let known = setup.identity().await?;
    let key = read_key(key_file, known.is_none(), intent)?;
    let shown = key_file.display();
    let (is_new, ours) = (known.is_none(), key.public_key().to_string());
    let identity =
        known.unwrap_or_else(|| Identity { key: ours.clone(), deployment: HEXLOWER.encode(&random::<8>()) });
    ensure!(
        identity.key == ours,
        "this database belongs to the server {}, but {shown} holds the key of {ours}; copy the key file of \
         another node",
        identity.key
    );
    let blobs = place.enter(&identity.deployment, is_new).await.context("cannot use --blob-url")?;
    let Some(blobs) = blobs else {
        bail!(
            "cannot use --blob-url: it lacks {}/FORMAT, so this database's files are elsewhere; give every node \
             the same --blob-url",
            identity.deployment
        );
    };
    setup.finish(is_new.then_some(&identity)).await?;
    Ok((postgres::start(database, blobs), key))
}

fn read_key(path: &Path, is_new: bool, intent: Intent<'_>) -> Result<SecretKey> {
    let shown = path.display();
    if is_new && matches!(intent, Intent::RefuseIfNew) {
        bail!("no Keystead server has used the database that --database-url names");
    }
    if !path.try_exists().with_context(|| format!("cannot read the key {shown}"))? {
        ensure!(
            is_new,
            "this database already has a key, but {shown} does not exist; copy the key file of another node"
        );
        if let Some(folder) = path.parent().filter(|folder| !folder.as_os_str().is_empty()) {
            create_private_folder(folder).with_context(|| format!("cannot write the key {shown}"))?;
        }
        if let Intent::Restore(key) = intent {
            write_key(path, key)?;
        }
    }
    let key = load_or_create_key(path)?;
    if let Intent::Restore(restored) = intent {
        ensure!(
            restored.public_key() == key.public_key(),
            "{shown} holds another key than the backup, and a restore overwrites nothing; name a new --key-file"
        );
    }
    Ok(key)
}
