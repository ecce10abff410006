//! Settings and the authenticator. Files of binaries and of optional features are compiled in here.

#![no_main]

#[allow(dead_code, unused_imports, unused_macros, reason = "only the parsers are called")]
#[path = "../../authenticator-cli/src"]
mod authenticator {
    #[macro_use]
    pub(crate) mod terminal;
    pub(crate) mod disk;
    pub(crate) mod input;
    pub(crate) mod keystore;
    pub(crate) mod names;
    pub(crate) mod passphrase;
    pub(crate) mod phrase;
    pub(crate) mod place;
    pub(crate) mod signals;
}

#[allow(dead_code, reason = "only the parser is called")]
#[path = "../../homeserver/store/src/postgres/address.rs"]
mod postgres;

use std::{fs, path::PathBuf, sync::LazyLock, time::Duration};

use authenticator::*;
use clap::{Args, Command};
use keystead_edge::{Rate, SecretUrl, fuzzing, parse_duration, parse_size};
use keystead_fuzz::accepted;
use keystead_protocol::{SecretKey, text};

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    static SETTINGS: LazyLock<Command> =
        LazyLock::new(|| keystead_homeserver::Config::augment_args(Command::new("settings")));

    let text = String::from_utf8_lossy(input);
    fuzzing::settings_file(input, &SETTINGS);
    fuzzing::request_head(input);
    units(&text);
    database_url(&text);
    arguments(&text);
    key_store(input);
    agent(input);
});

fn units(input: &str) {
    if let Some(size) = accepted(parse_size(input)) {
        assert_eq!(parse_size(&size.to_string()), Ok(size));
    }
    if let Some(duration) = accepted(parse_duration(input)) {
        assert_eq!(parse_duration(&format!("{}ms", duration.as_millis())), Ok(duration));
    }
    if let Some(rate) = accepted(input.parse::<Rate>()) {
        assert_eq!(format!("{}/{}ms", rate.amount(), rate.period().as_millis()).parse(), Ok(rate));
    }
}

fn database_url(input: &str) {
    let Ok(url) = input.parse::<SecretUrl>();
    match postgres::parse(url.expose()) {
        Ok((config, roots)) if config.get_ssl_mode() == tokio_postgres::config::SslMode::Disable => {
            let is_local = roots.is_none() && config.get_hostaddrs().iter().all(|ip| ip.is_loopback());
            assert!(is_local || input.contains("sslmode=disable"));
        }
        result => drop(accepted(result)),
    }
}

fn arguments(typed: &str) {
    if let Some(life) = accepted(input::parse_lifetime(typed)) {
        assert!(life >= Duration::from_secs(1));
        assert_eq!(input::parse_lifetime(&format!("{}s", life.as_secs())).unwrap(), life);
    }
    if let Some(name) = accepted(typed.parse::<keystore::Name>()) {
        assert!(!name.to_string().contains(['/', '\\', '.']));
    }
    if let Some(place) = accepted(typed.parse::<place::Place>()) {
        assert_eq!(place.path.as_str().parse::<place::Place>().unwrap().path, place.path);
    }
    if !typed.contains('\\') {
        assert_eq!(names::unescape(&text::printable(typed)), typed);
    }
    accepted(phrase::restore(typed));
}

fn agent(request: &[u8]) {
    static KEY: LazyLock<SecretKey> = LazyLock::new(SecretKey::generate);

    let reply = keystead_sdk::signer::answer_as_ssh_agent(&*KEY, "label", request);
    assert!(!reply.windows(32).any(|part| part == KEY.seed().expose()));
}

/// The input as a text file, as a key file, and as the homeserver record beside a good key file.
fn key_store(input: &[u8]) {
    static FOLDER: LazyLock<PathBuf> = LazyLock::new(|| {
        let folder = tempfile::tempdir().unwrap().keep();
        let good = include_bytes!("../../tests/tests/cli/key-store-v1/default.key");
        fs::write(folder.join("good.key"), good).unwrap();
        folder
    });

    for name in ["input.key", "good.home"] {
        // Truncating a file makes some file systems flush it.
        fs::remove_file(FOLDER.join(name)).ok();
        fs::write(FOLDER.join(name), input).unwrap();
    }
    if let Ok(read) = input::read_text_file(&FOLDER.join("input.key")) {
        assert_eq!(text::trim(&read), *read);
    }
    let store = keystore::KeyStore { folder: FOLDER.clone() };
    let open = |name: &str| store.open(Some(&name.parse().unwrap()));
    accepted(open("input").map_err(|fault| format!("{fault:#}")));
    if let Ok(home) = open("good").unwrap().home() {
        assert_eq!(home.unwrap().url.as_str(), "http://127.0.0.1:40677", "only the signed record passes");
    }
}
