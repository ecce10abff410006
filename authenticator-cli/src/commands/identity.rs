//! Making, restoring and showing identities.

use std::{
    io::{self, IsTerminal},
    path::PathBuf,
};

use anyhow::{Context as _, Result, bail};
use keystead_sdk::{
    protocol::{
        Capabilities, PublicKey, Secret, SecretKey, ServerUrl, Signer, Timestamp,
        pubky::{self, open_recovery_file, seal_recovery_file},
        text,
    },
    signer::{SignerError, SshAgentKey},
};
use serde::Serialize;
use unicode_normalization::UnicodeNormalization;
use zeroize::Zeroizing;

use crate::{
    context::Context,
    disk::{self, Readers},
    input,
    keystore::{self, Identity, Name},
    listing::{Format, cell, count, print_json},
    passphrase, phrase,
    terminal::{Terminal, print, print_once},
};

#[derive(clap::Args)]
pub(crate) struct Init {
    /// Use an Ed25519 key in ssh-agent: the only one, or the one with this comment or public key
    #[arg(long, value_name = "KEY", num_args = 0..=1, default_missing_value = "")]
    ssh_agent: Option<String>,
}

impl Init {
    pub(crate) fn run(self, context: &Context) -> Result<()> {
        let name = context.new_name()?;
        if let Some(wanted) = self.ssh_agent {
            let key = choose_agent_key(text::trim(&wanted))?;
            context.store.add_agent_key(&name, &key)?;
            say!("Any host that you forward this agent to can sign as you. There is no recovery phrase.");
            announce(context, &name, key.public_key());
            return Ok(());
        }
        let passphrase = passphrase::KEY.choose()?;
        let (phrase, key) = phrase::generate();
        say!("Your recovery phrase follows. Write it down: it is shown once, and nothing else can");
        say!("bring back a lost key. Anyone who has it has your account.");
        // First, so that no key is ever stored whose phrase went nowhere.
        print_once("recovery phrase", &phrase)?;
        context.store.add(&name, &key, &passphrase, None)?;
        announce(context, &name, key.public_key());
        Ok(())
    }
}

fn choose_agent_key(wanted: &str) -> Result<SshAgentKey> {
    let keys = keystore::agent_keys()?;
    let is_wanted = |key: &&SshAgentKey| {
        ["", key.comment()].contains(&wanted)
            || wanted.starts_with(&key.to_openssh())
            || wanted.parse() == Ok(key.public_key())
    };
    if let [key] = keys.iter().filter(is_wanted).collect::<Vec<&SshAgentKey>>()[..] {
        return Ok(key.clone());
    }
    let held: Vec<String> =
        keys.iter().map(|key| format!("{} ({})", key.public_key(), key.comment())).collect();
    if held.is_empty() {
        bail!("ssh-agent holds no Ed25519 key; add one with ssh-add");
    }
    bail!("name exactly one of ssh-agent's keys after --ssh-agent: {}", held.join(", "))
}

fn announce(context: &Context, name: &Name, key: PublicKey) {
    say!("The identity {name} has the key {key}");
    let choice = match context.store.default_name().is_ok_and(|default| default == *name) {
        true => String::new(),
        false => format!(" --identity {name}"),
    };
    say!("Next, name your homeserver: keystead{choice} signup URL");
}

/// Reads a recovery phrase, or the link with which Pubky Ring exports a key.
pub(crate) fn restore(context: &Context) -> Result<()> {
    let name = context.new_name()?;
    let written = match Terminal::open().filter(|_| io::stdin().is_terminal()) {
        Some(terminal) => {
            terminal.ask_secret_lines("Recovery phrase (not shown as you type): ", |so_far| {
                let missing = Some(phrase::missing_words(so_far) as u64).filter(|missing| *missing > 0);
                let missing = missing.filter(|_| !pubky::Link::has_scheme(so_far))?;
                Some(format!("{} to go: ", count(missing, "word")))
            })?
        }
        None => input::read_stdin()?,
    };
    let key = match pubky::Link::has_scheme(&written).then(|| written.parse()).transpose()? {
        None => phrase::restore(&written)?,
        Some(pubky::Link::SecretExport(seed)) => SecretKey::from_seed(&seed),
        Some(_) => bail!("this link holds no key; it is for `keystead approve`"),
    };
    adopt(context, &name, &key)
}

fn adopt(context: &Context, name: &Name, key: &SecretKey) -> Result<()> {
    context.store.add(name, key, &passphrase::KEY.choose()?, None)?;
    announce(context, name, key.public_key());
    print(key.public_key())
}

#[derive(clap::Subcommand)]
pub(crate) enum Recovery {
    /// Write the root key to a Pubky recovery file
    Export {
        /// The file to make, such as me.pkarr
        file: PathBuf,
    },
    /// Make an identity from a Pubky recovery file
    Import {
        /// The .pkarr file
        file: PathBuf,
    },
}

impl Recovery {
    pub(crate) fn run(self, context: &Context) -> Result<()> {
        match self {
            Self::Import { file } => {
                let name = context.new_name()?;
                let sealed = input::read_file(&file, 4096)?;
                let seed =
                    passphrase::RECOVERY_FILE.open(|passphrase| open_in_any_form(&sealed, passphrase))?;
                adopt(context, &name, &SecretKey::from_seed(&seed))
            }
            Self::Export { file } => {
                let identity = context.identity()?;
                if identity.certificate().is_some() {
                    bail!(SignerError::RootOnly("write a recovery file"));
                }
                let key = identity.open_with_passphrase()?;
                let sealed = seal_recovery_file(&key.seed(), &passphrase::RECOVERY_FILE.choose()?)?;
                disk::draft(&file, Readers::Owner, &sealed)?.create()?;
                say!(
                    "Wrote {}. Its format has no random salt, so only a strong passphrase protects it.",
                    file.display()
                );
                Ok(())
            }
        }
    }
}

/// Pubky stretches a passphrase's bytes as they were typed, and keyboards differ in how they compose accents.
fn open_in_any_form(sealed: &[u8], passphrase: &str) -> Result<Option<Secret>> {
    let forms =
        [passphrase.to_owned(), passphrase.nfc().collect(), passphrase.nfd().collect()].map(Zeroizing::new);
    for (_, form) in forms.iter().enumerate().filter(|(at, form)| !forms[..*at].contains(form)) {
        match open_recovery_file(sealed, form) {
            Err(fault) if fault.to_string().contains("passphrase is wrong") => {}
            opened => return Ok(Some(opened?)),
        }
    }
    Ok(None)
}

#[derive(Serialize)]
struct Summary {
    name: Name,
    key: PublicKey,
    signer: &'static str,
    homeserver: Option<ServerUrl>,
    homeserver_key: Option<PublicKey>,
    device: Option<DeviceSummary>,
    unlocked: bool,
}

#[derive(Serialize)]
struct DeviceSummary {
    key: PublicKey,
    capabilities: Capabilities,
    manage: bool,
    expires_at: Timestamp,
}

impl Summary {
    fn of(identity: Identity) -> Result<Self> {
        let home = identity.home().with_context(|| format!("the identity {}", identity.name))?;
        let device =
            identity.certificate().map(|signed| signed.unverified()).map(|certificate| DeviceSummary {
                key: certificate.device,
                capabilities: certificate.capabilities.clone(),
                manage: certificate.manage,
                expires_at: certificate.expires_at,
            });
        Ok(Self {
            key: identity.user(),
            signer: match (&device, identity.is_in_ssh_agent()) {
                (Some(_), _) => "device",
                (None, true) => "ssh-agent",
                (None, false) => "root",
            },
            homeserver: home.as_ref().map(|home| home.url.clone()),
            homeserver_key: home.map(|home| home.key),
            device,
            unlocked: identity.is_unlocked(),
            name: identity.name,
        })
    }
}

pub(crate) fn whoami(context: &Context, format: Format) -> Result<()> {
    let summary = Summary::of(context.identity()?)?;
    if format.json {
        return print_json(&summary);
    }
    print(summary.key)?;
    match &summary.homeserver {
        Some(homeserver) => say!("The identity {} is at the homeserver {homeserver}", summary.name),
        None => say!("The identity {} has no homeserver yet: keystead signup URL", summary.name),
    }
    if summary.unlocked {
        say!("It is unlocked; `keystead lock` ends that.");
    }
    if let Some(DeviceSummary { key, capabilities, expires_at, .. }) = summary.device {
        say!("This machine is its device {key}, and can grant {capabilities} until {expires_at}");
    }
    Ok(())
}

pub(crate) fn list(context: &Context, format: Format) -> Result<()> {
    let summarise = |name: &Name| Summary::of(context.store.open(Some(name))?);
    let summaries: Vec<Summary> = context.store.names()?.iter().map(summarise).collect::<Result<_>>()?;
    format.print(&summaries, ["NAME", "KEY", "SIGNER", "HOMESERVER"], |row| {
        [row.name.to_string(), row.key.to_string(), row.signer.to_owned(), cell(row.homeserver.as_ref())]
    })?;
    match context.store.default_name()? {
        _ if summaries.len() < 2 || format.json => {}
        name if summaries.iter().any(|row| row.name == name) => {
            say!("Without --identity, commands use {name}.")
        }
        _ => say!("To choose the one that commands use: keystead identity default NAME"),
    }
    Ok(())
}
