//! Walking and copying folders, and finding the fixtures.

use std::{
    fs,
    path::{Path, PathBuf},
};

/// The folder `name` in `tests/fixtures/`.
pub fn fixture(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("fixtures").join(name)
}

/// What the writer of the fixture `name` noted, for the tests that open it.
pub fn facts(name: &str) -> serde_json::Value {
    let noted = fs::read(fixture(name).join("facts.json")).expect("the fixture is there");
    serde_json::from_slice(&noted).expect("it is JSON")
}

/// All files in and below `folder`, which may be missing.
pub fn files(folder: &Path) -> Vec<PathBuf> {
    let below = |path: PathBuf| if path.is_dir() { files(&path) } else { vec![path] };
    fs::read_dir(folder)
        .into_iter()
        .flatten()
        .flat_map(|entry| below(entry.expect("an entry").path()))
        .collect()
}

/// Copies all [`files`] of `from` to the same places in `to`.
pub fn copy_files(from: &Path, to: &Path) {
    for file in files(from) {
        let target = to.join(file.strip_prefix(from).expect("it was found there"));
        fs::create_dir_all(target.parent().expect("it is in a folder")).expect("the folder is ours");
        fs::copy(file, target).expect("the folder is ours");
    }
}
