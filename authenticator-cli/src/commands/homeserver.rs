//! Choosing a homeserver.

use anyhow::{Result, bail, ensure};
use keystead_sdk::{
    ErrorKind, Homeserver, PublicKey, SecretText, ServerUrl,
    protocol::text,
    signer::{Account, SignerError},
};

use crate::context::Context;

#[derive(clap::Args)]
pub(crate) struct Admission {
    /// An invite, if the homeserver wants one
    #[arg(long, value_name = "CODE", allow_hyphen_values = true)]
    invite: Option<String>,
    /// The key that the homeserver must have. A Pubky homeserver does not tell its own
    #[arg(long, value_name = "KEY")]
    homeserver_key: Option<PublicKey>,
}

pub(super) fn url_or_key(given: &str) -> Result<ServerUrl> {
    Ok(given.parse::<PublicKey>().map_or_else(|_| given.parse(), |key| format!("https://{key}").parse())?)
}

impl Admission {
    pub(super) async fn find(&self, context: &Context, url: &ServerUrl) -> Result<Homeserver> {
        match self.homeserver_key {
            Some(key) => Ok(Homeserver { key, url: url.clone() }),
            None => context.client.homeserver(url).await.map_err(|error| match error.kind() {
                ErrorKind::Unsupported => {
                    anyhow::anyhow!("{error}; if it is a Pubky one, pass --homeserver-key")
                }
                _ => error.into(),
            }),
        }
    }

    pub(super) fn invite(&self) -> Option<SecretText> {
        self.invite.as_deref().map(text::trim).filter(|invite| !invite.is_empty()).map(SecretText::new)
    }
}

#[derive(clap::Args)]
pub(crate) struct Signup {
    /// The homeserver's URL. With --discovery: its key, or nothing for the one that you have published
    #[arg(value_parser = url_or_key)]
    url: Option<ServerUrl>,
    #[command(flatten)]
    admission: Admission,
    /// Forget the present homeserver, leaving its files there. `keystead move` takes them along
    #[arg(long)]
    replace: bool,
}

impl Signup {
    pub(crate) async fn run(self, context: &Context) -> Result<()> {
        let identity = context.identity()?;
        ensure!(identity.certificate().is_none(), SignerError::RootOnly("sign up"));
        let home = match &self.url {
            Some(url) => self.admission.find(context, url).await?,
            None if context.client.has_discovery() => {
                context.client.find_homeserver_afresh(identity.user()).await?
            }
            None => bail!(
                "name the homeserver: keystead signup URL; with --discovery, one that you published is found"
            ),
        };
        match identity.home()?.filter(|present| *present != home && !self.replace) {
            Some(present) if present.url == home.url => bail!(
                "{} had the key {} and now has {}. Unless its operator says that it was set up afresh, \
                 it may be an impostor; --replace accepts the new key",
                home.url,
                present.key,
                home.key
            ),
            Some(present) => bail!(
                "this identity's homeserver is already {}. `keystead move URL` takes your files to another, \
                 and `keystead signup --replace URL` switches without them",
                present.url
            ),
            None => {}
        }
        let user = context.unlock()?;
        // A restored key has no homeserver on record here, and must not undo a move by naming its old one.
        if self.url.is_some()
            && !self.replace
            && user.authenticator.home().is_none()
            && let Some(published) = user.authenticator.published_home().await?
            && published.key != home.key
        {
            bail!(
                "this key has published the homeserver {}. `keystead signup` without a URL takes that one, \
                 and `keystead signup --replace URL` switches without your files",
                published.key
            );
        }
        let mut authenticator = user.authenticator.clone();
        let account = authenticator.sign_up(home.clone(), self.admission.invite()).await?;
        context.settle(user, &authenticator).await?;
        match account {
            Account::Opened => say!("Signed up at {}, whose key is {}", home.url, home.key),
            _ => {
                say!("You already have an account at {}, which is now this identity's homeserver.", home.url)
            }
        }
        Ok(())
    }
}
