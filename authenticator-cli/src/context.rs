//! What every command starts from: the settings, the key store and a client.

use std::{cell::OnceCell, env, path::PathBuf, time::Duration};

use anyhow::{Context as _, Result, ensure};
use keystead_sdk::{
    Capabilities, Client, Discovery, Homeserver, ServerUrl, Session,
    signer::{Authenticator, Manager, SignerError},
};

use crate::{
    keystore::{Identity, Key, KeyStore, Name},
    signals::interruptible,
};

/// A grant that could not be ended is harmless: its key dies with this process.
const SIGN_OUT_PATIENCE: Duration = Duration::from_secs(10);

#[derive(clap::Args)]
#[command(next_help_heading = "Global options")]
pub(crate) struct Settings {
    /// The key store's folder [default: ~/.keystead]
    #[arg(long, global = true, env = "KEYSTEAD_HOME", value_name = "DIR")]
    home: Option<PathBuf>,
    /// Which identity to use [default: see `keystead identities`]
    #[arg(long, short, global = true, env = "KEYSTEAD_IDENTITY", value_name = "NAME")]
    identity: Option<Name>,
    /// Let links lead to loopback and private networks
    #[arg(long, global = true, env = "KEYSTEAD_ALLOW_PRIVATE_HOSTS")]
    #[arg(value_parser = clap::builder::BoolishValueParser::new())]
    allow_private_hosts: bool,
    /// Where to look up and publish homeservers: off, public, or pkarr relay URLs joined by commas
    #[arg(long, global = true, env = "KEYSTEAD_DISCOVERY", value_name = "WHERE", default_value = "off")]
    discovery: Discovery,
    /// Act on the account that you left at a former homeserver
    #[arg(long, global = true, value_name = "URL")]
    at: Option<ServerUrl>,
}

pub(crate) struct Context {
    pub(crate) store: KeyStore,
    pub(crate) client: Client,
    name: Option<Name>,
    pub(crate) former: Option<ServerUrl>,
    /// So that no command asks twice for the passphrase.
    unlocked: OnceCell<Unlocked>,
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
            former: settings.at,
            unlocked: OnceCell::new(),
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

    pub(crate) fn named_or_all(&self) -> Result<Vec<Name>> {
        self.name
            .clone()
            .map_or_else(|| self.store.names(), |name| self.store.check_exists(&name).map(|()| vec![name]))
    }

    /// Where the account that commands act on is.
    pub(crate) fn home_url(&self) -> Result<ServerUrl> {
        let on_record = || Ok(self.identity()?.home()?.ok_or(SignerError::NoHomeserver)?.url);
        self.former.clone().map_or_else(on_record, Ok)
    }

    /// The homeserver on record, for commands that also work without an identity.
    pub(crate) fn home(&self) -> Result<Option<Homeserver>> {
        if self.store.names()?.is_empty() { Ok(None) } else { self.identity()?.home() }
    }

    pub(crate) fn unlock(&self) -> Result<&Unlocked> {
        self.unlock_by(Identity::unlock)
    }

    pub(crate) fn unlock_by(&self, unlock: impl FnOnce(&Identity) -> Result<Key>) -> Result<&Unlocked> {
        if let Some(unlocked) = self.unlocked.get() {
            return Ok(unlocked);
        }
        let identity = self.identity()?;
        let (home, key) = (identity.home()?, unlock(&identity)?);
        let mut authenticator = match (key.clone(), identity.certificate().cloned()) {
            (Key::Secret(key), Some(certificate)) => {
                Authenticator::for_device(&self.client, *key, certificate)
            }
            (Key::Secret(key), None) => Authenticator::new(&self.client, *key),
            (Key::Agent(key), Some(certificate)) => Authenticator::for_device(&self.client, key, certificate),
            (Key::Agent(key), None) => Authenticator::with_signer(&self.client, key),
        };
        if let Some(home) = home {
            authenticator = authenticator.at(home);
        }
        let authenticator = authenticator.cache_manifests_in(self.store.folder.join("manifests"));
        Ok(self.unlocked.get_or_init(|| Unlocked { identity, key, authenticator }))
    }

    /// The authenticator for the account at [`Self::home_url`]. Without one, nobody is asked for a passphrase.
    pub(crate) async fn authenticator(&self) -> Result<Authenticator> {
        let Some(url) = &self.former else {
            self.home_url()?;
            return Ok(self.unlock()?.authenticator.clone());
        };
        let identity = self.identity()?;
        ensure!(identity.certificate().is_none(), SignerError::RootOnly("act at another homeserver"));
        let former = self.client.homeserver(url).await?;
        // Were it to claim the present one's key, it could pass our token on and act there.
        ensure!(
            identity.home()?.is_none_or(|present| present.key != former.key),
            "{url} has the key of your present homeserver; leave out --at to act there"
        );
        let there = self.unlock()?.authenticator.clone().at(former);
        Ok(there.check_home().await.map(|()| there)?)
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
        Ok(manage(&self.authenticator().await?, Capabilities::default(), work).await?)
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

/// Does `work` as [`interruptible`] does, then signs out of `session` whatever comes of it.
pub(crate) async fn signed_in<T>(session: &Session, work: impl Future<Output = Result<T>>) -> Result<T> {
    let result = interruptible(work).await;
    sign_out(session).await;
    result
}

pub(crate) async fn sign_out(session: &Session) {
    let _ = tokio::time::timeout(SIGN_OUT_PATIENCE, session.sign_out()).await;
}
