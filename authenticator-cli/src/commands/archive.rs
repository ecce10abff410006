//! Saving an account's files to a local folder, and loading them from one.

use std::{
    collections::HashSet,
    fs::{self, File},
    io,
    path::{Component, Path, PathBuf},
};

use anyhow::{Context as _, Result, bail, ensure};
use futures_util::{Stream, StreamExt, TryStreamExt};
use keystead_sdk::{Entry, Session, Storage, StoragePath};

use crate::{
    context::{Context, signed_in},
    disk::{self, Draft, Readers},
    transfer::{self, Done, Tally, patiently, stored_tag, tag_of_file},
};

/// All that an account holds lies below these.
const TOP_FOLDERS: [&str; 2] = ["pub", "priv"];

const DIFFERS: &str = "another version is already there; --overwrite replaces it";

#[derive(clap::Args)]
pub(crate) struct Archive {
    /// The local folder, which has pub/ and priv/ in it
    folder: PathBuf,
    /// Replace files that differ
    #[arg(long)]
    overwrite: bool,
}

/// Every file of an account.
pub(crate) fn all_files(storage: &Storage) -> impl Stream<Item = keystead_sdk::Result<Entry>> + Unpin {
    futures_util::stream::iter(TOP_FOLDERS).flat_map(|top| storage.list(format!("/{top}/")))
}

/// At a Pubky homeserver an empty folder is a bare 404, which a failing proxy gives too.
pub(crate) async fn confirm_listing(session: &Session) -> Result<()> {
    session.check().await.context("the list of files may be incomplete")
}

impl Archive {
    pub(crate) async fn export(self, context: &Context) -> Result<()> {
        let session = context.authenticator()?.sign_in("/:r".parse()?).await?;
        let storage = session.storage();
        signed_in(&session, async {
            disk::create_private_folder(&self.folder)?;
            let (mut tally, mut files) = (Tally::default(), all_files(&storage));
            let mut taken = HashSet::new();
            while let Some(entry) = files.try_next().await? {
                let saved = patiently(async || self.save(&storage, &entry.path, &taken).await).await;
                if saved.is_ok() {
                    taken.insert(file_id(&place_below(&self.folder, &entry.path)?)?);
                }
                tally.record(&entry.path, saved)?;
            }
            confirm_listing(&session).await?;
            tally.conclude()
        })
        .await
    }

    /// `taken` holds the local files that already stand for another path.
    async fn save(&self, storage: &Storage, path: &StoragePath, taken: &HashSet<FileId>) -> Result<Done> {
        let local = place_below(&self.folder, path)?;
        if let Ok(existing) = local.symlink_metadata() {
            ensure!(existing.is_file(), "{} is not a plain file", local.display());
            ensure!(
                !taken.contains(&file_id(&local)?),
                "this disk takes it for another of your files, as when names differ only in case"
            );
            let ours = tag_of_file(&local)?;
            if stored_tag(storage, path).await?.is_some_and(|theirs| theirs == ours) {
                return Ok(Done::AlreadyThere);
            }
            ensure!(self.overwrite, DIFFERS);
        }
        let mut draft = Draft::new(&local, if path.is_public() { Readers::Usual } else { Readers::Owner })?;
        transfer::receive(storage.download(path).await?, |part| draft.append(part)).await?;
        if self.overwrite { draft.replace() } else { draft.create() }.map(|()| Done::Copied)
    }

    pub(crate) async fn import(self, context: &Context) -> Result<()> {
        let mut pending: Vec<PathBuf> = Vec::new();
        for top in children(&self.folder)? {
            match TOP_FOLDERS.iter().any(|name| top.ends_with(name)) {
                true => pending.push(top),
                false => say!("Leaving out {}, which is not in pub/ or priv/", top.display()),
            }
        }
        ensure!(!pending.is_empty(), "{} has neither pub/ nor priv/ in it", self.folder.display());
        let session = context.authenticator()?.sign_in("/:rw".parse()?).await?;
        let storage = session.storage();
        signed_in(&session, async {
            let mut tally = Tally::default();
            while let Some(local) = pending.pop() {
                if local.symlink_metadata().is_ok_and(|facts| facts.is_dir()) {
                    match children(&local) {
                        Ok(below) => pending.extend(below),
                        Err(error) => tally.record(local.display(), Err(error))?,
                    }
                } else {
                    tally.record(
                        local.display(),
                        patiently(async || self.load(&storage, &local).await).await,
                    )?;
                }
            }
            tally.conclude()
        })
        .await
    }

    async fn load(&self, storage: &Storage, local: &Path) -> Result<Done> {
        // A link could lead anywhere, and would publish what it found.
        ensure!(local.symlink_metadata()?.is_file(), "it is not a plain file, and links are not followed");
        let names: Option<Vec<&str>> =
            local.strip_prefix(&self.folder)?.iter().map(|name| name.to_str()).collect();
        let path = StoragePath::root().join(&names.context("its name is not UTF-8")?.join("/"))?;
        if let Some(theirs) = stored_tag(storage, &path).await? {
            if theirs == tag_of_file(local)? {
                return Ok(Done::AlreadyThere);
            }
            ensure!(self.overwrite, DIFFERS);
        }
        transfer::send_file(storage, &path, File::open(local)?).await.map(|()| Done::Copied)
    }
}

/// What is the same for all the names of one local file.
#[cfg(unix)]
type FileId = (u64, u64);
#[cfg(not(unix))]
type FileId = PathBuf;

#[cfg(unix)]
fn file_id(path: &Path) -> io::Result<FileId> {
    use std::os::unix::fs::MetadataExt;
    path.metadata().map(|facts| (facts.dev(), facts.ino()))
}

#[cfg(not(unix))]
fn file_id(path: &Path) -> io::Result<FileId> {
    path.canonicalize()
}

/// What is in `folder`, last name first, less the drafts of an export that was cut short.
fn children(folder: &Path) -> Result<Vec<PathBuf>> {
    let entries = fs::read_dir(folder).and_then(Iterator::collect::<io::Result<Vec<fs::DirEntry>>>);
    let entries = entries.with_context(|| format!("could not read {}", folder.display()))?;
    let is_draft =
        |entry: &&fs::DirEntry| entry.file_name().to_string_lossy().starts_with(disk::DRAFT_PREFIX);
    let mut paths: Vec<PathBuf> =
        entries.iter().filter(|entry| !is_draft(entry)).map(fs::DirEntry::path).collect();
    paths.sort_by(|one, other| other.cmp(one));
    Ok(paths)
}

/// Where `path`, which a server chose, goes below `root`. It makes the folders on the way, and follows
/// no link, so the result cannot lie outside.
fn place_below(root: &Path, path: &StoragePath) -> Result<PathBuf> {
    let mut local = root.to_owned();
    for (depth, name) in path.as_str().split('/').skip(1).enumerate() {
        if depth > 0 {
            match local.symlink_metadata() {
                Ok(existing) => ensure!(existing.is_dir(), "{} is not a plain folder", local.display()),
                Err(_) => fs::create_dir(&local)?,
            }
        }
        local.push(plain_name(name)?);
    }
    Ok(local)
}

/// `name`, if this system reads it as one entry of a folder and nothing more.
pub(crate) fn plain_name(name: &str) -> Result<&Path> {
    let is_special = cfg!(windows) && (name.contains(':') || name.ends_with(['.', ' ']));
    match Path::new(name).components().collect::<Vec<Component>>()[..] {
        [Component::Normal(plain)] if plain == name && !is_special => Ok(Path::new(name)),
        _ => bail!("{name:?} cannot be a file's name here"),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_is_one_entry_of_a_folder() {
        assert!(["", ".", "..", "/etc", "a/b", "a/"].into_iter().all(|name| plain_name(name).is_err()));
        assert!(["a b", "..a", "~", "-rf", "%2e%2e"].into_iter().all(|name| plain_name(name).is_ok()));
    }
}
