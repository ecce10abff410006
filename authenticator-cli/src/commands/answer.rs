//! Approving and denying links.

use std::{
    io::{self, IsTerminal},
    path::PathBuf,
    time::{Duration, SystemTime},
};

use anyhow::{Result, bail, ensure};
use keystead_sdk::{
    Capabilities,
    protocol::{Action, api::GrantInfo},
    signer::{self, Answered, Delivery, Link, Review},
};
use zeroize::Zeroizing;

use crate::{
    context::{self, Context},
    input,
    keystore::Key,
    prompt::Prompt,
    screenshot,
    terminal::{Terminal, columns, print_once, say_block},
};

/// How long the prompt waits for a list that only adds to it.
const LIST_PATIENCE: Duration = Duration::from_secs(10);

#[derive(clap::Args)]
struct Wait {
    /// How long to wait for the answer to be collected
    #[arg(long, value_name = "TIME", value_parser = input::parse_lifetime, default_value = "5s")]
    wait: Duration,
}

#[derive(clap::Args)]
pub(crate) struct LinkSource {
    /// The link, in quotes. Without it, or as "-", it is read from standard input
    link: Option<String>,
    /// Read the link from a QR code in a PNG or JPEG screenshot
    #[arg(long, value_name = "FILE", conflicts_with = "link")]
    image: Option<PathBuf>,
}

impl LinkSource {
    pub(crate) async fn read(self) -> Result<Zeroizing<String>> {
        let link = match (self.image, self.link.filter(|link| link != "-")) {
            (Some(image), _) => screenshot::find_link(&image)?.into(),
            (_, Some(link)) => link.into(),
            (None, None) => match Terminal::open().filter(|_| io::stdin().is_terminal()) {
                Some(terminal) => {
                    let (line, rest) = terminal.ask("Paste the link: ").await?;
                    // A link that was copied from a narrow window comes in several lines.
                    if line.parse::<Link>().is_ok() { line } else { line + &rest }.into()
                }
                None => input::read_stdin()?,
            },
        };
        ensure!(
            !link.is_empty(),
            "there is no link; give it as an argument, on standard input or with --image"
        );
        Ok(link)
    }
}

#[derive(clap::Args)]
pub(crate) struct Approve {
    #[command(flatten)]
    link: LinkSource,
    /// Approve without asking
    #[arg(long, short)]
    yes: bool,
    /// Give only these capabilities, which must be within those asked for
    #[arg(long)]
    caps: Option<Capabilities>,
    /// How long it lasts, such as 12h or 30d [default: 90d; for a device, 1y]
    #[arg(long = "for", value_name = "TIME", value_parser = input::parse_lifetime)]
    lifetime: Option<Duration>,
    /// Do not let the app act as you at other services
    #[arg(long)]
    no_services: bool,
    /// Expect a link from `keystead device join`; with --yes, certify that device without asking
    #[arg(long)]
    device: bool,
    /// Let the device manage the account too
    #[arg(long)]
    manage: bool,
    #[command(flatten)]
    collection: Wait,
}

impl Approve {
    pub(crate) async fn run(self, context: &Context) -> Result<()> {
        let text = self.link.read().await?;
        let link: Link = text.parse()?;
        link.check(SystemTime::now().into())?;
        ensure!(link.is_device() || !self.device, "--device was given, but this link is not from a device");

        // Encryption keys come from the key itself, which no agent gives out.
        let needs_seed = matches!(&link, Link::Pubky(request) if request.capabilities.iter().any(|it| it.has(Action::Encrypt)));
        let user = context.unlock_by(|identity| match needs_seed && !identity.is_in_ssh_agent() {
            true => Ok(Key::Secret(identity.open_with_passphrase()?.into())),
            false => identity.unlock(),
        })?;
        let mut review = user.authenticator.review(&text).await?;
        if let Some(capabilities) = &self.caps {
            review.narrow(capabilities)?;
        }
        if let Some(lifetime) = self.lifetime {
            review.set_lifetime(lifetime)?;
        }
        if self.no_services {
            review.withhold_services();
        }
        if self.manage {
            review.allow_managing()?;
        }
        review.check_terms()?;

        let prompt =
            Prompt::new(&review, &user.identity.name.to_string(), live_grants(&review).await.as_deref());
        if self.yes && link.is_device() == self.device {
            say_block(&prompt.render(false, columns(io::stderr())));
        } else if !ask(&prompt, &review).await? {
            if matches!(link, Link::Keystead(_)) {
                review.deny().await?;
            }
            bail!("denied: nothing was granted");
        }

        if review.signup_offer().is_some() {
            let home = review.accept_signup_offer().await?;
            context.settle(user, review.authenticator()).await?;
            say!("Your homeserver is now {}", home.url);
        }
        let answered = review.approve().await?;
        if let Some(code) = answered.typed_code() {
            say!("Type this code into the app, and tell it to nobody. You have one try.");
            print_once("code", code.expose())?;
        }
        match link {
            Link::PubkySignup(_) => Ok(()),
            _ => self.collection.report("Approved", &link, &answered).await,
        }
    }
}

/// The grants that a new one might share files with, unless they cannot be listed just now.
async fn live_grants(review: &Review) -> Option<Vec<GrantInfo>> {
    if review.terms().capabilities.is_empty() || review.signup_offer().is_some() || review.link().is_device()
    {
        return Some(Vec::new());
    }
    let list = context::manage(review.authenticator(), Capabilities::default(), async |it| it.grants().await);
    tokio::time::timeout(LIST_PATIENCE, list).await.ok()?.ok()
}

/// Shows the prompt where the answer is typed, and closes it if the request ends meanwhile.
async fn ask(prompt: &Prompt, review: &Review) -> Result<bool> {
    let is_device = review.link().is_device();
    let Some(terminal) = Terminal::open() else {
        say_block(&prompt.render(false, None));
        let flags = if is_device { "--yes --device" } else { "--yes" };
        bail!("there is no terminal to ask on, so nothing was granted; to approve this, pass {flags}");
    };
    let facts = prompt.render(Terminal::is_styled(), terminal.columns());
    tokio::select! {
        approved = terminal.confirm(&facts, if is_device { "Certify this device?" } else { "Approve?" }) => approved,
        reason = review.closed() => {
            terminal.take_typed()?;
            terminal.show("\n")?;
            Err(reason.into())
        }
    }
}

#[derive(clap::Args)]
pub(crate) struct Deny {
    #[command(flatten)]
    link: LinkSource,
    #[command(flatten)]
    collection: Wait,
}

impl Deny {
    pub(crate) async fn run(self, context: &Context) -> Result<()> {
        let link: Link = self.link.read().await?.parse()?;
        let answered = signer::deny(&context.client, context.home()?.as_ref(), &link).await?;
        self.collection.report("Denied", &link, &answered).await
    }
}

impl Wait {
    async fn report(&self, verdict: &str, link: &Link, answered: &Answered) -> Result<()> {
        let asker = if link.is_device() { "device" } else { "app" };
        match answered.delivery(self.wait).await? {
            Delivery::Collected => say!("{verdict}. The {asker} collected the answer."),
            _ => say!("{verdict}. The {asker} has not collected the answer yet; it has about three minutes."),
        }
        Ok(())
    }
}
