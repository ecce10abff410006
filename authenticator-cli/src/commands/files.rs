//! Listing, reading, writing and deleting files.

use std::{
    fs::{self, File, OpenOptions},
    io::{self, IsTerminal, Write},
    path::{Path, PathBuf},
};

use anyhow::{Context as _, Result, ensure};
use keystead_sdk::{
    Download, Entry, Storage, StoragePath,
    protocol::{Action, text},
};

use super::archive::{all_files, plain_name};
use crate::{
    context::Context,
    disk::{Draft, Readers},
    listing::{Format, cell, count},
    place::Place,
    terminal::{output_error, print},
    transfer,
};

#[derive(clap::Args)]
pub(crate) struct Ls {
    /// A folder such as /pub/notes/, or the address of someone else's
    #[arg(default_value = "/")]
    path: Place,
    /// List the files at any depth
    #[arg(long, short)]
    recursive: bool,
    #[command(flatten)]
    format: Format,
}

impl Ls {
    pub(crate) async fn run(self, context: &Context) -> Result<()> {
        let entries =
            self.path.open(context, Action::Read, true, async |storage| self.list(storage).await).await?;
        self.format.print(&entries, ["SIZE", "MODIFIED", "PATH"], |entry| {
            [cell(entry.size), cell(entry.modified_at), entry.path.to_string()]
        })
    }

    async fn list(&self, storage: &Storage) -> Result<Vec<Entry>> {
        let path = &self.path.path;
        if *path == StoragePath::root() {
            return match self.recursive {
                true => Ok(futures_util::TryStreamExt::try_collect(all_files(storage)).await?),
                false => Ok(vec![Entry::new("/priv/".parse()?), Entry::new("/pub/".parse()?)]),
            };
        }
        let listing = storage.list(path);
        let entries = if self.recursive { listing } else { listing.shallow() }.all().await?;
        if entries.is_empty() && !path.is_folder() {
            return Ok(storage.stat(path).await.ok().flatten().into_iter().collect());
        }
        Ok(entries)
    }
}

#[derive(clap::Args)]
pub(crate) struct Get {
    /// A file such as /pub/notes/a.txt, or the address of someone else's
    path: Place,
    /// The local file or folder to write to [default: standard output]
    file: Option<PathBuf>,
}

impl Get {
    pub(crate) async fn run(self, context: &Context) -> Result<()> {
        let path = &self.path.path;
        let get = async |storage: &Storage| {
            let download = storage.download(path).await.with_context(|| path.to_string())?;
            match self.file.as_deref().filter(|file| *file != Path::new("-")) {
                Some(folder) if folder.is_dir() => {
                    let file = folder.join(plain_name(path.as_str().rsplit('/').next().unwrap_or_default())?);
                    save(download, &file).await
                }
                Some(file) => save(download, file).await,
                None if io::stdout().is_terminal() => show(download).await,
                None => {
                    transfer::receive(download, |part| io::stdout().write_all(part).map_err(output_error))
                        .await?;
                    io::stdout().flush().map_err(output_error)
                }
            }
        };
        self.path.open(context, Action::Read, false, get).await
    }
}

async fn save(download: Download, file: &Path) -> Result<()> {
    // Renaming over a device or a pipe, such as /dev/null, would destroy it.
    if fs::metadata(file).is_ok_and(|existing| !existing.is_file()) {
        let mut device = OpenOptions::new().write(true).open(file)?;
        return transfer::receive(download, |part| Ok(device.write_all(part)?)).await;
    }
    let file = fs::canonicalize(file).unwrap_or_else(|_| file.to_owned());
    let mut draft = Draft::new(&file, Readers::Usual)?;
    transfer::receive(download, |part| draft.append(part)).await?;
    draft.replace()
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
    /// The local file, or "-" for standard input
    file: PathBuf,
    /// Where to store it. In a folder, it keeps its name
    path: Place,
}

impl Put {
    pub(crate) async fn run(mut self, context: &Context) -> Result<()> {
        let source = (self.file != Path::new("-")).then(|| File::open(&self.file)).transpose();
        let source =
            source.with_context(|| format!("could not read the local file {}", self.file.display()))?;
        ensure!(
            !self.file.is_dir(),
            "{} is a folder; `keystead import` uploads many files",
            self.file.display()
        );
        if self.path.path.is_folder() {
            let name = self.file.file_name().and_then(|name| name.to_str()).filter(|_| source.is_some());
            self.path.path =
                self.path.path.join(name.context("the path ends in /, so give the file a name")?)?;
        }
        let path = &self.path.path;
        let put = async |storage: &Storage| match source {
            Some(file) => transfer::send_file(storage, path, file).await,
            None => transfer::send(storage, path, transfer::parts_of(io::stdin()), None).await,
        };
        self.path.open(context, Action::Write, false, put).await?;
        say!("Stored {path}");
        Ok(())
    }
}

#[derive(clap::Args)]
pub(crate) struct Rm {
    /// The file, or with --recursive the folder
    path: Place,
    /// Delete a folder with all that is in it
    #[arg(long, short)]
    recursive: bool,
}

impl Rm {
    pub(crate) async fn run(self, context: &Context) -> Result<()> {
        let path = &self.path.path;
        ensure!(
            self.recursive || !path.is_folder(),
            "{path} is a folder; --recursive deletes all that is in it"
        );
        let delete = async |storage: &Storage| {
            let below = if self.recursive { storage.delete_folder(path).await? } else { 0 };
            if below > 0 || path.is_folder() {
                return Ok(below);
            }
            storage.delete(path).await.map(|()| 1).with_context(|| path.to_string())
        };
        say!(
            "Deleted {}.",
            count(self.path.open(context, Action::Write, self.recursive, delete).await?, "file")
        );
        Ok(())
    }
}
