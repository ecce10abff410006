//! The message of Sign In With Solana.

use data_encoding::HEXLOWER;
use keystead_sdk::{
    Timestamp,
    protocol::{Signature, random},
};
use serde::Serialize;

use crate::{
    login::{Login, SOLANA, wallet_key},
    site::Site,
};

const STATEMENT: &str = "This proves who you are. It sends no transaction.";

/// The input of a wallet's `solana:signIn`.
#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Challenge {
    domain: String,
    statement: &'static str,
    uri: String,
    version: &'static str,
    nonce: String,
    issued_at: String,
    expiration_time: String,
}

impl Challenge {
    pub(crate) fn new(site: &Site, now: Timestamp, until: Timestamp) -> Self {
        Self {
            domain: site.domain().to_string(),
            statement: STATEMENT,
            uri: site.origin().to_owned(),
            version: "1",
            nonce: HEXLOWER.encode(&random::<16>()),
            issued_at: now.to_string(),
            expiration_time: until.to_string(),
        }
    }

    /// The wallet at `address`, if it signed exactly this. The message is rebuilt rather than parsed, so
    /// one for another site or nonce fails like any forgery.
    pub(crate) fn verify(&self, address: &str, signature: &[u8]) -> Option<Login> {
        let Self { domain, statement, uri, version, nonce, issued_at, expiration_time } = self;
        let message = format!(
            "{domain} wants you to sign in with your Solana account:\n{address}\n\n{statement}\n\nURI: {uri}\n\
             Version: {version}\nNonce: {nonce}\nIssued At: {issued_at}\nExpiration Time: {expiration_time}"
        );
        let signature = Signature::from_bytes(signature.try_into().ok()?);
        wallet_key(address)?.verify("message", message.as_bytes(), &signature).ok()?;
        Login::other(SOLANA, address)
    }
}
