//! AuthToken v1: a user's approval of one request.

use serde::{Deserialize, Serialize};

use crate::{
    Capabilities, DeviceCertificate, Digest, Domain, Grant, GrantId, GrantKind, GrantTerms, MAX_MANDATES,
    Mandate, MandateSubject, Operation, Proof, PublicKey, Request, RequestKind, Signed, Timestamp,
    VerifyError,
    device::{CERTIFICATE, signed_for},
    error::{expect_audience, expect_match, expect_within},
    signed::message,
};

const TOKEN: &str = "token";

/// What a user signs to let an app in. It is of use only to the holder of the client key.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct AuthToken {
    /// When it was signed. It can be exchanged within [`CLOCK_WINDOW`](crate::CLOCK_WINDOW) of this.
    pub issued_at: Timestamp,
    /// The account.
    pub user: PublicKey,
    /// What the app may do.
    pub capabilities: Capabilities,
    /// The app's id.
    pub app: Domain,
    /// The app's key, which signs proofs.
    pub client_key: PublicKey,
    /// The homeserver's key, from the authenticator's own record.
    pub audience: PublicKey,
    /// When the grant ends.
    pub grant_expires_at: Timestamp,
    /// The hash of the request that this answers, or of no bytes in an authenticator's token for itself.
    pub request: Digest,
    /// Whether the grant may manage the account. No link can ask for this.
    pub manage: bool,
    /// What the app may do at services and in other people's folders.
    pub mandates: Vec<Signed<Mandate>>,
    /// Present if a device signs in place of the root key.
    pub device: Option<Signed<DeviceCertificate>>,
}

message!(AuthToken, "token", "keystead/auth-token");

impl Signed<AuthToken> {
    /// The homeserver's check: the token is fresh, meant for `audience`, and sent by its app.
    pub fn verify(
        &self,
        proof: &Signed<Proof>,
        audience: &PublicKey,
        now: Timestamp,
    ) -> Result<Grant, VerifyError> {
        let token = self.unverified();
        let device = self.check_authority(now)?;
        expect_audience(token.audience == *audience, TOKEN)?;
        token.issued_at.check_fresh(TOKEN, now)?;
        let credential = self.digest();
        let nonce = proof.verify(&token.client_key, audience, Operation::Exchange, &credential, now)?;
        Ok(Grant(GrantTerms {
            owner: token.user,
            actor: token.user,
            id: GrantId::of(&credential),
            kind: GrantKind::App,
            app: token.app.to_string(),
            capabilities: token.capabilities.clone(),
            manage: token.manage,
            client_key: Some(token.client_key),
            credential,
            issued_at: token.issued_at,
            expires_at: token.grant_expires_at,
            device: device.cloned(),
            mandates: token.mandates.clone(),
            vouched_by: None,
            is_authenticators_own: token.request == Digest::of(&[]),
            nonce,
        }))
    }

    /// The app's check: the token answers `request` and gives no more than that asked for.
    ///
    /// Freshness is left to the homeserver, whose clock is the one that counts.
    pub fn verify_answers(&self, request: &Request, now: Timestamp) -> Result<&AuthToken, VerifyError> {
        let token = self.unverified();
        self.check_authority(now)?;
        request.check_answered(RequestKind::Grant, TOKEN, &token.request, &token.user)?;
        expect_match(token.app == request.app, TOKEN, "app")?;
        expect_match(token.client_key == request.client_key, TOKEN, "client key")?;
        token.capabilities.check_within(&request.capabilities, TOKEN, "request")?;
        expect_within(!token.manage, TOKEN, "request", "account management")?;
        for mandate in &token.mandates {
            let asked = match &mandate.unverified().subject {
                MandateSubject::Service(service) => request.services.contains(service),
                MandateSubject::Folders(given) => request.shared.iter().any(|asked| {
                    asked.owner == given.owner
                        && given.capabilities.first_beyond(&asked.capabilities).is_none()
                }),
            };
            expect_within(asked, TOKEN, "request", "a mandate")?;
        }
        Ok(token)
    }

    /// Checks that everything in the token goes back to the root key.
    fn check_authority(&self, now: Timestamp) -> Result<Option<&DeviceCertificate>, VerifyError> {
        let token = self.unverified();
        let device = signed_for(self, &token.user, token.device.as_ref(), now)?;
        token.grant_expires_at.check_unexpired("grant", now)?;
        if let Some(device) = device {
            expect_audience(device.homeserver.key == token.audience, CERTIFICATE)?;
            device.check_grants(TOKEN, &token.capabilities, token.grant_expires_at)?;
            expect_within(device.manage || !token.manage, TOKEN, CERTIFICATE, "account management")?;
        }
        expect_within(token.mandates.len() <= MAX_MANDATES, TOKEN, "protocol", "a number of mandates")?;
        for mandate in &token.mandates {
            let mandate = mandate.verify(now)?;
            // With the same device, revoking that device also ends the mandate.
            let same =
                (mandate.user, mandate.homeserver.key, &mandate.app, mandate.client_key, &mandate.device)
                    == (token.user, token.audience, &token.app, token.client_key, &token.device);
            expect_match(same && mandate.expires_at == token.grant_expires_at, "mandate", "token")?;
        }
        Ok(device)
    }
}
