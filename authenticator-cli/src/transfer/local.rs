//! Files on this machine, below a path that the user named, or whose last name they gave as a source.
//!
//! That path may lead through symbolic links. Nothing below it does: a link there could publish whatever it
//! points to, or let a name from a server land outside.

use std::{
    cell::RefCell,
    collections::{BTreeMap, HashSet},
    ffi::OsString,
    fs::{self, File, OpenOptions},
    io,
    os::unix::fs::{DirBuilderExt, MetadataExt, OpenOptionsExt},
    path::{Component, Path, PathBuf},
    rc::Rc,
};

use anyhow::{Context as _, Result, anyhow, bail, ensure};
use rustix::fs::OFlags;

use super::{
    bytes::{in_background, tag_of},
    end::{Facts, Found, What},
};
use crate::disk::{self, Readers};

const NO_PLAIN_FILE: &str =
    "it is not a plain file, and links are not followed; copy what it stands for by name";

/// How many changed folders are remembered before they are synced.
const MAX_UNSYNCED: usize = 1000;

#[derive(Clone)]
pub(crate) struct Local {
    root: Rc<Root>,
    below: PathBuf,
}

struct Root {
    path: PathBuf,
    /// For each depth, the folder that was last read there, and the names in it.
    names: RefCell<Vec<(PathBuf, HashSet<OsString>)>>,
}

impl Local {
    pub(crate) fn at(path: impl Into<PathBuf>) -> Self {
        Self { root: Rc::new(Root { path: path.into(), names: RefCell::default() }), below: PathBuf::new() }
    }

    pub(crate) fn join(&self, relative: &str) -> Result<Self> {
        let names = relative.split_terminator('/').map(plain_name).collect::<Result<PathBuf>>()?;
        Ok(Self { root: self.root.clone(), below: self.below.join(names) })
    }

    pub(super) fn path(&self) -> PathBuf {
        self.root.path.iter().chain(&self.below).collect()
    }

    fn is_root(&self) -> bool {
        self.below.as_os_str().is_empty()
    }

    /// The folders on the way down to it, the root not included.
    fn folders(&self) -> impl Iterator<Item = PathBuf> {
        let names = self.below.parent().into_iter().flatten();
        names.scan(self.root.path.clone(), |folder, name| {
            folder.push(name);
            Some(folder.clone())
        })
    }

    /// The size of the file, if there is one.
    pub(super) fn size(&self) -> Result<Option<u64>> {
        for folder in self.folders() {
            if !is_plain_folder(&folder)? {
                return Ok(None);
            }
        }
        let path = self.path();
        let Ok(facts) = (if self.is_root() { path.metadata() } else { path.symlink_metadata() }) else {
            return Ok(None);
        };
        ensure!(facts.is_file(), "{} is not a plain file; move it away", path.display());
        Ok(Some(facts.len()))
    }

    /// Makes the folders on the way to it.
    pub(super) fn make_way(&self, readers: Readers, unsynced: &mut Unsynced) -> Result<()> {
        self.folders().try_for_each(|folder| make_folder(&folder, readers, unsynced))
    }

    /// Whether it is a folder that exists.
    pub(super) fn is_folder(&self) -> Result<bool> {
        if self.is_root() {
            return Ok(self.path().is_dir());
        }
        self.folders()
            .chain([self.path()])
            .try_fold(true, |so_far, folder| Ok(so_far && is_plain_folder(&folder)?))
    }

    /// Makes it a folder.
    pub(super) fn make_folder(&self, readers: Readers, unsynced: &mut Unsynced) -> Result<()> {
        self.make_way(readers, unsynced).and_then(|()| make_folder(&self.path(), readers, unsynced))
    }

    /// Fails if the file that is there has another name, which this disk takes for the same.
    pub(super) fn check_spelling(&self) -> Result<()> {
        let mut cache = self.root.names.borrow_mut();
        let parents = [self.root.path.clone()].into_iter().chain(self.folders());
        for (depth, (parent, name)) in parents.zip(&self.below).enumerate() {
            if cache.len() == depth {
                cache.push(Default::default());
            }
            if cache[depth].0 != parent || !cache[depth].1.contains(name) {
                let names =
                    fs::read_dir(&parent)?.map(|entry| Ok(entry?.file_name())).collect::<io::Result<_>>()?;
                cache[depth] = (parent, names);
            }
            ensure!(
                cache[depth].1.contains(name),
                "this disk takes it for another of your files, as when names differ only in case; rename one"
            );
        }
        Ok(())
    }

    /// Opens the file, on any thread.
    pub(super) fn opener(&self) -> impl Fn() -> io::Result<File> + Clone + Send + 'static {
        // It was a plain file when it was listed, but may have been swapped for a link or a pipe since.
        let flags = if self.is_root() { OFlags::empty() } else { OFlags::NOFOLLOW | OFlags::NONBLOCK };
        let path = self.path();
        move || OpenOptions::new().read(true).custom_flags(flags.bits() as i32).open(&path)
    }

    /// The entity tag that a homeserver would give the file.
    pub(super) async fn tag(&self) -> Result<String> {
        let open = self.opener();
        in_background(move || Ok(tag_of(blake3::Hasher::new().update_reader(open()?)?))).await
    }

    /// All that is below this folder, in the order of a homeserver's listing. One folder's names at each
    /// depth are held in memory.
    pub(super) fn walk(&self) -> impl Iterator<Item = Found> + use<> {
        let top = self.path();
        let is_folder = self.is_root() || is_plain_folder(&top).unwrap_or(false);
        let mut pending = vec![(String::new(), if is_folder { Kind::Folder } else { Kind::Other })];
        std::iter::from_fn(move || {
            loop {
                let (name, kind) = pending.pop()?;
                let what = match kind {
                    Kind::File => What::File(Facts::default()),
                    Kind::Folder => match children(&top.join(&name), &name) {
                        Ok(below) if below.is_empty() => What::Folder { is_empty: true },
                        Ok(below) => {
                            pending.extend(below);
                            continue;
                        }
                        Err(fault) => What::Failed(anyhow!("could not read the folder: {fault}")),
                    },
                    Kind::Draft => {
                        What::Harmless("it is left from a download that was killed, and can be deleted")
                    }
                    Kind::NotUtf8 => What::Failed(anyhow!("rename it, as its name is not UTF-8")),
                    Kind::Other => What::Failed(anyhow!(NO_PLAIN_FILE)),
                };
                return Some(Found { name, what });
            }
        })
    }
}

enum Kind {
    File,
    Folder,
    Draft,
    NotUtf8,
    Other,
}

/// What is in `folder`, last name first. Each name has `prefix` before it, and a folder's ends in `/`.
fn children(folder: &Path, prefix: &str) -> io::Result<Vec<(String, Kind)>> {
    let mut found = Vec::new();
    for entry in fs::read_dir(folder)? {
        let entry = entry?;
        let (name, file_type) = (entry.file_name(), entry.file_type()?);
        let (kind, slash) = match name.to_str() {
            None => (Kind::NotUtf8, ""),
            Some(_) if file_type.is_dir() => (Kind::Folder, "/"),
            Some(name) if name.starts_with(disk::DRAFT_PREFIX) => (Kind::Draft, ""),
            Some(_) if file_type.is_file() => (Kind::File, ""),
            Some(_) => (Kind::Other, ""),
        };
        found.push((format!("{prefix}{}{slash}", name.display()), kind));
    }
    found.sort_unstable_by(|one, other| other.0.cmp(&one.0));
    Ok(found)
}

fn make_folder(path: &Path, readers: Readers, unsynced: &mut Unsynced) -> Result<()> {
    if is_plain_folder(path)? {
        return Ok(());
    }
    let mode = if matches!(readers, Readers::Owner) { 0o700 } else { 0o777 };
    fs::DirBuilder::new()
        .mode(mode)
        .create(path)
        .with_context(|| format!("could not make {}", path.display()))?;
    unsynced.add(path, false)
}

/// Whether there is a folder at `path`. Anything else that is there is an error.
fn is_plain_folder(path: &Path) -> Result<bool> {
    let Ok(facts) = path.symlink_metadata() else { return Ok(false) };
    ensure!(facts.is_dir(), "{} is not a plain folder; move it away", path.display());
    Ok(true)
}

/// `name`, if this system reads it as one entry of a folder and nothing more.
pub(crate) fn plain_name(name: &str) -> Result<&Path> {
    match Path::new(name).components().collect::<Vec<Component>>()[..] {
        [Component::Normal(plain)] if plain == name => Ok(Path::new(name)),
        _ => bail!("{name:?} cannot be a file's name here"),
    }
}

/// Folders whose new entries may not be on disk yet, and whether the files' contents may not be either.
#[derive(Default)]
pub(super) struct Unsynced(BTreeMap<PathBuf, bool>);

impl Unsynced {
    /// Notes the folder that `entry` is in.
    pub(super) fn add(&mut self, entry: &Path, with_content: bool) -> Result<()> {
        *self.0.entry(disk::folder_of(entry).to_owned()).or_default() |= with_content;
        if self.0.len() < MAX_UNSYNCED { Ok(()) } else { std::mem::take(self).sync() }
    }

    pub(super) fn sync(self) -> Result<()> {
        let mut devices = HashSet::new();
        for (folder, with_content) in &self.0 {
            match *with_content && devices.insert(folder.metadata()?.dev()) {
                true => disk::sync_file_system(folder)?,
                false => disk::sync_folder(folder)?,
            }
        }
        Ok(())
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

    fn tree(files: &[&str]) -> (tempfile::TempDir, Local) {
        let folder = tempfile::tempdir().unwrap();
        for file in files.iter().map(|name| folder.path().join(name)) {
            fs::create_dir_all(file.parent().unwrap()).and_then(|()| fs::write(file, "")).unwrap();
        }
        let root = Local::at(folder.path());
        (folder, root)
    }

    #[test]
    fn a_walk_is_in_byte_order_of_whole_paths() {
        let files = ["a b", "a.txt", "a/b.c", "a/b/c", "a/b0", "a0", "é"];
        assert_eq!(tree(&files).1.walk().map(|found| found.name).collect::<Vec<_>>(), files);
    }

    /// Asked only about files that are there, which the others are on a disk that folds case.
    #[test]
    fn two_names_never_land_on_one_local_file() {
        let (_folder, root) = tree(&["docs/a", "other/A"]);
        let is_spelt_so = |name| root.join(name).unwrap().check_spelling().is_ok();
        assert_eq!(["docs/a", "other/A", "docs/A", "Docs/a"].map(is_spelt_so), [true, true, false, false]);
    }
}
