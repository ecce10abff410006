//! Opening an account, on Keystead's homeserver or on Pubky's.

use keystead_protocol::{
    Capabilities, Homeserver, SecretText, Signup, api::SignupRequest, pubky::GrantProof, random,
};

use super::{Authenticator, SignerError, error::Result};
use crate::{
    Error, ErrorKind,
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

    /// Tells [discovery](crate::ClientBuilder::discovery) which homeserver hosts the account.
    pub async fn publish(&self) -> Result<()> {
        self.require_root("publish the account's homeserver")?;
        Ok(self.client.publish_homeserver(&*self.signer, self.require_home()?.key).await?)
    }

    /// A Pubky app finds the homeserver by that record alone. One that exists may be newer than ours.
    pub(super) async fn publish_if_missing(&self) {
        let found = self.client.find_homeserver(self.user()).await;
        if found.is_err_and(|error| error.kind() == ErrorKind::NotFound) {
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
        if server.info().await?.public_key.is_some_and(|told| told != home.key) {
            return Err(
                Error::invalid_reply(format!("{} does not have the key {}", home.url, home.key)).into()
            );
        }
        let (at_home, lacks_invite) = (self.clone().at(home), invite.is_none());
        let account = match at_home.signup_call(server, invite).await?.send().await {
            Ok(_) => Account::Opened,
            Err(refusal) if refusal.status() == Some(409) && refusal.code() != Some("limit_reached") => {
                Account::Existing
            }
            // A server may ask for an invite before it looks for the account.
            Err(refusal) if refusal.kind() == ErrorKind::Refused && at_home.can_sign_in().await => {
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

    async fn can_sign_in(&self) -> bool {
        let Ok(session) = self.sign_in(Capabilities::default()).await else { return false };
        let _ = session.sign_out().await;
        true
    }
}
