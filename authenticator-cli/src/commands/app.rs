//! For app developers: the key and manifest that make an app verified.

use std::path::{Path, PathBuf};

use anyhow::{Context as _, Result, bail, ensure};
use keystead_sdk::{
    AppKey,
    protocol::{
        Capabilities, Domain, MANIFEST_PATH, Manifest, ManifestKey, PermissionSet, PublicKey, ServerUrl,
    },
};

use super::answer::LinkSource;
use crate::{
    access::outside_storage,
    disk::{self, Readers},
    input,
    listing::print_json,
    terminal::print,
};

#[derive(clap::Subcommand)]
pub(crate) enum App {
    /// Make an app's signing key, and print its public half
    Keygen {
        /// Where to write the key, which is not encrypted
        file: PathBuf,
    },
    /// Print the manifest that the app's domain serves at /.well-known/keystead.json
    Manifest(ManifestArgs),
    /// Sign a link as the app's back end, and print it
    Sign {
        /// The file from `keystead app keygen`
        #[arg(long, value_name = "FILE")]
        key: PathBuf,
        /// The app's manifest. Nothing beyond it is signed
        #[arg(long, value_name = "FILE")]
        manifest: PathBuf,
        #[command(flatten)]
        link: LinkSource,
    },
}

#[derive(clap::Args)]
pub(crate) struct ManifestArgs {
    /// The app's name
    #[arg(long)]
    name: String,
    /// A current signing key: its file or its public half
    #[arg(long = "key", value_name = "KEY", required = true, value_parser = public_half)]
    keys: Vec<PublicKey>,
    /// A key that the app no longer signs with
    #[arg(long, value_name = "KEY", value_parser = public_half)]
    retired: Vec<PublicKey>,
    /// The most that the app will ever ask for
    #[arg(long)]
    caps: Capabilities,
    /// A relay that its links use
    #[arg(long = "relay", value_name = "INBOX_URL", required = true)]
    relays: Vec<ServerUrl>,
    /// A plain description of some of the capabilities
    #[arg(long = "permission-set", num_args = 3, value_names = ["NAME", "CAPS", "DESCRIPTION"])]
    permission_sets: Vec<String>,
    /// A service that it may ask to call as the user
    #[arg(long = "service", value_name = "DOMAIN")]
    services: Vec<Domain>,
    /// The most that it will ask for in folders that others share
    #[arg(long, value_name = "CAPS")]
    shared: Option<Capabilities>,
}

impl App {
    pub(crate) async fn run(self) -> Result<()> {
        match self {
            Self::Keygen { file } => {
                let key = AppKey::generate();
                let mut draft = disk::draft(&file, Readers::Owner, key.save().expose().as_bytes())?;
                draft.append(b"\n")?;
                draft.create()?;
                say!("Wrote {}. Keep it on the app's server.", file.display());
                print(key.public_key())
            }
            Self::Manifest(args) => {
                outside_storage(&args.caps).for_each(|warning| say!("WARNING: {warning}"));
                print_json(&args.into_manifest()?)?;
                say!("Serve this at https://YOUR-DOMAIN{MANIFEST_PATH}");
                Ok(())
            }
            Self::Sign { key, manifest, link } => {
                let manifest = Manifest::from_json(input::read_lines(&manifest)?.as_bytes())?;
                print(read_key(&key)?.sign_link(&link.read().await?, &manifest)?)
            }
        }
    }
}

impl ManifestArgs {
    fn into_manifest(self) -> Result<Manifest> {
        let mut manifest = Manifest::default();
        for (keys, retired) in [(&self.keys, false), (&self.retired, true)] {
            for key in keys {
                ensure!(
                    manifest.keys.iter().all(|listed| listed.key != *key),
                    "the key {key} is given twice"
                );
                let mut listed = ManifestKey::new(*key);
                listed.retired = retired;
                manifest.keys.push(listed);
            }
        }
        for [name, capabilities, description] in self.permission_sets.as_chunks::<3>().0 {
            let set = PermissionSet::new(name, description, capabilities.parse()?);
            if let Some(beyond) = set.capabilities.first_beyond(&self.caps) {
                bail!("the permission set {name} has {beyond}, which is beyond --caps");
            }
            manifest.permission_sets.push(set);
        }
        (manifest.name, manifest.capabilities, manifest.relays) = (self.name, self.caps, self.relays);
        (manifest.services, manifest.shared) = (self.services, self.shared.unwrap_or_default());
        Ok(manifest)
    }
}

fn read_key(file: &Path) -> Result<AppKey> {
    AppKey::restore(&input::read_text_file(file)?).with_context(|| format!("cannot use {}", file.display()))
}

fn public_half(given: &str) -> Result<PublicKey, String> {
    let from_file = || read_key(Path::new(given)).map(|key| key.public_key());
    given.parse().or_else(|_| from_file()).map_err(|fault| format!("{fault:#}"))
}
