//! Opening an account, on Keystead's homeserver or on Pubky's.

use keystead_protocol::{
    Capabilities, Homeserver, SecretText, Signup, Timestamp, VerifyError,
    api::{ServerInfo, SignupRequest},
    pubky::GrantProof,
    random,
};

use super::{Authenticator, SignerError, error::Result};
use crate::{
    Error, ErrorKind,
    discovery::key_host,
    guard::Reach,
    http::{Call, Method, Server},
};

/// What a sign-up found.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Account {
    /// The account is new.
    Opened,
    /// The key already had an account there.
    Existing,
}

impl Authenticator {
    /// Opens an account at `home`, or finds the one that is there, and makes that its homeserver.
    pub async fn sign_up(&mut self, home: Homeserver, invite: Option<SecretText>) -> Result<Account> {
        self.open_account(&self.client.server(&home.url, Reach::Chosen), home, invite).await
    }

    /// Checks that the homeserver's URL and key belong together, as signing up does. Call it before using
    /// one that is not on record.
    pub async fn check_home(&self) -> Result<()> {
        Ok(check_claim(self.server()?.info().await?, self.require_home()?, self.now())?)
    }

    /// Tells [discovery](crate::ClientBuilder::discovery) which homeserver hosts the account.
    ///
    /// The key's other records are kept, so this fails unless every relay tells which it holds.
    pub async fn publish(&self) -> Result<()> {
        self.require_root("publish the account's homeserver")?;
        let (home, now) = (self.require_home()?.key, self.client.system_time());
        Ok(self.client.resolver()?.publish_homeserver(&*self.signer, home, now).await?)
    }

    /// The homeserver that the account has published, or none if there is none or discovery is off.
    /// It fails unless [every relay answers](crate::Client::find_homeserver_afresh).
    pub async fn published_home(&self) -> Result<Option<Homeserver>> {
        if !self.client.has_discovery() {
            return Ok(None);
        }
        match self.client.find_homeserver_afresh(self.user()).await {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
            found => Ok(Some(found?)),
        }
    }

    /// A Pubky app finds the homeserver by that record alone. One that exists may be newer than ours.
    pub(super) async fn publish_if_missing(&self) {
        if matches!(self.published_home().await, Ok(None)) {
            let _ = self.publish().await;
        }
    }

    pub(super) async fn open_account(
        &mut self,
        server: &Server,
        home: Homeserver,
        invite: Option<SecretText>,
    ) -> Result<Account> {
        self.require_root("sign up")?;
        check_claim(server.info().await?, &home, self.now())?;
        let (at_home, lacks_invite) = (self.clone().at(home), invite.is_none());
        let account = match at_home.signup_call(server, invite).await?.send().await {
            Ok(_) => Account::Opened,
            Err(refusal) if refusal.status() == Some(409) && refusal.code() != Some("limit_reached") => {
                Account::Existing
            }
            // A server may ask for an invite before it looks for the account.
            Err(refusal)
                if refusal.kind() == ErrorKind::Refused && at_home.try_signing_in().await.is_ok() =>
            {
                Account::Existing
            }
            // Pubky's refusals have no code.
            Err(refusal) if lacks_invite && (refusal.code(), refusal.status()) == (None, Some(400)) => {
                return Err(SignerError::InviteNeeded(refusal));
            }
            Err(refusal) if refusal.code() == Some("invite_required") => {
                return Err(SignerError::InviteNeeded(refusal));
            }
            Err(refusal) => return Err(refusal.into()),
        };
        *self = at_home;
        Ok(account)
    }

    async fn signup_call(&self, server: &Server, invite: Option<SecretText>) -> Result<Call, SignerError> {
        let audience = self.require_home()?.key;
        if !server.is_native().await? {
            return Ok((server.call(Method::POST, "/auth/grant/signup"))
                .query_some("signup_token", invite.as_ref().map(SecretText::expose))
                .json(&GrantProof::for_signup(&*self.signer, audience, self.now())?));
        }
        let signup = Signup { user: self.user(), audience, issued_at: self.now(), nonce: random() };
        let mut request = SignupRequest::new(self.sign(signup)?);
        request.invite = invite;
        Ok(server.call(Method::POST, "/v1/signup").json(&request))
    }

    pub(super) async fn try_signing_in(&self) -> Result<()> {
        let _ = self.sign_in(Capabilities::default()).await?.sign_out().await;
        Ok(())
    }
}

/// Any host can claim an honest homeserver's key, pass tokens on to it and keep the sessions. So the
/// key's holder must call that URL its own.
pub(super) fn check_claim(info: &ServerInfo, home: &Homeserver, now: Timestamp) -> Result<(), Error> {
    let Homeserver { key, url } = home;
    let fault = match (info.public_key, &info.location) {
        (Some(told), _) if told != *key => format!("{url} does not have the key {key}"),
        // Its address came from records that the key signed.
        _ if key_host(url.as_url()) == Some(*key) => return Ok(()),
        // A Pubky homeserver claims nothing: the user gave its key.
        (None, None) => return Ok(()),
        (_, None) if url.is_loopback() => return Ok(()),
        (_, None) => {
            format!("{url} does not prove that this is its address; its operator must set --public-url")
        }
        (_, Some(location)) => match location.verify(home, now) {
            Ok(()) => return Ok(()),
            Err(VerifyError::WrongAudience { .. }) => format!(
                "the homeserver behind {url} calls itself {}; use that URL",
                location.unverified().url
            ),
            Err(fault) => format!("{url} does not prove that this is its address: {fault}"),
        },
    };
    Err(Error::invalid_reply(fault))
}

#[cfg(test)]
mod tests {
    use keystead_protocol::{Location, SecretKey, Signed};

    use super::*;

    #[test]
    fn a_key_is_believed_only_at_the_url_that_it_signed() {
        let (honest, other, at) = (SecretKey::generate(), SecretKey::generate(), Timestamp::from_secs);
        let location = |key, end| {
            Some(Signed::new(
                Location { url: "https://home.example".parse().unwrap(), expires_at: at(end) },
                key,
            ))
        };
        let by_key = format!("https://{}", honest.public_key());
        for (url, location, is_believed) in [
            ("https://home.example", location(&honest, 2), true),
            ("https://home.example", location(&honest, 1), false),
            ("https://home.example", location(&other, 2), false),
            ("https://home.example", None, false),
            ("https://evil.example", location(&honest, 2), false),
            ("http://127.0.0.1:1", location(&honest, 2), false),
            ("http://127.0.0.1:1", None, true),
            (&by_key, location(&honest, 2), true),
        ] {
            let mut info = ServerInfo::new(Vec::new());
            (info.public_key, info.location) = (Some(honest.public_key()), location);
            let home = Homeserver { key: honest.public_key(), url: url.parse().unwrap() };
            assert_eq!(check_claim(&info, &home, at(1)).is_ok(), is_believed, "{url} {info:?}");
        }
    }
}
