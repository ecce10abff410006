//! Starting a node: its database, key and blobs must be those of the other nodes.

use std::{
    path::{Path, PathBuf},
    time::Duration,
};

use anyhow::{Context, Result, anyhow, bail, ensure};
use data_encoding::HEXLOWER;
use keystead_edge::SecretUrl;
use keystead_protocol::{SecretKey, random};
use url::Url;

use super::{
    Bucket, Intent, Parts,
    postgres::{Database, Identity, Postgres, Setup},
};
use crate::{
    Config,
    store::{Blobs, create_private_folder, load_or_create_key, write_atomically, write_key},
};

/// Lies among the blobs, and shows that they are this database's.
const MARKER: &str = "FORMAT";
const FORMAT: &[u8] = b"keystead-blobs 1\n";

pub(super) async fn join(
    config: &Config,
    intent: Intent<'_>,
    database_url: &SecretUrl,
    blob_url: &SecretUrl,
    key_file: &Path,
) -> Result<Parts> {
    let settings = &config.cluster;
    let place = Place::parse(blob_url, settings.store_timeout * 2).context("cannot use --blob-url")?;
    let database = Database::new(database_url, settings).context("cannot use --database-url")?;
    // Nodes that start together take turns from here until `finish`.
    let setup = Setup::begin(&database).await.context("cannot use --database-url")?;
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
    setup.finish(is_new.then_some(&identity)).await?;
    Ok((key, Box::new(Postgres::start(database, usize::try_from(config.cache_size)?)), blobs))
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

enum Place {
    Folder(PathBuf),
    Bucket(Bucket),
}

impl Place {
    fn parse(url: &SecretUrl, timeout: Duration) -> Result<Self> {
        match Url::parse(url.expose()) {
            Ok(url) if url.scheme() == "s3" => Bucket::new(&url, timeout).map(Self::Bucket),
            Ok(url) if url.scheme() == "file" => url.to_file_path().map(Self::Folder).map_err(|()| {
                anyhow!("a file URL has three slashes and an absolute path: file:///srv/blobs")
            }),
            _ => bail!("expected s3://bucket/prefix or file:///folder"),
        }
    }

    /// Each database has a folder of its own there, so that its sweep never sees another's blobs.
    async fn enter(self, deployment: &str, is_new: bool) -> Result<Blobs> {
        let (marker, blobs) = match self {
            Self::Folder(root) => {
                let folder = root.join(deployment);
                let (marker, failed) = (folder.join(MARKER), || format!("cannot open {}", folder.display()));
                if is_new {
                    create_private_folder(&folder).with_context(failed)?;
                    write_atomically(&marker, FORMAT).with_context(failed)?;
                }
                let found = marker.try_exists().with_context(failed)?.then(|| std::fs::read(&marker));
                (found.transpose().with_context(failed)?, Blobs::in_shared_folder(folder))
            }
            Self::Bucket(bucket) => {
                let bucket = bucket.within(deployment);
                if is_new {
                    bucket.write_note(MARKER, FORMAT).await?;
                }
                (bucket.read_note(MARKER).await?, Blobs::in_bucket(bucket))
            }
        };
        match marker.as_deref() {
            Some(FORMAT) => Ok(blobs),
            Some(_) => bail!("{deployment}/{MARKER} is damaged, or from a newer Keystead"),
            None => bail!(
                "it lacks {deployment}/{MARKER}, so this database's files are elsewhere; give every node the \
                 same --blob-url"
            ),
        }
    }
}
