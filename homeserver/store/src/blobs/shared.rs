//! Finding the place where all nodes of a cluster keep their bodies.

use std::{path::PathBuf, time::Duration};

use anyhow::{Context, Result, anyhow, bail, ensure};
use url::Url;

use super::{
    bucket::Bucket,
    folder::{Folder, unless_gone},
    staging::Blobs,
};
use crate::files::{create_private_folder, write_atomically};

/// Lies among the blobs, and shows that they are this database's.
const MARKER: &str = "FORMAT";
const FORMAT: &[u8] = b"keystead-blobs 1\n";

/// A bucket, or a folder that every node has mounted.
pub struct SharedPlace(Kind);

enum Kind {
    Folder(PathBuf),
    Bucket(Bucket),
}

impl SharedPlace {
    /// Reads its URL, which no error quotes. A bucket that is silent for `timeout` counts as down.
    pub fn parse(url: &str, timeout: Duration) -> Result<Self> {
        match Url::parse(url) {
            Ok(url) if url.scheme() == "s3" => Bucket::new(&url, timeout).map(Kind::Bucket),
            Ok(url) if url.scheme() == "file" => url.to_file_path().map(Kind::Folder).map_err(|()| {
                anyhow!("a file URL has three slashes and an absolute path: file:///srv/blobs")
            }),
            _ => bail!("expected s3://bucket/prefix or file:///folder"),
        }
        .map(Self)
    }

    /// Each database has a folder of its own there, so that its sweep never sees another's blobs. Returns
    /// `None` if that of `deployment` is not there.
    pub async fn enter(self, deployment: &str, is_new: bool) -> Result<Option<Blobs>> {
        let (marker, blobs) = match self.0 {
            Kind::Folder(root) => {
                let folder = root.join(deployment);
                let (marker, failed) = (folder.join(MARKER), || format!("cannot open {}", folder.display()));
                if is_new {
                    create_private_folder(&folder).with_context(failed)?;
                    write_atomically(&marker, FORMAT).with_context(failed)?;
                }
                (unless_gone(std::fs::read(&marker)).with_context(failed)?, Blobs::shared(Folder(folder)))
            }
            Kind::Bucket(bucket) => {
                let bucket = bucket.within(deployment);
                if is_new {
                    bucket.write_note(MARKER, FORMAT).await?;
                }
                (bucket.read_note(MARKER).await?, Blobs::shared(bucket))
            }
        };
        let Some(marker) = marker else { return Ok(None) };
        ensure!(marker == FORMAT, "{deployment}/{MARKER} is damaged, or from a newer Keystead");
        Ok(Some(blobs))
    }
}
