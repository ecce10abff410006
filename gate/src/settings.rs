//! The gate's flags, variables and file settings.

use std::{net::SocketAddr, path::PathBuf, time::Duration};

use clap::{ArgAction, builder::BoolishValueParser, value_parser};
use keystead_edge::{EdgeSettings, Rate, TlsSettings, parse_duration};
use keystead_sdk::ServerUrl;

use crate::{group_rule::GroupRule, site::Site};

/// Signs listed people in to web apps with a QR code: as forward auth for a proxy, and as an OpenID Connect provider.
#[derive(clap::Parser)]
#[command(name = "keystead-gate", version)]
pub(crate) struct Settings {
    /// The site as browsers reach it, such as https://wiki.example.com. It is also the OpenID Connect issuer.
    #[arg(long, env = "KEYSTEAD_SITE", value_name = "URL")]
    pub(crate) site: Site,

    /// A relay's inbox URL that both the gate and authenticators can reach, such as https://example.com/inbox.
    #[arg(long, env = "KEYSTEAD_RELAY", value_name = "URL")]
    pub(crate) relay: ServerUrl,

    /// The browser authenticator that the sign-in page suggests, such as https://auth.example.com.
    #[arg(long, env = "KEYSTEAD_AUTHENTICATOR_URL", value_name = "URL", value_parser = ServerUrl::parse_secure_origin)]
    pub(crate) authenticator_url: Option<ServerUrl>,

    /// TOML file of the people who may enter, with their keys, names and groups. Edits take effect at once.
    #[arg(long, env = "KEYSTEAD_PEOPLE", value_name = "FILE")]
    pub(crate) people: Option<PathBuf>,

    /// In place of --people, a file of the keys that may enter, one on each line.
    #[arg(long, env = "KEYSTEAD_ALLOW", value_name = "FILE")]
    pub(crate) allow: Option<PathBuf>,

    /// For forward auth: file of the secret that signs the headers. It is made if it is missing.
    #[arg(long, env = "KEYSTEAD_SECRET_FILE", value_name = "FILE")]
    pub(crate) secret_file: Option<PathBuf>,

    /// For forward auth: paths that start with PATH need one of the groups, as in /admin/=admins,staff. Repeat it for more.
    #[arg(long, env = "KEYSTEAD_REQUIRE_GROUP", value_name = "PATH=GROUPS", value_delimiter = ';')]
    pub(crate) require_group: Vec<GroupRule>,

    /// For OpenID Connect: TOML file of the apps that may sign people in, and of other providers to offer.
    #[arg(long, env = "KEYSTEAD_CLIENTS", value_name = "FILE")]
    pub(crate) clients: Option<PathBuf>,

    /// Folder that keeps signing keys, sessions and tokens across restarts. It is made if it is missing.
    #[arg(long, env = "KEYSTEAD_DATA_DIR", value_name = "DIR")]
    pub(crate) data_dir: Option<PathBuf>,

    /// Sign each link, and serve the manifest at /.well-known/keystead.json, so that prompts name the site as verified.
    #[arg(long, env = "KEYSTEAD_SIGN_LINKS")]
    pub(crate) sign_links: bool,

    /// Offer to sign in with a Solana wallet.
    #[arg(long, env = "KEYSTEAD_SOLANA")]
    pub(crate) solana: bool,

    /// Address and port to serve on.
    #[arg(long, env = "KEYSTEAD_LISTEN", value_name = "ADDR", default_value = "127.0.0.1:6287")]
    pub(crate) listen: SocketAddr,

    /// Whether users type a code from their authenticator, which foils an onlooker who answers the QR.
    #[arg(long, env = "KEYSTEAD_TYPED_CODE", value_name = "on|off", default_value = "on")]
    #[arg(action = ArgAction::Set, value_parser = BoolishValueParser::new(), hide_possible_values = true)]
    pub(crate) typed_code: bool,

    /// How long a browser stays signed in.
    #[arg(long, env = "KEYSTEAD_SESSION_LIFE", value_name = "TIME", default_value = "12h")]
    #[arg(value_parser = whole_seconds)]
    pub(crate) session_life: Duration,

    /// How long an ID token and an access token last.
    #[arg(long, env = "KEYSTEAD_TOKEN_LIFE", value_name = "TIME", default_value = "1h")]
    #[arg(value_parser = whole_seconds)]
    pub(crate) token_life: Duration,

    /// How long an app that asked for offline_access can go on refreshing.
    #[arg(long, env = "KEYSTEAD_OFFLINE_LIFE", value_name = "TIME", default_value = "30d")]
    #[arg(value_parser = whole_seconds)]
    pub(crate) offline_life: Duration,

    /// How long one key signs tokens before the next takes over.
    #[arg(long, env = "KEYSTEAD_KEY_LIFE", value_name = "TIME", default_value = "30d")]
    #[arg(value_parser = whole_seconds)]
    pub(crate) key_life: Duration,

    /// How long one QR code lasts, an hour at most. The page then shows another.
    #[arg(long, env = "KEYSTEAD_LINK_LIFE", value_name = "TIME", default_value = "5m")]
    #[arg(value_parser = whole_seconds)]
    pub(crate) link_life: Duration,

    /// How often to ask again whether a device that signed in has been revoked.
    #[arg(long, env = "KEYSTEAD_DEVICE_CHECK_INTERVAL", value_name = "TIME", default_value = "1m")]
    #[arg(value_parser = whole_seconds)]
    pub(crate) device_check_interval: Duration,

    /// Sign-ins that may be waiting at once, by key and by other logins each. One by key holds two connections to the relay.
    #[arg(long, env = "KEYSTEAD_MAX_PENDING", value_name = "COUNT", default_value = "256")]
    #[arg(value_parser = value_parser!(u16).range(1..))]
    pub(crate) max_pending: u16,

    /// Sign-ins that one address may start.
    #[arg(long, env = "KEYSTEAD_SIGN_IN_RATE", value_name = "RATE", default_value = "30/1m")]
    pub(crate) sign_in_rate: Rate,

    /// Codes and tokens that one person may be given for one app.
    #[arg(long, env = "KEYSTEAD_TOKEN_RATE", value_name = "RATE", default_value = "120/1m")]
    pub(crate) token_rate: Rate,

    /// Let a device's homeserver, or an endpoint that a provider names on another host, be on a private network. Any visitor can then make the gate call there.
    #[arg(long, env = "KEYSTEAD_ALLOW_PRIVATE_HOSTS")]
    pub(crate) allow_private_hosts: bool,

    /// Check the settings and the lists and exit, without making a file or opening a port.
    #[arg(long)]
    pub(crate) check_config: bool,

    #[command(flatten)]
    pub(crate) tls: TlsSettings,

    #[command(flatten)]
    pub(crate) edge: EdgeSettings,
}

fn whole_seconds(text: &str) -> Result<Duration, String> {
    Some(parse_duration(text)?).filter(|time| time.as_secs() > 0).ok_or("expected a second or more".into())
}
