//! A request's text form: the `keystead://` link in the QR code.

use std::{collections::BTreeMap, str::FromStr};

use percent_encoding::{AsciiSet, percent_decode_str, utf8_percent_encode};

use crate::{
    Action, AppSignature, Capabilities, Capability, MAX_MANDATES, ParseError, PublicKey, Request,
    RequestKind, SecretText, SharedAccess, Signature, SignupOffer, Timestamp, path, text,
};

/// The longest link that is read.
pub const MAX_LINK_BYTES: usize = 4096;

const MAX_MESSAGE_CHARS: usize = 200;
const KINDS: [RequestKind; 3] = [RequestKind::Grant, RequestKind::Identity, RequestKind::Device];

// `:` and `,` are safe in a query, and escaping them would only make the QR larger.
const ESCAPED: &AsciiSet = &path::ESCAPED.remove(b':').remove(b',');

pub(crate) fn invalid(fault: impl Into<String>) -> ParseError {
    ParseError::new("link", fault)
}

impl RequestKind {
    pub(crate) fn host(self) -> &'static str {
        match self {
            Self::Grant => "auth",
            Self::Identity => "identity",
            Self::Device => "device",
        }
    }
}

impl Request {
    /// The link. It holds the client secret, so show it to the user alone.
    ///
    /// Fails if an authenticator would refuse it or read it differently.
    pub fn to_link(&self) -> Result<String, ParseError> {
        let signature = self.signature.iter().map(|AppSignature { key, signature }| {
            ("sig", text::to_base64url(&[&key.as_bytes()[..], signature.as_bytes()].concat()))
        });
        let query = encode_query(signature.chain(self.parameters()));
        let link = format!("keystead://{}?{query}", self.kind.host());
        if link.parse::<Self>()? != *self {
            return Err(invalid("an optional part is empty, or an owner is listed twice"));
        }
        Ok(link)
    }

    /// The parameters that are present, in canonical order and form. The secret comes last, so that a
    /// link cut short never parses.
    pub(crate) fn parameters(&self) -> Vec<(&'static str, String)> {
        let offer = self.signup_offer.as_ref();
        let services: Vec<&str> = self.services.iter().map(|service| service.as_str()).collect();
        let shared: Vec<String> = (self.shared.iter())
            .flat_map(|access| {
                access.capabilities.iter().map(|capability| format!("{}{capability}", access.owner))
            })
            .collect();
        [
            ("app", Some(self.app.to_string())),
            ("caps", Some(self.capabilities.to_string())),
            ("relay", Some(self.relay.to_string())),
            ("exp", Some(self.expires_at.as_secs().to_string())),
            ("msg", self.message.clone()),
            ("hs", offer.map(|offer| offer.homeserver.to_string())),
            (
                "invite",
                offer.and_then(|offer| offer.invite.as_ref()).map(|invite| invite.expose().to_owned()),
            ),
            ("code", self.typed_code.then(|| "1".to_owned())),
            ("user", self.user.map(|user| user.to_string())),
            ("challenge", self.challenge.clone()),
            ("services", Some(services.join(","))),
            ("shared", Some(shared.join(","))),
            ("key", Some(self.client_key.to_string())),
            ("seal", Some(self.sealing_key.to_string())),
            ("secret", Some(self.secret.to_text().expose().to_owned())),
        ]
        .into_iter()
        .filter_map(|(name, value)| Some((name, value.filter(|value| !value.is_empty())?)))
        .collect()
    }

    fn check_shape(&self) -> Result<(), ParseError> {
        let elsewhere = self.services.len() + self.shared.len();
        let is_identity = self.kind == RequestKind::Identity;
        let mut all = self.shared.iter().flat_map(|access| &access.capabilities).chain(&self.capabilities);
        let is_challenge =
            |text: &String| (16..=128).contains(&text.len()) && text.bytes().all(|b| b.is_ascii_graphic());
        Err(invalid(
            if self.message.as_ref().is_some_and(|message| message.chars().count() > MAX_MESSAGE_CHARS) {
                "msg is longer than 200 characters"
            } else if all.any(|capability| capability.has(Action::Encrypt)) {
                "the action e exists only in Pubky links"
            } else if elsewhere > MAX_MANDATES {
                "it names more than 8 services and owners"
            } else if self.kind != RequestKind::Grant && (elsewhere > 0 || self.signup_offer.is_some()) {
                "only an auth link can have services, shared or hs"
            } else if is_identity && !self.capabilities.is_empty() {
                "an identity link cannot ask for capabilities"
            } else if is_identity && !self.challenge.as_ref().is_some_and(is_challenge) {
                "an identity link needs a challenge of 16 to 128 visible ASCII characters"
            } else if !is_identity && self.challenge.is_some() {
                "only an identity link can have a challenge"
            } else {
                return Ok(());
            },
        ))
    }
}

impl FromStr for Request {
    type Err = ParseError;

    /// Reads a link as people paste it: quotes around it and line breaks within it are dropped, and `&amp;` is `&`.
    fn from_str(pasted: &str) -> Result<Self, ParseError> {
        let link = clean(pasted)?;
        let (target, query) = link.split_once('?').unwrap_or((&link, ""));
        let target = target.trim_end_matches('/').to_ascii_lowercase();
        let host = target
            .strip_prefix("keystead://")
            .ok_or_else(|| invalid("it does not start with keystead://"))?;
        let kind = (KINDS.into_iter().find(|kind| kind.host() == host))
            .ok_or_else(|| invalid("it is a kind of request that this program does not know"))?;
        let query = Query::parse(query.split('#').next().unwrap_or_default())?;
        let invite = query.text("invite").map(SecretText::new);
        let request = Self {
            kind,
            secret: query.required("secret")?,
            relay: query.required("relay")?,
            app: query.required("app")?,
            capabilities: query.optional("caps")?.unwrap_or_default(),
            client_key: query.required("key")?,
            sealing_key: query.required("seal")?,
            expires_at: parse_expiry(&query.required::<String>("exp")?)?,
            message: query.text("msg").map(str::to_owned),
            signup_offer: query.optional("hs")?.map(|homeserver| SignupOffer { homeserver, invite }),
            typed_code: match query.text("code") {
                None => false,
                Some("1") => true,
                Some(_) => return Err(invalid("code can only be 1")),
            },
            user: query.optional("user")?,
            challenge: query.text("challenge").map(str::to_owned),
            services: query.list("services").map(str::parse).collect::<Result<_, _>>()?,
            shared: parse_shared(query.list("shared"))?,
            signature: query.text("sig").map(parse_signature).transpose()?,
        };
        request.check_shape().map(|()| request)
    }
}

fn parse_expiry(text: &str) -> Result<Timestamp, ParseError> {
    text::decimal::<u64>(text).ok_or_else(|| invalid("exp is not a number of seconds"))?.try_into()
}

pub(crate) fn clean(pasted: &str) -> Result<String, ParseError> {
    let link = text::trim(pasted).trim_matches(['"', '\'', '<', '>']).replace(char::is_whitespace, "");
    // As in the source of a page or a mail. No parameter's name has a `;`.
    let link = link.replace("&amp;", "&");
    if link.len() > MAX_LINK_BYTES {
        return Err(invalid("it is longer than 4096 bytes"));
    }
    Ok(link)
}

pub(crate) fn encode_query(parameters: impl IntoIterator<Item = (&'static str, String)>) -> String {
    let pair = |(name, value): (&str, String)| format!("{name}={}", utf8_percent_encode(&value, ESCAPED));
    parameters.into_iter().map(pair).collect::<Vec<String>>().join("&")
}

fn parse_signature(text: &str) -> Result<AppSignature, ParseError> {
    let bytes: [u8; 96] = text::fixed_base64url("app signature", text)?;
    Ok(AppSignature {
        key: PublicKey::from_bytes(std::array::from_fn(|i| bytes[i])),
        signature: Signature::from_bytes(std::array::from_fn(|i| bytes[32 + i])),
    })
}

/// Reads entries like `<owner>/priv/team/:rw`, gathering each owner's where the first one stood.
fn parse_shared<'a>(entries: impl Iterator<Item = &'a str>) -> Result<Vec<SharedAccess>, ParseError> {
    let mut shared: Vec<SharedAccess> = Vec::new();
    for entry in entries {
        let (owner, capability) = entry.split_at(entry.find('/').unwrap_or(entry.len()));
        let (owner, capability): (PublicKey, Capability) = (owner.parse()?, capability.parse()?);
        match shared.iter_mut().find(|access| access.owner == owner) {
            Some(access) => {
                access.capabilities =
                    Capabilities::new(access.capabilities.iter().cloned().chain([capability]))?;
            }
            None => shared.push(SharedAccess { owner, capabilities: capability.into() }),
        }
    }
    Ok(shared)
}

pub(crate) struct Query(BTreeMap<String, String>);

impl Query {
    pub(crate) fn parse(query: &str) -> Result<Self, ParseError> {
        let decode = |text: &str| match percent_decode_str(&text.replace('+', " ")).decode_utf8() {
            Ok(decoded) => Ok(decoded.into_owned()),
            Err(_) => Err(invalid("a parameter is not UTF-8")),
        };
        let mut parameters = BTreeMap::new();
        for pair in query.split('&').filter(|pair| !pair.is_empty()) {
            let (name, value) = pair.split_once('=').unwrap_or((pair, ""));
            if parameters.insert(decode(name)?, decode(value)?).is_some() {
                // A long name may be a secret that lost its `secret=`.
                let name = if name.len() <= 16 { text::excerpt(name) } else { "a parameter".to_owned() };
                return Err(invalid(format!("{name} is a duplicate: it appears twice")));
            }
        }
        Ok(Self(parameters))
    }

    pub(crate) fn text(&self, name: &str) -> Option<&str> {
        self.0.get(name).map(String::as_str).filter(|value| !value.is_empty())
    }

    fn list(&self, name: &str) -> impl Iterator<Item = &str> {
        self.text(name).into_iter().flat_map(|list| list.split(','))
    }

    pub(crate) fn optional<T: FromStr<Err: std::fmt::Display>>(
        &self,
        name: &str,
    ) -> Result<Option<T>, ParseError> {
        self.text(name).map(str::parse).transpose().map_err(|fault| invalid(format!("{name}: {fault}")))
    }

    pub(crate) fn required<T: FromStr<Err: std::fmt::Display>>(&self, name: &str) -> Result<T, ParseError> {
        self.optional(name)?.ok_or_else(|| invalid(format!("{name} is missing; was the link cut short?")))
    }
}
