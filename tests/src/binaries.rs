//! Finds the workspace's binaries and examples, building them first if they are stale.

use std::{
    collections::HashMap,
    env,
    path::{Path, PathBuf},
    process::{Command, Stdio},
    sync::OnceLock,
};

use serde_json::Value;

/// Names a folder of binaries, with examples in `examples/`, to test instead of building them.
const PREBUILT: &str = "KEYSTEAD_TEST_BINS";

/// With the examples selected, features resolve as for `cargo test --workspace`, so little is left to build.
const EVERYTHING: &[&str] = &["--workspace", "--bins", "--examples"];

/// With this package selected, features resolve as they did for the benchmark, so only linking is left.
const SERVERS: &[&str] = &[
    "--package=keystead-tests",
    "--package=keystead-homeserver",
    "--package=keystead-relay",
    "--package=keystead",
    "--bin=keystead",
    "--bin=keystead-homeserver",
    "--bin=keystead-relay",
];

static BUILT: OnceLock<Result<HashMap<String, PathBuf>, String>> = OnceLock::new();

/// Builds the homeserver, the relay and `keystead` now. From then on [`binary`] knows only those.
pub fn build_only_servers() {
    if env::var_os(PREBUILT).is_none() {
        built(SERVERS);
    }
}

/// The path of the binary or example called `name`.
pub fn binary(name: &str) -> PathBuf {
    let found = match env::var_os(PREBUILT).map(PathBuf::from) {
        Some(folder) => {
            let file = format!("{name}{}", env::consts::EXE_SUFFIX);
            [folder.join(&file), folder.join("examples").join(&file)].into_iter().find(|path| path.is_file())
        }
        None => built(EVERYTHING).get(name).cloned(),
    };
    found.unwrap_or_else(|| panic!("there is no binary or example called {name}"))
}

/// A command for [`binary`] `name` that no setting or proxy of the developer's can reach.
pub fn command(name: &str) -> Command {
    let mut command = Command::new(binary(name));
    remove_variables(&mut command, |name| {
        name.starts_with("KEYSTEAD_")
            || name.ends_with("_PROXY")
            || matches!(name, "SSH_AUTH_SOCK" | "NO_COLOR" | "COLORFGBG")
    });
    command
}

fn built(selection: &[&str]) -> &'static HashMap<String, PathBuf> {
    BUILT.get_or_init(|| build(selection)).as_ref().unwrap_or_else(|log| panic!("the build failed:\n{log}"))
}

fn build(selection: &[&str]) -> Result<HashMap<String, PathBuf>, String> {
    let mut cargo = Command::new(env!("CARGO"));
    cargo.args(["build", "--message-format=json-render-diagnostics"]).args(selection);
    cargo.args((!cfg!(debug_assertions)).then_some("--release"));
    let features = if selection == SERVERS { "--features=keystead-tests/cluster" } else { "--all-features" };
    cargo.args(cfg!(feature = "cluster").then_some(features));
    cargo.current_dir(Path::new(env!("CARGO_MANIFEST_DIR")).join("..")).stdin(Stdio::null());
    // Cargo sets these for a test. Some build scripts watch them, and would run again and again.
    remove_variables(&mut cargo, |name| {
        name.starts_with("CARGO_PKG_") || name.starts_with("CARGO_MANIFEST_") || name == "OUT_DIR"
    });
    let output = cargo.output().map_err(|fault| format!("could not run cargo: {fault}"))?;
    if !output.status.success() {
        return Err(String::from_utf8_lossy(&output.stderr).into_owned());
    }
    let executable = |line: &str| {
        let message: Value = serde_json::from_str(line).ok()?;
        Some((message["target"]["name"].as_str()?.to_owned(), message["executable"].as_str()?.into()))
    };
    Ok(String::from_utf8_lossy(&output.stdout).lines().filter_map(executable).collect())
}

fn remove_variables(command: &mut Command, unwanted: impl Fn(&str) -> bool) {
    for (name, _) in env::vars_os().filter(|(name, _)| unwanted(&name.to_string_lossy().to_uppercase())) {
        command.env_remove(name);
    }
}
