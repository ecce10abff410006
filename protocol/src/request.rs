//! What an app asks of a user, and what both sides derive from it.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::{
    Capabilities, Digest, Domain, ParseError, PublicKey, SealingKey, Secret, SecretText, ServerUrl,
    SignError, Signature, Signer, Timestamp, VerifyError,
    error::expect_match,
    key::Z_BASE_32,
    signed::{VERSION, encode},
    text,
};

/// The longest that a link may claim to last, so that a QR on a poster is of no use.
pub const MAX_LINK_LIFE: Duration = Duration::from_secs(3600);

/// The content of a `keystead://` link.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Request {
    /// What kind of answer it wants.
    pub kind: RequestKind,
    /// The relay's inbox URL, such as `https://example.com/inbox`.
    pub relay: ServerUrl,
    /// The client secret, from which the inbox ids come.
    pub secret: Secret,
    /// The app's or service's domain, or the device's host name. Only a signature backs it up.
    pub app: Domain,
    /// What it asks for.
    pub capabilities: Capabilities,
    /// The asker's signing key.
    pub client_key: PublicKey,
    /// The key that the answer is sealed to.
    pub sealing_key: SealingKey,
    /// When the asker stops waiting.
    pub expires_at: Timestamp,
    /// The app's own words to the user, at most 200 characters.
    pub message: Option<String>,
    /// A homeserver for a user who has none.
    pub signup_offer: Option<SignupOffer>,
    /// Whether an approval must carry a code for the user to type into the app.
    pub typed_code: bool,
    /// The only account that the app will accept.
    pub user: Option<PublicKey>,
    /// For [`RequestKind::Identity`]: 16 to 128 visible ASCII characters that the service chose.
    pub challenge: Option<String>,
    /// Services that the app wants to call as the user.
    pub services: Vec<Domain>,
    /// Other people's shared folders that the app wants to use, one entry for each owner.
    pub shared: Vec<SharedAccess>,
    /// The signature of the app's back end.
    pub signature: Option<AppSignature>,
}

/// What a [`Request`] wants. Each has its own link host, so that none can be mistaken for another.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum RequestKind {
    /// `keystead://auth`: an AuthToken for an app.
    Grant,
    /// `keystead://identity`: an assertion for a service.
    Identity,
    /// `keystead://device`: a certificate for the client key.
    Device,
}

/// A homeserver that an app suggests to a user who has none.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct SignupOffer {
    /// Its URL.
    pub homeserver: ServerUrl,
    /// An invite to it.
    pub invite: Option<SecretText>,
}

impl SignupOffer {
    /// An offer of `homeserver`.
    pub fn new(homeserver: ServerUrl, invite: Option<SecretText>) -> Self {
        Self { homeserver, invite }
    }
}

/// Capabilities in another user's storage.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct SharedAccess {
    /// Whose storage.
    pub owner: PublicKey,
    /// The most that the app may do there.
    pub capabilities: Capabilities,
}

/// A signature over a request's hash, by a key that the app's manifest should list.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct AppSignature {
    /// The signing key.
    pub key: PublicKey,
    /// The signature.
    pub signature: Signature,
}

/// One of a request's inboxes. Without the secret they cannot be linked to each other.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Inbox {
    /// The authenticator's sealed [`Answer`](crate::Answer).
    Answer,
    /// The authenticator's [mark](Request::scanned_mark) that the prompt is open.
    Scanned,
    /// The app's sealed [`Outcome`](crate::Outcome).
    Outcome,
}

impl Request {
    /// A request of [`RequestKind::Grant`] with a fresh secret and no optional part.
    pub fn new(
        relay: ServerUrl,
        app: Domain,
        capabilities: Capabilities,
        client_key: PublicKey,
        sealing_key: SealingKey,
        expires_at: Timestamp,
    ) -> Self {
        Self {
            kind: RequestKind::Grant,
            relay,
            secret: Secret::generate(),
            app,
            capabilities,
            client_key,
            sealing_key,
            expires_at,
            message: None,
            signup_offer: None,
            typed_code: false,
            user: None,
            challenge: None,
            services: Vec::new(),
            shared: Vec::new(),
            signature: None,
        }
    }

    /// The hash of every part but the signature. Answers, tokens and signatures are bound to it.
    pub fn hash(&self) -> Digest {
        let prefix = [&b"keystead/request-hash"[..], &[0, VERSION]].concat();
        Digest::of(&zeroize::Zeroizing::new(encode(prefix, &(self.kind.host(), self.parameters()))))
    }

    /// The short code that both screens show, such as `K7FQ-2QXA`.
    pub fn code(&self) -> String {
        let digits = Z_BASE_32.encode(&self.hash().as_bytes()[..5]).to_ascii_uppercase();
        format!("{}-{}", &digits[..4], &digits[4..])
    }

    /// The URL of `inbox`. Whoever has it can post there, so keep it out of logs.
    pub fn inbox_url(&self, inbox: Inbox) -> url::Url {
        let id = match inbox {
            Inbox::Answer => *Digest::of(self.secret.expose()).as_bytes(),
            Inbox::Scanned => *self.secret.derive("keystead v1 scanned inbox").expose(),
            Inbox::Outcome => *self.secret.derive("keystead v1 outcome inbox").expose(),
        };
        self.relay.join(&format!("/{}", text::to_base64url(&id)))
    }

    /// Checks that the link is neither expired nor made to last longer than [`MAX_LINK_LIFE`].
    pub fn check_live(&self, now: Timestamp) -> Result<(), VerifyError> {
        self.expires_at.check_unexpired("link", now)?;
        if self.expires_at.since(now) > MAX_LINK_LIFE + crate::CLOCK_WINDOW {
            return Err(
                ParseError::new("link", "it claims to last more than an hour, or a clock is wrong").into()
            );
        }
        Ok(())
    }

    /// Signs the request as the app's back end. Any later change breaks the signature.
    pub fn sign(&mut self, app_key: &dyn Signer) -> Result<(), SignError> {
        let signature = app_key.sign(&self.signed_bytes())?;
        self.signature = Some(AppSignature { key: app_key.public_key(), signature });
        Ok(())
    }

    /// The key that signed the request, if one did. A signature that is present must be valid.
    pub fn signer(&self) -> Result<Option<PublicKey>, VerifyError> {
        let Some(AppSignature { key, signature }) = self.signature else { return Ok(None) };
        key.verify("request", &self.signed_bytes(), &signature).map(|()| Some(key))
    }

    fn signed_bytes(&self) -> Vec<u8> {
        [&b"keystead/app-request"[..], &[0, VERSION], self.hash().as_bytes()].concat()
    }

    /// Checks that an answer of `kind`, by `user`, naming the request `hash`, belongs to this request.
    pub(crate) fn check_answered(
        &self,
        kind: RequestKind,
        what: &'static str,
        hash: &Digest,
        user: &PublicKey,
    ) -> Result<(), VerifyError> {
        expect_match(self.kind == kind && *hash == self.hash(), what, "request")?;
        expect_match(self.user.is_none_or(|pinned| pinned == *user), what, "account")
    }
}
