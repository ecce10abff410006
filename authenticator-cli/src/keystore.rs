//! The key store: named identities in one private folder.
//!
//! `NAME.key` is written once and never replaced. `NAME.home` names the homeserver that tokens are
//! addressed to. It changes when the account moves, so it is a file of its own, signed by the key.

mod document;
mod lock;

use std::{fmt, fs, io, path::PathBuf, str::FromStr};

use anyhow::{Context as _, Result, bail, ensure};
use keystead_sdk::{
    protocol::{DeviceCertificate, Homeserver, PublicKey, SecretKey, Signature, Signed, Signer, text},
    signer::SshAgentKey,
};
use serde::{Deserialize, Serialize};

use self::{
    document::{Body, Document},
    lock::Lock,
};
use crate::{
    disk::{self, Readers},
    passphrase,
};

/// An identity's name, which is safe as a file name and the same on every file system.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Serialize)]
pub(crate) struct Name(String);

impl Default for Name {
    fn default() -> Self {
        Self("default".to_owned())
    }
}

impl FromStr for Name {
    type Err = &'static str;

    fn from_str(name: &str) -> Result<Self, &'static str> {
        let name = text::trim(name).to_ascii_lowercase();
        let is_plain = name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte));
        if is_plain && (1..=64).contains(&name.len()) {
            return Ok(Self(name));
        }
        Err("expected 1 to 64 letters, digits, - or _")
    }
}

impl fmt::Display for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.0)
    }
}

#[derive(Serialize, Deserialize)]
struct KeyFile {
    key: PublicKey,
    custody: Custody,
    certificate: Option<Signed<DeviceCertificate>>,
}

impl Body for KeyFile {
    const FORMAT: &'static str = "keystead-identity";
}

#[derive(Serialize, Deserialize)]
#[serde(tag = "kind", rename_all = "snake_case")]
enum Custody {
    /// The file's seal is the encrypted seed.
    Passphrase(Lock),
    /// The file's seal is the key's signature.
    SshAgent,
}

impl Body for Homeserver {
    const FORMAT: &'static str = "keystead-homeserver-record";
}

/// A key that is ready to sign.
#[derive(Clone)]
pub(crate) enum Key {
    Secret(Box<SecretKey>),
    Agent(SshAgentKey),
}

impl Key {
    fn signer(&self) -> &dyn Signer {
        match self {
            Self::Secret(key) => &**key,
            Self::Agent(key) => key,
        }
    }
}

pub(crate) struct KeyStore {
    pub(crate) folder: PathBuf,
}

impl KeyStore {
    pub(crate) fn names(&self) -> Result<Vec<Name>> {
        let entries = match fs::read_dir(&self.folder) {
            Err(fault) if fault.kind() == io::ErrorKind::NotFound => return Ok(Vec::new()),
            entries => entries.with_context(|| format!("could not read {}", self.folder.display()))?,
        };
        let name_of = |entry: fs::DirEntry| entry.file_name().to_str()?.strip_suffix(".key")?.parse().ok();
        let mut names: Vec<Name> = entries.flatten().filter_map(name_of).collect();
        names.sort();
        Ok(names)
    }

    /// The identity called `name`; without a name, the only one or the default one.
    pub(crate) fn open(&self, name: Option<&Name>) -> Result<Identity> {
        let names = self.names()?;
        let name = match (name, &names[..]) {
            (_, []) => bail!("there is no identity in {}; run `keystead init`", self.folder.display()),
            (Some(name), _) | (None, [name]) => name.clone(),
            (None, _) => Name::default(),
        };
        if !names.contains(&name) {
            let names: Vec<String> = names.iter().map(Name::to_string).collect();
            bail!("there is no identity called {name}; choose one with --identity: {}", names.join(", "));
        }
        let path = self.key_path(&name);
        Ok(Identity { file: Document::read(&path)?, home_path: path.with_extension("home"), name })
    }

    /// Fails early, before anyone is asked anything, if `name` cannot be created.
    pub(crate) fn check_free(&self, name: &Name) -> Result<()> {
        disk::create_private_folder(&self.folder)?;
        let path = self.key_path(name);
        ensure!(
            path.symlink_metadata().is_err(),
            "the identity {name} already exists, and is never overwritten; name another with --identity"
        );
        Ok(())
    }

    /// Stores `key` under `passphrase`. A device's key comes with its `certificate`.
    pub(crate) fn add(
        &self,
        name: &Name,
        key: &SecretKey,
        passphrase: &str,
        certificate: Option<Signed<DeviceCertificate>>,
    ) -> Result<()> {
        let lock = Lock::generate();
        let body = KeyFile { key: key.public_key(), custody: Custody::Passphrase(lock.clone()), certificate };
        self.create(name, &Document::new(body, |header| lock.close(key, passphrase, header))?)
    }

    /// Stores a reference to a key in `ssh-agent`.
    pub(crate) fn add_agent_key(&self, name: &Name, key: &SshAgentKey) -> Result<()> {
        let body = KeyFile { key: key.public_key(), custody: Custody::SshAgent, certificate: None };
        self.create(name, &signed(body, key)?)
    }

    fn create(&self, name: &Name, file: &Document<KeyFile>) -> Result<()> {
        disk::draft(&self.key_path(name), Readers::Owner, &file.to_bytes())?.create()
    }

    fn key_path(&self, name: &Name) -> PathBuf {
        self.folder.join(format!("{name}.key"))
    }
}

/// A stored identity. What it says is authenticated by [`Self::unlock`].
pub(crate) struct Identity {
    pub(crate) name: Name,
    file: Document<KeyFile>,
    home_path: PathBuf,
}

impl Identity {
    /// The account that it signs for.
    pub(crate) fn user(&self) -> PublicKey {
        self.certificate().map_or(self.file.body.key, |certificate| certificate.unverified().user)
    }

    pub(crate) fn certificate(&self) -> Option<&Signed<DeviceCertificate>> {
        self.file.body.certificate.as_ref()
    }

    pub(crate) fn is_in_agent(&self) -> bool {
        matches!(self.file.body.custody, Custody::SshAgent)
    }

    pub(crate) fn home(&self) -> Result<Option<Homeserver>> {
        if let Some(certificate) = self.certificate() {
            return Ok(Some(certificate.unverified().homeserver.clone()));
        }
        if !self.home_path.try_exists()? {
            return Ok(None);
        }
        let record = Document::<Homeserver>::read(&self.home_path)?;
        ensure!(
            is_signed_by(&record, &self.file.body.key),
            "{} was altered, or belongs to another key; delete it and run `keystead signup URL` again",
            self.home_path.display()
        );
        Ok(Some(record.body))
    }

    pub(crate) fn record_home(&self, home: &Homeserver, key: &Key) -> Result<()> {
        let record = signed(home.clone(), key.signer())?;
        disk::draft(&self.home_path, Readers::Owner, &record.to_bytes())?.replace()
    }

    pub(crate) fn forget_home(&self) -> Result<()> {
        fs::remove_file(&self.home_path)
            .with_context(|| format!("could not remove {}", self.home_path.display()))
    }

    /// Asks for the passphrase, or finds the key in `ssh-agent`.
    pub(crate) fn unlock(&self) -> Result<Key> {
        let Document { body, header, seal } = &self.file;
        match &body.custody {
            Custody::Passphrase(lock) => {
                Ok(Key::Secret(Box::new(lock.open(seal, &passphrase::KEY.existing()?, header.as_bytes())?)))
            }
            Custody::SshAgent => {
                ensure!(is_signed_by(&self.file, &body.key), "the key file was altered");
                let held = agent_keys()?.into_iter().find(|held| held.public_key() == body.key);
                held.map(Key::Agent)
                    .context("ssh-agent does not hold this identity's key; add it with ssh-add")
            }
        }
    }
}

/// The Ed25519 keys of the user's `ssh-agent`.
pub(crate) fn agent_keys() -> Result<Vec<SshAgentKey>> {
    let socket =
        std::env::var_os("SSH_AUTH_SOCK").context("SSH_AUTH_SOCK is not set; is ssh-agent running?")?;
    Ok(SshAgentKey::list(socket)?)
}

/// The header opens with the format's name, so its signature cannot pass for any other message's.
fn signed<T: Body>(body: T, signer: &dyn Signer) -> Result<Document<T>> {
    Document::new(body, |header| Ok(signer.sign(header)?.as_bytes().to_vec()))
}

fn is_signed_by<T>(document: &Document<T>, key: &PublicKey) -> bool {
    let signature = document.seal.as_slice().try_into().map(Signature::from_bytes);
    signature.is_ok_and(|signature| key.verify("file", document.header.as_bytes(), &signature).is_ok())
}
