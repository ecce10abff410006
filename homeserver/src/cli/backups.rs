//! `backup` and `restore`: the files at either end.

use std::{
    fs::{self, File},
    io::{self, IsTerminal, Seek, Write},
    path::Path,
};

use anyhow::{Context, Result, ensure};
use axum::{body::Body, http::Method};
use futures_util::StreamExt;
use keystead_rules::Store;
use keystead_store::{DataFolder, files::sync_parent};
use tokio::{runtime::Handle, task::block_in_place};
use tokio_util::io::{StreamReader, SyncIoBridge};

use super::{
    connection::Connection,
    listing::{self, print},
};
use crate::{
    admin::check,
    backup::{self, Reader, Summary},
    config::Config,
    wiring::{self, Intent},
};

const KEEP_SAFE: &str = "It holds the server's secret key and everyone's private files: keep it safe.";

/// The file gets its name only once it is on disk and has been read back.
pub(super) async fn take(server: &mut Connection, out: &Path) -> Result<String> {
    ensure!(out.symlink_metadata().is_err(), "{} exists, and a backup overwrites nothing", out.display());
    let write = async {
        let place = std::path::absolute(out)?;
        let folder = place.parent().unwrap_or(&place);
        let mut draft = tempfile::NamedTempFile::with_prefix_in("keystead-backup-partial-", folder)?;
        let mut chunks = server.send(Method::GET, "/v1/backup", Body::empty()).await?.into_data_stream();
        while let Some(chunk) = chunks.next().await {
            draft.write_all(&chunk.context("lost the connection to the server")?)?;
        }
        draft.as_file().sync_all()?;
        draft.rewind()?;
        let summary = Reader::open(draft.as_file())?.verify()?;
        draft.persist_noclobber(out).map_err(|fault| fault.error)?;
        sync_parent(out)?;
        anyhow::Ok(summary)
    };
    let summary = write.await.with_context(|| format!("cannot write the backup {}", out.display()))?;
    Ok(format!("Wrote {}\n{}{KEEP_SAFE}\n", out.display(), describe(&summary)))
}

/// Writes a backup to standard output. It is verified as it passes, so success means that it is whole.
pub(super) async fn stream(server: &mut Connection) -> Result<String> {
    let mut out = io::stdout();
    ensure!(!out.is_terminal(), "a backup is not for a terminal; pipe it, or name a file");
    let chunks = server.send(Method::GET, "/v1/backup", Body::empty()).await?.into_data_stream();
    let passing = chunks.map(|chunk| {
        let chunk = chunk.map_err(|_| io::Error::other("lost the connection to the server"))?;
        out.write_all(&chunk).and_then(|()| out.flush()).map(|()| chunk)
    });
    let passing = SyncIoBridge::new(StreamReader::new(passing));
    let summary = block_in_place(|| Reader::open(passing)?.verify()).context("the backup is not whole")?;
    eprintln!("{}{KEEP_SAFE}", describe(&summary));
    Ok(String::new())
}

fn describe(Summary { key, taken_at, users, files }: &Summary) -> String {
    format!("server  {}\ntaken   {taken_at}\nusers   {users}\nfiles   {files}\n", key.public_key())
}

/// Nothing is written before the whole backup has been verified, and a failure after that is undone.
pub(super) async fn restore(config: &Config, input: &Path, verify_only: bool) -> Result<()> {
    let context = || format!("cannot restore {}", input.display());
    let mut file = File::open(if input.as_os_str() == "-" { Path::new("/dev/stdin") } else { input })
        .with_context(context)?;
    let (path, existed) = (&config.data_dir, config.data_dir.exists());
    let claim = || {
        let folder = DataFolder::claim(path)?;
        ensure!(
            folder.is_vacant()?,
            "{} is not empty, and a restore overwrites nothing; move it away or name another --data-dir",
            path.display()
        );
        Ok(folder)
    };
    // A folder that will be refused is refused before the long read.
    let claimed = (existed && !verify_only && config.cluster.is_off()).then(claim).transpose()?;
    let summary = Reader::open(&file).and_then(Reader::verify).with_context(context)?;
    if verify_only {
        return print(&format!("{} is whole.\n{}", input.display(), describe(&summary)));
    }
    file.rewind().context("a backup is read twice, so it must be a file and not a pipe")?;

    if !config.cluster.is_off() {
        let (store, _) =
            wiring::cluster_store(config, Intent::Restore(&summary.key)).await.with_context(context)?;
        let loaded = load(&store, file).await;
        store.raw().close().await;
        loaded.with_context(context)?;
        return print(&format!("Restored into the database\n{}", describe(&summary)));
    }
    let folder = claimed.map_or_else(claim, Ok)?;
    let fill = async {
        folder.begin_restore(&summary.key)?;
        let (store, _) = wiring::embedded_store(config, &folder)?;
        let loaded = load(&store, file).await;
        store.raw().close().await;
        loaded.and_then(|()| folder.finish())
    };
    if let Err(fault) = fill.await {
        if folder.clear().is_ok() && !existed {
            fs::remove_dir(path).ok();
        }
        return Err(fault.context(context()));
    }
    print(&format!("Restored into {}\n{}", path.display(), describe(&summary)))
}

async fn load(store: &Store, file: File) -> Result<()> {
    backup::load(store, Reader::open(file)?).await?;
    let report = block_in_place(|| check::run(store, &Handle::current()))?;
    // Faults that the store had when it was backed up must not cost the operator the only copy.
    if report.fault_count > 0 {
        eprint!("warning: the data had faults before it was backed up:\n{}", listing::report(&report));
    }
    Ok(())
}
