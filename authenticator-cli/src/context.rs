//! What every command starts from: the settings, the key store and a client.

use std::{env, path::PathBuf, time::Duration};

use anyhow::{Context as _, Result};
use keystead_sdk::{
    Capabilities, Client, Discovery, Homeserver, Session,
    signer::{Authenticator, Manager, SignerError},
};

use crate::keystore::{Identity, Key, KeyStore, Name};

/// A grant that could not be ended is harmless: its key dies with this process.
const SIGN_OUT_PATIENCE: Duration = Duration::from_secs(10);

#[derive(clap::Args)]
#[command(next_help_heading = "Global options")]
pub(crate) struct Settings {
    /// The key store's folder [default: ~/.keystead]
    #[arg(long, global = true, env = "KEYSTEAD_HOME", value_name = "DIR")]
    home: Option<PathBuf>,
    /// Which identity to use [default: the only one, or "default"]
    #[arg(long, short, global = true, env = "KEYSTEAD_IDENTITY", value_name = "NAME")]
    identity: Option<Name>,
    /// Let links lead to loopback and private networks
    #[arg(long, global = true, env = "KEYSTEAD_ALLOW_PRIVATE_HOSTS")]
    #[arg(value_parser = clap::builder::BoolishValueParser::new())]
    allow_private_hosts: bool,
    /// Where to look up and publish homeservers: off, public, or pkarr relay URLs joined by commas
    #[arg(long, global = true, env = "KEYSTEAD_DISCOVERY", value_name = "WHERE", default_value = "off")]
    discovery: Discovery,
}

pub(crate) struct Context {
    pub(crate) store: KeyStore,
    pub(crate) client: Client,
    name: Option<Name>,
}

/// An identity whose key can sign.
pub(crate) struct Unlocked {
    pub(crate) identity: Identity,
    pub(crate) key: Key,
    pub(crate) authenticator: Authenticator,
}

impl Context {
    pub(crate) fn new(settings: Settings) -> Result<Self> {
        let folder = settings.home.or_else(|| Some(env::home_dir()?.join(".keystead")));
        Ok(Self {
            store: KeyStore { folder: folder.context("there is no home folder; set KEYSTEAD_HOME")? },
            client: Client::builder()
                .allow_private_hosts(settings.allow_private_hosts)
                .discovery(settings.discovery)
                .build()?,
            name: settings.identity,
        })
    }

    /// The name for an identity that is about to be made.
    pub(crate) fn new_name(&self) -> Result<Name> {
        let name = self.name.clone().unwrap_or_default();
        self.store.check_free(&name).map(|()| name)
    }

    pub(crate) fn identity(&self) -> Result<Identity> {
        self.store.open(self.name.as_ref())
    }

    /// The homeserver on record, for commands that also work without an identity.
    pub(crate) fn home(&self) -> Result<Option<Homeserver>> {
        if self.store.names()?.is_empty() { Ok(None) } else { self.identity()?.home() }
    }

    pub(crate) fn unlock(&self) -> Result<Unlocked> {
        let identity = self.identity()?;
        let (home, key) = (identity.home()?, identity.unlock()?);
        let mut authenticator = match (key.clone(), identity.certificate().cloned()) {
            (Key::Secret(key), Some(certificate)) => {
                Authenticator::for_device(&self.client, *key, certificate)
            }
            (Key::Secret(key), None) => Authenticator::new(&self.client, *key),
            (Key::Agent(key), _) => Authenticator::with_signer(&self.client, key),
        };
        if let Some(home) = home {
            authenticator = authenticator.at(home);
        }
        let authenticator = authenticator.cache_manifests_in(self.store.folder.join("manifests"));
        Ok(Unlocked { identity, key, authenticator })
    }

    /// For commands that need a homeserver: without one, nobody is asked for a passphrase.
    pub(crate) fn authenticator(&self) -> Result<Authenticator> {
        self.identity()?.home()?.ok_or(SignerError::NoHomeserver)?;
        Ok(self.unlock()?.authenticator)
    }

    /// Makes the homeserver of `authenticator` the one on record for `user`, here and in discovery.
    pub(crate) async fn settle(&self, user: &Unlocked, authenticator: &Authenticator) -> Result<()> {
        let home = authenticator.home().ok_or(SignerError::NoHomeserver)?;
        user.identity.record_home(home, &user.key)?;
        if self.client.has_discovery() {
            let failure = || {
                format!(
                    "your homeserver is {}, but that is not published; `keystead signup URL` tries again",
                    home.url
                )
            };
            authenticator.publish().await.with_context(failure)?;
        }
        Ok(())
    }

    /// Does `work` as the account's manager, with no right to any file.
    pub(crate) async fn manage<T>(
        &self,
        work: impl AsyncFnOnce(&Manager) -> Result<T, SignerError>,
    ) -> Result<T> {
        Ok(manage(&self.authenticator()?, Capabilities::default(), work).await?)
    }
}

/// Does `work` as the account's manager, and signs out whatever comes of it.
pub(crate) async fn manage<T>(
    authenticator: &Authenticator,
    capabilities: Capabilities,
    work: impl AsyncFnOnce(&Manager) -> Result<T, SignerError>,
) -> Result<T, SignerError> {
    let manager = authenticator.manage(capabilities).await?;
    let result = work(&manager).await;
    let _ = tokio::time::timeout(SIGN_OUT_PATIENCE, manager.sign_out()).await;
    result
}

/// Does `work`, then signs out of `session` whatever comes of it, Ctrl-C included.
///
/// From here on Ctrl-C no longer ends the process at once, so nothing may be asked afterwards.
pub(crate) async fn signed_in<T>(session: &Session, work: impl Future<Output = Result<T>>) -> Result<T> {
    let result = tokio::select! {
        biased;
        result = work => result,
        Ok(()) = tokio::signal::ctrl_c() => Err(anyhow::anyhow!("interrupted")),
    };
    let _ = tokio::time::timeout(SIGN_OUT_PATIENCE, session.sign_out()).await;
    result
}
