//! `get`, `put`, `cp` and `mv`, which all place a source at a destination by one rule: see [`Source`].

use std::{
    ffi::OsString,
    fs::{self, File},
    io::{self, IsTerminal},
    path::{Path, PathBuf},
    rc::Rc,
};

use anyhow::{Context as _, Result, ensure};
use clap::error::ErrorKind as Usage;
use keystead_sdk::{Download, Storage, StoragePath, protocol::text};
use tokio::io::{AsyncWrite, AsyncWriteExt};

use crate::{
    access::{Need, READ, READ_WRITE, WRITE, with_storage},
    context::Context,
    disk,
    listing::count,
    names,
    place::Place,
    terminal::{output_error, print},
    transfer::{self, End, Local, Pair, Progress, Stored, Transfer, plain_name},
};

#[derive(Clone, Copy, clap::Args)]
pub(crate) struct DryRun {
    /// Only print what would be done
    #[arg(long, short = 'n')]
    pub(crate) dry_run: bool,
}

/// A file or folder to copy.
///
/// It keeps its name in a destination that ends in `/`, and otherwise takes the destination's. A folder that
/// is itself written with a final `/` has no name to keep: it stands for what is in it.
struct Source {
    end: End,
    is_folder: bool,
    name: Option<String>,
}

impl Source {
    fn local(path: &Path, recursive: bool) -> Result<Self> {
        let facts = fs::metadata(path)
            .with_context(|| format!("could not read the local file {}", path.display()))?;
        ensure!(
            recursive || !facts.is_dir(),
            "{} is a folder; --recursive uploads all that is in it",
            path.display()
        );
        ensure!(
            facts.is_dir() || facts.is_file(),
            "{} is not a plain file; upload it by itself",
            path.display()
        );
        let name = path.file_name().filter(|_| !is_written_as_folder(path));
        let name =
            name.map(|name| name.to_str().with_context(|| format!("rename {name:?}, as it is not UTF-8")));
        Ok(Self {
            end: End::Local(Local::at(path)),
            is_folder: facts.is_dir(),
            name: name.transpose()?.map(Into::into),
        })
    }

    async fn stored(storage: &Rc<Storage>, place: &Place, recursive: bool) -> Result<Self> {
        // Each question would spend a use of a link.
        let (path, may_ask) = (&place.path, place.link.is_none());
        ensure!(recursive || !path.is_folder(), "{path} is a folder; --recursive copies all that is in it");
        let is_folder = path.is_folder() || (recursive && may_ask && !is_file(storage, path).await?);
        let stored =
            Stored { storage: storage.clone(), path: if is_folder { path.join("")? } else { path.clone() } };
        if is_folder && may_ask && *path != StoragePath::root() {
            let first = storage.list(&stored.path).folders().page_size(1).next().await.transpose()?;
            first.with_context(|| format!("there is no file or folder at {path}"))?;
        }
        let name = (!path.is_folder()).then(|| names::last(path).to_owned());
        Ok(Self { end: End::Stored(stored), is_folder, name })
    }

    fn path_at(&self, destination: &StoragePath) -> Result<StoragePath> {
        let path = match self.name.as_ref().filter(|_| destination.is_folder()) {
            Some(name) => {
                destination.join(name).context("a homeserver cannot store that name; give it another")?
            }
            None => destination.clone(),
        };
        Ok(if self.is_folder { path.join("")? } else { path })
    }

    fn to(self, to: End) -> Pair {
        Pair { from: self.end, to, is_folder: self.is_folder }
    }
}

/// A member of a folder cannot ask about a file of that name, and `/pub` and `/priv` are none.
pub(super) async fn is_file(storage: &Storage, path: &StoragePath) -> Result<bool> {
    match storage.stat(path).await {
        Err(error) if error.status() == Some(403) => Ok(false),
        found => Ok(found?.is_some()),
    }
}

fn is_written_as_folder(path: &Path) -> bool {
    matches!(path.to_string_lossy().rsplit('/').next(), Some("" | "." | ".."))
}

#[derive(clap::Args)]
pub(crate) struct Get {
    /// Files such as /pub/notes/a.txt, or the addresses of someone else's, and then the local file or folder to
    /// write to. A single file with no destination goes to standard output
    #[arg(required = true, value_name = "PATH")]
    paths: Vec<OsString>,
    /// Download folders too, with all that is in them
    #[arg(long, short)]
    recursive: bool,
    #[command(flatten)]
    dry_run: DryRun,
}

impl Get {
    pub(crate) async fn run(mut self, context: &Context) -> Result<()> {
        let to = PathBuf::from(if self.paths.len() > 1 {
            self.paths.pop().unwrap_or_default()
        } else {
            "-".into()
        });
        let parse = |given: &OsString| {
            let place = given.to_str().context("a path is not UTF-8").and_then(str::parse::<Place>);
            place.map_err(|fault| clap::Error::raw(Usage::InvalidValue, format!("{fault:#}")))
        };
        let places: Vec<Place> = self.paths.iter().map(parse).collect::<Result<_, _>>()?;
        let needs: Vec<Need> =
            places.iter().map(|place| Need { place, actions: READ, and_below: self.recursive }).collect();
        let to = if is_standard_output(&to) { "-".into() } else { to };
        // Renaming over a device or a pipe, such as /dev/null, would destroy it.
        if to == Path::new("-") || fs::metadata(&to).is_ok_and(|there| !there.is_file() && !there.is_dir()) {
            let is_one_file = needs.len() == 1 && !self.recursive && !self.dry_run.dry_run;
            ensure!(is_one_file, "name the local folder to write to, such as . for this one");
            return with_storage(context, &needs, async |storages| {
                let file = Stored { storage: storages[0].clone(), path: places[0].path.clone() };
                pour(file.download().await.with_context(|| file.path.to_string())?, &to).await
            })
            .await;
        }
        with_storage(context, &needs, async |storages| {
            let mut pairs = Vec::new();
            for (place, storage) in places.iter().zip(storages) {
                let mut source = Source::stored(storage, place, self.recursive).await?;
                if let End::Stored(folder) = &mut source.end
                    && source.is_folder
                {
                    // Its homeserver has just answered.
                    folder.storage = Rc::new(Storage::clone(storage).patient());
                }
                let local = self.prepare(&source, &to, place.path.is_public())?;
                pairs.push(source.to(End::Local(local)));
            }
            Transfer { overwrite: true, dry_run: self.dry_run.dry_run, ..Transfer::default() }
                .run(pairs)
                .await
        })
        .await
    }

    /// Finds where `source` goes, and makes the folder that it goes into.
    fn prepare(&self, source: &Source, to: &Path, is_public: bool) -> Result<Local> {
        let is_into = is_written_as_folder(to) || self.paths.len() > 1 || (!source.is_folder && to.is_dir());
        if (is_into || source.is_folder) && !self.dry_run.dry_run {
            match is_public {
                true => fs::create_dir_all(to).with_context(|| format!("could not make {}", to.display()))?,
                false => disk::create_private_folder(to)?,
            }
        }
        match (source.name.as_deref().filter(|_| is_into), source.is_folder) {
            (Some(name), true) => Local::at(to).join(name),
            (None, true) => Ok(Local::at(to)),
            (name, false) => {
                let file = name.map(plain_name).transpose()?.map_or(to.to_owned(), |name| to.join(name));
                let target = file.is_symlink().then(|| fs::canonicalize(&file).ok()).flatten();
                // Spelt like the other destinations, so that two that are one file are seen to be.
                let inside = |target: &PathBuf| {
                    Some(to.join(target.strip_prefix(fs::canonicalize(to).ok().filter(|_| is_into)?).ok()?))
                };
                Ok(Local::at(target.as_ref().and_then(inside).or(target).unwrap_or(file)))
            }
        }
    }
}

/// As `/dev/stdout` is, also where that leads to a file which the shell has opened for appending.
fn is_standard_output(path: &Path) -> bool {
    let both = rustix::fs::stat(path).and_then(|named| Ok((named, rustix::fs::fstat(io::stdout())?)));
    both.is_ok_and(|(named, out)| (named.st_dev, named.st_ino) == (out.st_dev, out.st_ino))
}

/// Writes `download` to standard output, a device or a pipe.
async fn pour(download: Download, to: &Path) -> Result<()> {
    let mut out: Box<dyn AsyncWrite + Unpin> = match to == Path::new("-") {
        true if io::stdout().is_terminal() => return show(download).await,
        true => Box::new(tokio::io::stdout()),
        false => Box::new(tokio::fs::OpenOptions::new().write(true).open(to).await?),
    };
    let write = async |part: keystead_sdk::Bytes| out.write_all(&part).await.map_err(output_error);
    transfer::receive(download, &Progress::of_one_file(), write).await?;
    out.flush().await.map_err(output_error)
}

/// Any app may have written the file, so it does not get to steer the terminal.
async fn show(download: Download) -> Result<()> {
    let bytes = download.bytes().await?;
    let contents = str::from_utf8(&bytes).ok().context("it is not text; name a file to write it to")?;
    contents
        .lines()
        .try_for_each(|line| print(line.split('\t').map(text::printable).collect::<Vec<String>>().join("\t")))
}

#[derive(clap::Args)]
pub(crate) struct Put {
    /// The local files, or "-" for standard input
    #[arg(required = true, value_name = "FILE")]
    files: Vec<PathBuf>,
    /// Where to store them. In a folder, whose path ends in /, each keeps its name
    path: Place,
    /// Upload folders too, with all that is in them
    #[arg(long, short)]
    recursive: bool,
    #[command(flatten)]
    dry_run: DryRun,
}

impl Put {
    pub(crate) async fn run(mut self, context: &Context) -> Result<()> {
        let dry_run = self.dry_run.dry_run;
        let is_stream = |file: &Path| {
            file == Path::new("-") || fs::metadata(file).is_ok_and(|it| !it.is_file() && !it.is_dir())
        };
        match &self.files[..] {
            [file] if is_stream(file) => return self.upload_stream(context).await,
            [_] => {}
            _ => self.path.path = self.path.path.join("")?,
        }
        let sources: Vec<Source> =
            self.files.iter().map(|file| Source::local(file, self.recursive)).collect::<Result<_>>()?;
        let paths: Vec<StoragePath> =
            sources.iter().map(|source| source.path_at(&self.path.path)).collect::<Result<_>>()?;
        let places: Vec<Place> = paths.into_iter().map(|path| self.path.with_path(path)).collect();
        let needs: Vec<Need> = (places.iter())
            .map(|place| Need {
                place,
                actions: if dry_run || place.path.is_folder() { READ_WRITE } else { WRITE },
                and_below: false,
            })
            .collect();
        let upload = async |storages: &[Rc<Storage>]| {
            let at = |place: &Place| {
                End::Stored(Stored { storage: storages[0].clone(), path: place.path.clone() })
            };
            let pairs: Vec<Pair> =
                sources.into_iter().zip(&places).map(|(source, place)| source.to(at(place))).collect();
            Transfer { overwrite: true, dry_run, ..Transfer::default() }.run(pairs).await
        };
        with_storage(context, &needs, upload).await?;
        match &places[..] {
            [Place { path, .. }] if !dry_run && path.is_folder() => say!("The folder is {path}"),
            [Place { path, .. }] if !dry_run => say!("Stored {path}"),
            _ => {}
        }
        Ok(())
    }

    async fn upload_stream(mut self, context: &Context) -> Result<()> {
        let file = &self.files[0];
        ensure!(!self.dry_run.dry_run, "--dry-run needs plain files, and {} is none", file.display());
        let source = (file != Path::new("-")).then(|| File::open(file)).transpose();
        let source = source.with_context(|| format!("could not read the local file {}", file.display()))?;
        if self.path.path.is_folder() {
            let name = file.file_name().and_then(|name| name.to_str()).filter(|_| source.is_some());
            self.path.path =
                self.path.path.join(name.context("the path ends in /, so give the file a name")?)?;
        }
        let path = &self.path.path;
        let upload = async |storages: &[Rc<Storage>]| {
            let to = Stored { storage: storages[0].clone(), path: path.clone() };
            match source {
                Some(file) => transfer::send_once(&to.storage, path, file).await?,
                None => transfer::send_once(&to.storage, path, io::stdin()).await?,
            }
            to.look_alike_note(names::look_alikes(path, "")).await.inspect(|note| say!("{note}"));
            Ok(())
        };
        with_storage(context, &[Need { place: &self.path, actions: WRITE, and_below: false }], upload)
            .await?;
        say!("Stored {path}");
        Ok(())
    }
}

#[derive(clap::Args)]
pub(crate) struct Copy {
    /// Your files or folders, or the addresses of someone else's
    #[arg(required = true, value_name = "FROM")]
    sources: Vec<Place>,
    /// Their new name or, if it ends in /, the folder that they go into
    to: Place,
    /// Copy folders too. mv always does
    #[arg(long, short)]
    recursive: bool,
    /// Replace files that differ
    #[arg(long)]
    overwrite: bool,
    #[command(flatten)]
    dry_run: DryRun,
}

impl Copy {
    pub(crate) async fn run(mut self, context: &Context, removes: bool) -> Result<()> {
        if self.sources.len() > 1 {
            self.to.path = self.to.path.join("")?;
        }
        let transfer =
            Transfer { overwrite: self.overwrite, removes, dry_run: self.dry_run.dry_run, to_nothing: false };
        let (actions, and_below) = (if removes { READ_WRITE } else { READ }, self.recursive || removes);
        let mut needs: Vec<Need> =
            self.sources.iter().map(|place| Need { place, actions, and_below }).collect();
        needs.push(Need { place: &self.to, actions: READ_WRITE, and_below });
        with_storage(context, &needs, async |storages| {
            let (mut pairs, destination) = (Vec::new(), &storages[self.sources.len()]);
            let (mut read, mut written) = (Vec::new(), Vec::new());
            for (place, storage) in self.sources.iter().zip(storages) {
                let source = Source::stored(storage, place, and_below).await?;
                let to = Stored { storage: destination.clone(), path: source.path_at(&self.to.path)? };
                let from = if source.is_folder { place.path.join("")? } else { place.path.clone() };
                // By the owner alone: one homeserver may have two URLs, and a move onto itself would delete all.
                read.extend((storage.owner() == destination.owner()).then_some(from));
                written.push(to.path.clone());
                pairs.push(source.to(End::Stored(to)));
            }
            for (from, to) in read.iter().flat_map(|from| written.iter().map(move |to| (from, to))) {
                let overlaps = from.covers(to) || to.covers(from);
                ensure!(!overlaps, "{from} and {to} are the same, or one lies inside the other");
            }
            if let [Pair { from: End::Stored(from), to: End::Stored(to), is_folder: true }] = &pairs[..]
                && !transfer.dry_run
            {
                fn code(error: &anyhow::Error) -> Option<&str> {
                    error.downcast_ref().and_then(keystead_sdk::Error::code)
                }
                match transfer.within_one_account(from, to, transfer.overwrite).await {
                    Ok(Some(files)) => {
                        say!(
                            "{} {} to {}",
                            if removes { "Moved" } else { "Copied" },
                            count(files, "file"),
                            to.path
                        );
                        return Ok(());
                    }
                    Err(error) if !matches!(code(&error), Some("too_many_files" | "destination_exists")) => {
                        return Err(error);
                    }
                    // File by file, then.
                    _ => {}
                }
            }
            transfer.run(pairs).await
        })
        .await
    }
}
