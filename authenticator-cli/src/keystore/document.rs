//! The shape of every file in the key store: a line that names the format and its version, a line of
//! JSON, and a line that authenticates those two.

use std::path::Path;

use anyhow::{Context as _, Result, bail};
use keystead_sdk::protocol::text;
use serde::{Serialize, de::DeserializeOwned};

use crate::input;

pub(super) trait Body: Serialize + DeserializeOwned {
    /// The first line, less its version.
    const FORMAT: &'static str;
}

const VERSION: &str = "v1";

pub(super) struct Document<T> {
    pub(super) body: T,
    /// The first two lines as they were written, so that no change to them goes unnoticed.
    pub(super) header: String,
    /// A ciphertext whose associated data is the header, or a signature over it.
    pub(super) seal: Vec<u8>,
}

impl<T: Body> Document<T> {
    pub(super) fn new(body: T, seal: impl FnOnce(&[u8]) -> Result<Vec<u8>>) -> Result<Self> {
        let header = format!("{} {VERSION}\n{}\n", T::FORMAT, serde_json::to_string(&body)?);
        Ok(Self { seal: seal(header.as_bytes())?, body, header })
    }

    pub(super) fn read(path: &Path) -> Result<Self> {
        Self::parse(&input::read_text_file(path)?).with_context(|| format!("cannot use {}", path.display()))
    }

    fn parse(file: &str) -> Result<Self> {
        const DAMAGED: &str = "it is damaged or cut short";
        let lines: Vec<&str> = file.lines().map(text::trim).collect();
        match lines.first().and_then(|line| line.strip_prefix(T::FORMAT)).map(str::trim_start) {
            Some(VERSION) => {}
            Some(version) if version.starts_with('v') => bail!("a newer keystead wrote it; upgrade this one"),
            _ => bail!("it is damaged, or not a {} file", T::FORMAT),
        }
        let [format, json, seal] = lines[..] else { bail!(DAMAGED) };
        Ok(Self {
            body: serde_json::from_str(json).ok().context(DAMAGED)?,
            header: format!("{format}\n{json}\n"),
            seal: text::from_base64url(seal).context(DAMAGED)?,
        })
    }

    pub(super) fn to_bytes(&self) -> Vec<u8> {
        format!("{}{}\n", self.header, text::to_base64url(&self.seal)).into_bytes()
    }
}
