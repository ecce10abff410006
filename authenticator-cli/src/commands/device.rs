//! Devices: machines that approve apps with a key of their own.

use anyhow::{Context as _, Result, ensure};
use keystead_sdk::{
    Capabilities, PublicKey, Qr, ServerUrl,
    protocol::{DeviceCertificate, Domain, api::DeviceInfo},
    signer::{DeviceJoin, JoinedDevice, Manager, SignerError},
};

use crate::{
    access::outside_storage,
    choice,
    context::Context,
    listing::{Format, cell},
    passphrase,
    terminal::{Terminal, print_once, say_block},
};

#[derive(clap::Subcommand)]
pub(crate) enum Device {
    /// Make this machine a device: show a link for the machine with the root key, and wait
    Join(Join),
    /// List the account's devices
    List(Format),
    /// Revoke a device for good, with all that it granted
    Revoke {
        /// Its key or name from `keystead device list`, or enough of the beginning of either
        #[arg(value_name = "KEY|NAME")]
        which: String,
    },
}

#[derive(clap::Args)]
pub(crate) struct Join {
    /// A relay that both machines can reach, such as https://HOMESERVER/inbox
    #[arg(long, value_name = "INBOX_URL")]
    relay: ServerUrl,
    /// What to call this machine [default: its host name]
    #[arg(long)]
    name: Option<Domain>,
    /// The most that it asks to be able to grant
    #[arg(long, default_value = "/:rw")]
    caps: Capabilities,
    /// Take a certificate only from this account, and do not ask whose it is
    #[arg(long, value_name = "KEY")]
    account: Option<PublicKey>,
}

impl Device {
    pub(crate) async fn run(self, context: &Context) -> Result<()> {
        match self {
            Self::Join(join) => join.run(context).await,
            Self::List(format) => {
                let devices = context.manage(async |manager| manager.devices().await).await?;
                format.print(
                    &devices,
                    ["KEY", "NAME", "CAN GRANT", "MANAGES", "EXPIRES", "REVOKED"],
                    |device| {
                        [
                            device.key.to_string(),
                            cell(device.name.as_ref()),
                            cell(Some(&device.capabilities).filter(|held| !held.is_empty())),
                            if device.manage { "yes" } else { "no" }.to_owned(),
                            cell(device.expires_at),
                            cell(device.revoked_at),
                        ]
                    },
                )
            }
            Self::Revoke { which } => {
                ensure!(which.parse() != Ok(context.identity()?.user()), SignerError::RootIsNoDevice);
                context.manage(async |manager| Ok(revoke(manager, &which).await)).await?
            }
        }
    }
}

async fn revoke(manager: &Manager, which: &str) -> Result<()> {
    let devices = manager.devices().await?;
    // A whole key may be that of a device which the homeserver has not met yet.
    let key = match which.parse::<PublicKey>() {
        Ok(key) => key,
        Err(_) => {
            let live: Vec<&DeviceInfo> =
                devices.iter().filter(|device| device.revoked_at.is_none()).collect();
            let label = |device: &&DeviceInfo| [device.key.to_string(), cell(device.name.as_ref())];
            let found = choice::matching(which, &live, label);
            choice::require_one(&found, label, "name one by its key")?;
            found.first().context("no device has that key or name; `keystead device list` lists them")?.key
        }
    };
    manager.revoke_device(key).await?;
    match devices.iter().any(|device| device.key == key) {
        true => say!("Revoked the device {key}, and all that it granted."),
        false => {
            say!("Revoked {key} for good, but it was NOT one of your devices; see `keystead device list`.")
        }
    }
    Ok(())
}

impl Join {
    async fn run(self, context: &Context) -> Result<()> {
        let (identity, passphrase) = (context.new_name()?, passphrase::KEY.choose()?);
        outside_storage(&self.caps).for_each(|warning| say!("WARNING: {warning}"));
        let name = self.name.map_or_else(host_name, Ok)?;
        let mut join = DeviceJoin::new(&context.client, self.relay, name, self.caps);
        if let Some(account) = self.account {
            join = join.only_for(account);
        }
        let link = join.link()?;
        let (qr, style) = (Qr::new(&link)?, keystead_sdk::Terminal::detect());
        say_block(&match terminal_size::terminal_size_of(std::io::stderr()) {
            Some((columns, rows)) => qr.to_text_within(style, columns.0.into(), rows.0.into()) + "\n",
            None => qr.to_text(style) + "\n",
        });
        print_once("link", &link)?;
        say!("Run `keystead approve` with this link on the machine with the root key.");
        say!("It must show the code {}. Waiting…", join.code());
        let keep = async |JoinedDevice { key, certificate, .. }| {
            check_account(certificate.unverified(), self.account.is_some()).await?;
            context.store.add(&identity, &key, &passphrase, Some(certificate))
        };
        join.wait(keep).await?;
        say!("This machine can now approve apps, as the identity {identity}.");
        Ok(())
    }
}

/// Anyone who saw the link can certify this machine, and would then get the files of its apps.
async fn check_account(certificate: &DeviceCertificate, is_pinned: bool) -> Result<()> {
    let DeviceCertificate { user, homeserver, capabilities, expires_at, .. } = certificate;
    let facts = format!(
        "Certified by the account {user}\nat {}, to grant {} until {expires_at}.\n",
        homeserver.url,
        keystead_sdk::protocol::text::printable(&capabilities.to_string())
    );
    match Terminal::open().filter(|_| !is_pinned) {
        Some(terminal) => {
            let is_ours = terminal
                .confirm(&facts, "Is that the key that `keystead whoami` shows on the other machine?");
            ensure!(
                is_ours.await?,
                "the certificate was not kept; if someone else answered first, join again"
            );
        }
        None if is_pinned => say_block(&facts),
        None => {
            say_block(&format!("{facts}Check that the account is yours; --account KEY makes sure of it.\n"))
        }
    }
    Ok(())
}

fn host_name() -> Result<Domain> {
    let name = gethostname::gethostname().to_string_lossy().replace(['_', ' '], "-");
    Ok(name.parse().or_else(|_| "device".parse())?)
}
