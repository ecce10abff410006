//! The key store: named identities in one private folder.
//!
//! `NAME.key` never comes to hold another key. `NAME.home` names the homeserver that tokens are addressed
//! to. It changes when the account moves, so it is a file of its own, signed by the key.

mod agent;
mod document;
mod joined;
mod lock;

use std::{fmt, fs, io, path::PathBuf, str::FromStr, time::Duration};

use anyhow::{Context as _, Result, bail, ensure};
use keystead_sdk::{
    protocol::{
        DeviceCertificate, Digest, Homeserver, PublicKey, SecretKey, Signature, Signed, Signer, text,
    },
    signer::SshAgentKey,
};
use serde::{Deserialize, Serialize};

pub(crate) use self::{agent::Agent, joined::Joined};
use self::{
    document::{Body, Document},
    lock::Lock,
};
use crate::{
    disk::{self, Readers},
    input, passphrase,
};

/// Holds the name of the identity that was chosen as the default.
const DEFAULT_FILE: &str = "DEFAULT";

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
    /// In `ssh-agent`, or in the agent that `keystead unlock` starts.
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

    /// The identity called `name`, or else the default one.
    pub(crate) fn open(&self, name: Option<&Name>) -> Result<Identity> {
        let name = name.cloned().map_or_else(|| self.default_name(), Ok)?;
        self.check_exists(&name)?;
        let path = self.key_path(&name);
        Ok(Identity { file: Document::read(&path)?, path, name })
    }

    /// The only identity's, or the one that was chosen, or `default`.
    pub(crate) fn default_name(&self) -> Result<Name> {
        Ok(match &self.names()?[..] {
            [only] => only.clone(),
            _ => self.chosen()?.unwrap_or_default(),
        })
    }

    fn chosen(&self) -> Result<Option<Name>> {
        let path = self.folder.join(DEFAULT_FILE);
        let read =
            || input::read_text_file(&path)?.parse().ok().context("it does not hold an identity's name");
        path.exists().then(read).transpose().with_context(|| format!("cannot use {}", path.display()))
    }

    pub(crate) fn check_exists(&self, name: &Name) -> Result<()> {
        let names: Vec<String> = self.names()?.iter().map(Name::to_string).collect();
        ensure!(!names.is_empty(), "there is no identity in {}; run `keystead init`", self.folder.display());
        ensure!(
            names.contains(&name.0),
            "there is no identity called {name}; choose one with --identity or `keystead identity default`: {}",
            names.join(", ")
        );
        Ok(())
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
        self.create(name, &sealed(key, passphrase, certificate)?)
    }

    /// Stores a reference to a key in `ssh-agent`.
    pub(crate) fn add_agent_key(&self, name: &Name, key: &SshAgentKey) -> Result<()> {
        let body = KeyFile { key: key.public_key(), custody: Custody::SshAgent, certificate: None };
        self.create(name, &signed(body, key)?)
    }

    fn create(&self, name: &Name, file: &Document<KeyFile>) -> Result<()> {
        disk::draft(&self.key_path(name), Readers::Owner, &file.to_bytes())?.create()
    }

    pub(crate) fn make_default(&self, name: &Name) -> Result<()> {
        self.check_exists(name)?;
        disk::draft(&self.folder.join(DEFAULT_FILE), Readers::Owner, format!("{name}\n").as_bytes())?
            .replace()
    }

    /// Ends the identity's agent, and tells whether there was one.
    pub(crate) fn lock(&self, name: &Name) -> Result<bool> {
        agent::stop(&self.key_path(name).with_extension("agent"))
    }

    /// The key goes last, so that no other key ever finds its records.
    pub(crate) fn remove(&self, name: &Name) -> Result<()> {
        self.lock(name)?;
        let was_chosen = self.chosen().is_ok_and(|chosen| chosen.as_ref() == Some(name));
        let files = ["joined", "home", "key"].map(|extension| self.key_path(name).with_extension(extension));
        for file in was_chosen.then(|| self.folder.join(DEFAULT_FILE)).into_iter().chain(files) {
            match fs::remove_file(&file) {
                Err(fault) if fault.kind() == io::ErrorKind::NotFound => {}
                removed => removed.with_context(|| format!("could not remove {}", file.display()))?,
            }
        }
        disk::sync_folder(&self.folder)
    }

    fn key_path(&self, name: &Name) -> PathBuf {
        self.folder.join(format!("{name}.key"))
    }
}

/// A stored identity. What it says is authenticated by [`Self::unlock`].
pub(crate) struct Identity {
    pub(crate) name: Name,
    file: Document<KeyFile>,
    path: PathBuf,
}

impl Identity {
    /// The account that it signs for.
    pub(crate) fn user(&self) -> PublicKey {
        self.certificate().map_or(self.signing_key(), |certificate| certificate.unverified().user)
    }

    /// The account's root key, or a device's own.
    pub(crate) fn signing_key(&self) -> PublicKey {
        self.file.body.key
    }

    pub(crate) fn certificate(&self) -> Option<&Signed<DeviceCertificate>> {
        self.file.body.certificate.as_ref()
    }

    pub(crate) fn is_in_ssh_agent(&self) -> bool {
        matches!(self.file.body.custody, Custody::SshAgent)
    }

    pub(crate) fn home(&self) -> Result<Option<Homeserver>> {
        if let Some(certificate) = self.certificate() {
            return Ok(Some(certificate.unverified().homeserver.clone()));
        }
        self.read_record("home", "delete it and run `keystead signup URL` again")
    }

    pub(crate) fn record_home(&self, home: &Homeserver, key: &Key) -> Result<()> {
        self.write_record("home", home.clone(), key)
    }

    pub(crate) fn forget_home(&self) -> Result<()> {
        let path = self.path.with_extension("home");
        fs::remove_file(&path).with_context(|| format!("could not remove {}", path.display()))
    }

    fn read_record<T: Body>(&self, extension: &str, remedy: &str) -> Result<Option<T>> {
        let path = self.path.with_extension(extension);
        if !path.try_exists()? {
            return Ok(None);
        }
        let record = Document::<T>::read(&path)?;
        let is_ours = is_signed_by(&record, &self.signing_key());
        ensure!(is_ours, "{} was altered, or belongs to another key; {remedy}", path.display());
        Ok(Some(record.body))
    }

    fn write_record<T: Body>(&self, extension: &str, body: T, key: &Key) -> Result<()> {
        let record = signed(body, key.signer())?;
        disk::draft(&self.path.with_extension(extension), Readers::Owner, &record.to_bytes())?.replace()
    }

    /// Finds the key in an agent, or asks for the passphrase.
    pub(crate) fn unlock(&self) -> Result<Key> {
        if self.is_in_ssh_agent() {
            ensure!(is_signed_by(&self.file, &self.signing_key()), "the key file was altered");
            let held = agent_keys()?.into_iter().find(|held| held.public_key() == self.signing_key());
            return held
                .map(Key::Agent)
                .context("ssh-agent does not hold this identity's key; add it with ssh-add");
        }
        match self.in_own_agent() {
            Some(key) => Ok(Key::Agent(key)),
            None => Ok(Key::Secret(self.open_with_passphrase()?.into())),
        }
    }

    /// The key itself, which no agent gives out.
    pub(crate) fn open_with_passphrase(&self) -> Result<SecretKey> {
        let Document { body, header, seal } = &self.file;
        let Custody::Passphrase(lock) = &body.custody else {
            bail!(
                "this identity's key is in ssh-agent, which never gives out a key; ssh-add locks and unlocks it"
            )
        };
        passphrase::KEY.open(|passphrase| lock.open(seal, passphrase, header.as_bytes()))
    }

    /// Stores `key`, which is its own, under another passphrase.
    pub(crate) fn reseal(&self, key: &SecretKey, passphrase: &str) -> Result<()> {
        // Replacing a symbolic link would leave the old file behind it.
        let (path, file) =
            (fs::canonicalize(&self.path)?, sealed(key, passphrase, self.certificate().cloned())?);
        disk::draft(&path, Readers::Owner, &file.to_bytes())?.replace()
    }

    /// Asks for the passphrase, and leaves the key with an agent for `lifetime`.
    pub(crate) fn keep_unlocked(&self, lifetime: Duration) -> Result<()> {
        let key = self.open_with_passphrase()?;
        let agent = Agent {
            link: self.path.with_extension("agent"),
            label: self.label(),
            seconds: lifetime.as_secs(),
        };
        agent.start(&key).context("could not start the agent")
    }

    pub(crate) fn is_unlocked(&self) -> bool {
        self.in_own_agent().is_some()
    }

    fn in_own_agent(&self) -> Option<SshAgentKey> {
        agent::find(&self.path.with_extension("agent"), &self.label())
            .filter(|key| key.public_key() == self.signing_key())
    }

    fn label(&self) -> String {
        Digest::of(&self.file.to_bytes()).to_string()
    }
}

/// The Ed25519 keys of the user's `ssh-agent`.
pub(crate) fn agent_keys() -> Result<Vec<SshAgentKey>> {
    let socket =
        std::env::var_os("SSH_AUTH_SOCK").context("SSH_AUTH_SOCK is not set; is ssh-agent running?")?;
    Ok(SshAgentKey::list(socket)?)
}

fn sealed(
    key: &SecretKey,
    passphrase: &str,
    certificate: Option<Signed<DeviceCertificate>>,
) -> Result<Document<KeyFile>> {
    let lock = Lock::generate();
    let body = KeyFile { key: key.public_key(), custody: Custody::Passphrase(lock.clone()), certificate };
    Document::new(body, |header| lock.close(key, passphrase, header))
}

/// The header opens with the format's name, so its signature cannot pass for any other message's.
fn signed<T: Body>(body: T, signer: &dyn Signer) -> Result<Document<T>> {
    Document::new(body, |header| Ok(signer.sign(header)?.as_bytes().to_vec()))
}

fn is_signed_by<T>(document: &Document<T>, key: &PublicKey) -> bool {
    let signature = document.seal.as_slice().try_into().map(Signature::from_bytes);
    signature.is_ok_and(|signature| key.verify("file", document.header.as_bytes(), &signature).is_ok())
}
