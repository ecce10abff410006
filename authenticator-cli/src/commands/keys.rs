//! Keeping a key unlocked, changing its passphrase, and tidying the key store.

use std::time::{Duration, SystemTime};

use anyhow::{Result, bail, ensure};
use keystead_sdk::Timestamp;

use crate::{
    context::Context, input::parse_lifetime, keystore::Name, listing::span, passphrase, terminal::Terminal,
};

#[derive(clap::Args)]
pub(crate) struct Unlock {
    /// How long, such as 10m or 8h
    #[arg(long = "for", value_name = "TIME", value_parser = parse_lifetime, default_value = "1h")]
    lifetime: Duration,
}

impl Unlock {
    pub(crate) fn run(self, context: &Context) -> Result<()> {
        let identity = context.identity()?;
        identity.keep_unlocked(self.lifetime)?;
        let until = Timestamp::from(SystemTime::now()).plus(self.lifetime);
        say!("The identity {} is unlocked for {}, until {until}.", identity.name, span(self.lifetime));
        say!("Any program of yours can use it meanwhile. `keystead lock` ends that.");
        Ok(())
    }
}

/// Without --identity it locks all, since whoever walks away from a machine means all.
pub(crate) fn lock(context: &Context) -> Result<()> {
    let mut was_unlocked = false;
    for name in context.named_or_all()? {
        if context.store.lock(&name)? {
            say!("Locked the identity {name}.");
            was_unlocked = true;
        }
    }
    if !was_unlocked {
        say!("Nothing was unlocked.");
    }
    Ok(())
}

pub(crate) fn change_passphrase(context: &Context) -> Result<()> {
    let identity = context.identity()?;
    let key = identity.open_with_passphrase()?;
    identity.reseal(&key, &passphrase::NEW.choose()?)?;
    context.store.lock(&identity.name)?;
    say!("Changed the passphrase of the identity {}.", identity.name);
    say!("Backups of the key store, and recovery files, still open with the one that they had.");
    for name in context.store.names()?.iter().filter(|name| **name != identity.name) {
        if context.store.open(Some(name)).is_ok_and(|other| other.signing_key() == key.public_key()) {
            say!("WARNING: the identity {name} holds the same key, under a passphrase of its own.");
            say!("To be rid of it: keystead identity remove {name}");
        }
    }
    Ok(())
}

#[derive(clap::Subcommand)]
pub(crate) enum Identity {
    /// Choose the identity that commands use without --identity
    Default {
        /// Its name, from `keystead identities`
        name: Name,
    },
    /// Delete an identity's key from this machine. The account stays
    Remove {
        /// Its name, from `keystead identities`
        name: Name,
        /// Do not ask
        #[arg(long, short)]
        yes: bool,
    },
}

impl Identity {
    pub(crate) async fn run(self, context: &Context) -> Result<()> {
        match self {
            Self::Default { name } => {
                context.store.make_default(&name)?;
                say!("Commands now use the identity {name}.");
            }
            Self::Remove { name, yes } => {
                context.store.check_exists(&name)?;
                // A damaged file can be removed too.
                let loss = match context.store.open(Some(&name)) {
                    Ok(identity) if identity.is_in_ssh_agent() => "Its key stays in ssh-agent.".to_owned(),
                    Ok(identity) if identity.certificate().is_some() => format!(
                        "The apps that this device approved go on working until you run\n\
                         keystead device revoke {}",
                        identity.signing_key()
                    ),
                    _ => "Without its recovery phrase, the account is then lost FOR GOOD.".to_owned(),
                };
                let facts = format!("This deletes the identity {name} from this machine.\n{loss}\n");
                match Terminal::open() {
                    _ if yes => {}
                    Some(terminal) => {
                        ensure!(terminal.confirm(&facts, "Delete it?").await?, "nothing was deleted")
                    }
                    None => bail!("there is no terminal to ask on, so nothing was deleted; pass --yes"),
                }
                context.store.remove(&name)?;
                say!("Removed the identity {name}.");
            }
        }
        Ok(())
    }
}
