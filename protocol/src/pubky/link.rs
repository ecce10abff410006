//! `pubkyauth://` links.

use std::str::FromStr;

use url::Url;

use super::{Channel, grant::check_app_client_id};
use crate::{
    Action, Capabilities, ParseError, PublicKey, Secret, SecretText, ServerUrl,
    link::{Query, clean, encode_query, invalid},
};

const SCHEMES: [&str; 2] = ["pubkyauth://", "pubkyring://"];

/// What a `pubkyauth://` or `pubkyring://` link asks of a signer.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
#[allow(clippy::large_enum_variant, reason = "there is one per sign-in")]
pub enum Link {
    /// `signin`, `signup`, `signin_grant` or `signup_grant`: an app waits at a relay.
    Auth(AuthRequest),
    /// `direct_signup`: open an account. Nobody waits.
    DirectSignup(SignupTarget),
    /// `secret_export`: the seed of a user's root key, to import.
    SecretExport(Secret),
}

/// An app's request. Nothing in it is signed, and it has no expiry.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct AuthRequest {
    /// What the app asks for.
    pub capabilities: Capabilities,
    /// Where it waits.
    pub relay: ServerUrl,
    /// The kind of credential that it wants.
    pub form: Form,
    /// Where the signer must open an account before it answers.
    pub signup: Option<SignupTarget>,
    /// `x-source`: what the app calls itself. This is other people's text.
    pub source: Option<String>,
}

/// The kind of credential that an [`AuthRequest`] wants.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Form {
    /// An AuthToken v0: a bearer that anyone who saw the link can take.
    Token {
        /// What encrypts it.
        secret: Secret,
    },
    /// A grant, bound to the app's key.
    Grant {
        /// The app's id. This is other people's text.
        client_id: String,
        /// The app's key.
        client_key: PublicKey,
        /// What encrypts it.
        channel: Channel,
        /// `af=v1`: the answer carries a key for each scope with the action `e`.
        with_keys: bool,
    },
}

/// A homeserver to open an account at.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct SignupTarget {
    /// Its key.
    pub homeserver: PublicKey,
    /// A sign-up code.
    pub code: Option<SecretText>,
}

impl AuthRequest {
    /// A request to sign in.
    pub fn new(capabilities: Capabilities, relay: ServerUrl, form: Form) -> Self {
        Self { capabilities, relay, form, signup: None, source: None }
    }

    /// Where the signer posts its approval, and the app gets it.
    pub fn channel_url(&self) -> Url {
        self.relay.join(&format!("/{}", self.channel().id()))
    }

    /// Whether the relay is a `/link` one, where a POST waits for its reader and nothing is acknowledged.
    pub fn uses_link_relay(&self) -> bool {
        self.relay.as_url().path().ends_with("/link")
    }

    pub(super) fn channel(&self) -> Channel {
        match &self.form {
            Form::Token { secret } => Channel::Secret(secret.clone()),
            Form::Grant { channel, .. } => channel.clone(),
        }
    }

    fn parse(query: &Query, is_grant: bool, is_signup: bool) -> Result<Self, ParseError> {
        let capabilities: Capabilities = query.optional("caps")?.unwrap_or_default();
        Ok(Self {
            relay: query.required("relay")?,
            form: if is_grant {
                parse_grant_form(query, &capabilities)?
            } else {
                Form::Token { secret: query.required("secret")? }
            },
            capabilities,
            signup: is_signup.then(|| SignupTarget::parse(query)).transpose()?,
            source: query.text("x-source").map(str::to_owned),
        })
    }

    /// The link's host, and its parameters in the order that Pubky writes them.
    fn parts(&self) -> (String, Vec<(&'static str, String)>) {
        let mut host = if self.signup.is_some() { "signup" } else { "signin" }.to_owned();
        let mut parameters = vec![("caps", self.capabilities.to_string()), ("relay", self.relay.to_string())];
        let signup = self.signup.iter().flat_map(SignupTarget::parameters);
        let channel = match self.channel() {
            Channel::Secret(secret) => secret_parameter(&secret),
            Channel::Sealed(key) => ("epk", key.to_string()),
        };
        if let Form::Grant { client_id, client_key, with_keys, .. } = &self.form {
            host.push_str("_grant");
            parameters.extend(signup.chain([("cid", client_id.clone()), ("cpk", client_key.to_string())]));
            parameters.extend(with_keys.then(|| ("af", "v1".to_owned())).into_iter().chain([channel]));
        } else {
            parameters.extend([channel].into_iter().chain(signup));
        }
        parameters.extend(self.source.clone().map(|source| ("x-source", source)));
        (host, parameters)
    }
}

fn parse_grant_form(query: &Query, capabilities: &Capabilities) -> Result<Form, ParseError> {
    let with_keys = match query.text("af") {
        None => false,
        Some("v1") => true,
        Some(_) => return Err(invalid("af names an approval format that this program does not know")),
    };
    let channel = match (query.optional("epk")?, query.text("secret")) {
        (Some(_), Some(_)) => return Err(invalid("it has both epk and secret")),
        (Some(key), None) => Channel::Sealed(key),
        (None, _) if with_keys => return Err(invalid("af=v1 needs epk, or the link would reveal the keys")),
        (None, _) => Channel::Secret(query.required("secret")?),
    };
    if !with_keys && capabilities.iter().any(|capability| capability.has(Action::Encrypt)) {
        return Err(invalid("the action e needs af=v1"));
    }
    let client_id: String = query.required("cid")?;
    check_app_client_id(&client_id)?;
    Ok(Form::Grant { client_id, client_key: query.required("cpk")?, channel, with_keys })
}

fn secret_parameter(secret: &Secret) -> (&'static str, String) {
    ("secret", secret.to_text().expose().to_owned())
}

impl SignupTarget {
    /// Names the homeserver with the key `homeserver`.
    pub fn new(homeserver: PublicKey, code: Option<SecretText>) -> Self {
        Self { homeserver, code }
    }

    fn parse(query: &Query) -> Result<Self, ParseError> {
        Ok(Self { homeserver: query.required("hs")?, code: query.text("st").map(SecretText::new) })
    }

    fn parameters(&self) -> Vec<(&'static str, String)> {
        let code = self.code.as_ref().map(|code| ("st", code.expose().to_owned()));
        [("hs", self.homeserver.to_string())].into_iter().chain(code).collect()
    }
}

impl Link {
    /// Whether `pasted` has one of Pubky's schemes, well formed or not.
    pub fn has_scheme(pasted: &str) -> bool {
        let start: String = pasted.chars().take(256).collect();
        clean(&start).is_ok_and(|link| SCHEMES.iter().any(|it| link.to_ascii_lowercase().starts_with(it)))
    }

    /// The link. It may hold a secret, so show it to the user alone.
    ///
    /// Fails if a signer would refuse it or read it differently.
    pub fn to_link(&self) -> Result<String, ParseError> {
        let (host, parameters) = match self {
            Self::Auth(request) => request.parts(),
            Self::DirectSignup(target) => ("direct_signup".to_owned(), target.parameters()),
            Self::SecretExport(seed) => ("secret_export".to_owned(), vec![secret_parameter(seed)]),
        };
        let link = format!("{}{host}?{}", SCHEMES[0], encode_query(parameters));
        if link.parse::<Self>()? != *self {
            return Err(invalid("an optional part is empty"));
        }
        Ok(link)
    }
}

impl FromStr for Link {
    type Err = ParseError;

    /// Reads a link as people paste it. Unknown parameters are ignored, and duplicates refused.
    fn from_str(pasted: &str) -> Result<Self, ParseError> {
        let link = clean(pasted)?;
        let (target, query) = link.split_once('?').unwrap_or((&link, ""));
        let target = target.to_ascii_lowercase();
        let host = (SCHEMES.iter().find_map(|scheme| target.strip_prefix(scheme)))
            .ok_or_else(|| invalid("it does not start with pubkyauth://"))?;
        let query = Query::parse(query.split('#').next().unwrap_or_default())?;
        match host.trim_end_matches('/') {
            host @ ("" | "signin" | "signup" | "signin_grant" | "signup_grant") => {
                AuthRequest::parse(&query, host.ends_with("_grant"), host.starts_with("signup"))
                    .map(Self::Auth)
            }
            "direct_signup" => SignupTarget::parse(&query).map(Self::DirectSignup),
            "secret_export" => query.required("secret").map(Self::SecretExport),
            _ => Err(invalid("it is a kind of request that this program does not know")),
        }
    }
}
