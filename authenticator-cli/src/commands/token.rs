//! Credentials to hand to something else: machine tokens, service JWTs and tickets.

use std::time::Duration;

use anyhow::{Context as _, Result};
use keystead_sdk::{
    Capabilities, StoragePath,
    protocol::{Domain, api::TokenRequest, text},
    signer::Terms,
};

use crate::{
    access::{READ, least_access, outside_storage},
    context::{self, Context, signed_in},
    input::parse_lifetime,
    names::parse_path,
    terminal::print_once,
};

/// A service sees the mandate behind a JWT, so that lasts little longer than the longest JWT.
const MANDATE_LIFE: Duration = Duration::from_secs(600);

#[derive(clap::Subcommand)]
pub(crate) enum Token {
    /// Print a new machine token for scripts, CI and WebDAV. List and revoke it like any session
    Create {
        /// What to call it in `keystead sessions`
        #[arg(long)]
        name: String,
        /// What it allows, such as /pub/site/:rw
        #[arg(long)]
        caps: Capabilities,
        /// How long it lasts [default: 30d]
        #[arg(long = "for", value_name = "TIME", value_parser = parse_lifetime)]
        lifetime: Option<Duration>,
        /// Print the WebDAV address, and the token within a remote to append to rclone.conf
        #[arg(long)]
        dav: bool,
    },
    /// Print a short-lived JWT that shows a service who you are
    Service {
        /// The service's domain
        domain: Domain,
        /// The one method that it is good for
        #[arg(long)]
        method: Option<String>,
        /// How long it lasts, 5m at most
        #[arg(long = "for", value_name = "TIME", value_parser = parse_lifetime, default_value = "60s")]
        lifetime: Duration,
    },
    /// Print a URL that opens one of your private files, or a stream of events, for the next minute
    Ticket {
        /// The file, or with --events any path
        #[arg(value_parser = parse_path)]
        path: StoragePath,
        /// Open the live events under the path
        #[arg(long)]
        events: bool,
        /// How long what it opened may stay open
        #[arg(long = "for", value_name = "TIME", value_parser = parse_lifetime, default_value = "10m")]
        lifetime: Duration,
    },
}

/// The lines of a section of `rclone.conf`.
fn rclone_remote(name: &str, address: &str, token: &str) -> [String; 7] {
    let words = name.split(|c: char| !c.is_ascii_alphanumeric() && c != '_').filter(|word| !word.is_empty());
    // rclone merges sections of one name, which would turn a user's encrypting remote into a plain one.
    let name: Vec<&str> = ["keystead"].into_iter().chain(words).chain(["dav"]).collect();
    [
        // The file that it is appended to may lack its last line's end.
        String::new(),
        format!("[{}]", name.join("-")),
        "type = webdav".to_owned(),
        format!("url = {address}"),
        // With this, rclone sends and compares modification times.
        "vendor = owncloud".to_owned(),
        // It swaps what a path cannot hold for look-alikes, and back.
        "encoding = Slash,BackSlash,Ctl,Del,RightSpace,InvalidUtf8,Dot".to_owned(),
        format!("bearer_token = {token}"),
    ]
}

impl Token {
    pub(crate) async fn run(self, context: &Context) -> Result<()> {
        let authenticator = context.authenticator().await?;
        match self {
            Self::Create { name, caps, lifetime, dav } => {
                let address = match dav {
                    true => Some(
                        authenticator.webdav_url().await?.context("your homeserver does not serve WebDAV")?,
                    ),
                    false => None,
                };
                outside_storage(&caps).for_each(|warning| say!("WARNING: {warning}"));
                let mut request = TokenRequest::new(text::trim(&name).to_owned(), caps.clone());
                request.lifetime = lifetime.map(|lifetime| lifetime.as_secs());
                let made =
                    context::manage(&authenticator, caps, async |it| it.create_token(&request).await).await?;
                say!(
                    "The token {} lasts until {}. It is shown only now.",
                    made.grant.id,
                    made.grant.expires_at
                );
                let Some(address) = address else { return print_once("token", made.token.expose()) };
                say!("WebDAV address: {address}");
                say!(
                    "The user name can be anything. The password is the bearer_token of this rclone remote."
                );
                // rclone takes only ASCII, and what is left of two such names may be the same.
                let name = if name.is_ascii() { name } else { format!("{name} {}", made.grant.id) };
                rclone_remote(&name, &address, made.token.expose())
                    .iter()
                    .try_for_each(|line| print_once("token", line))
            }
            Self::Service { domain, method, lifetime } => {
                let mut terms = Terms::new(Capabilities::default(), MANDATE_LIFE);
                terms.services.push(domain.clone());
                let session = authenticator.sign_in_on(&terms).await?;
                let mut request = session.service_token(domain).expires_in(lifetime);
                if let Some(method) = method {
                    request = request.method(method);
                }
                print_once("token", signed_in(&session, async { Ok(request.await?) }).await?.token.expose())
            }
            Self::Ticket { path, events, lifetime } => {
                // A ticket ends with its session, so this one is left to expire.
                let terms = Terms::new(least_access(&path, READ, false)?, lifetime);
                let storage = authenticator.sign_in_on(&terms).await?.storage();
                let url = if events {
                    storage.events_ticket(&path).await
                } else {
                    storage.file_ticket(&path).await
                };
                print_once("ticket", url?.expose())
            }
        }
    }
}
