//! What the two screens tell each other besides the answer.

use chacha20poly1305::{ChaCha20Poly1305, KeyInit, aead::Aead};
use serde::{Deserialize, Serialize};

use crate::{Digest, Request, SecretKey, Signed, VerifyError, error::expect_match, random, signed::message};

/// The app's last word on a request, signed by the client key so that an onlooker cannot fake it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Outcome {
    /// The hash of the request.
    pub request: Digest,
    /// How it ended.
    pub ending: Ending,
    /// The hash of the sealed answer that the app acted on, or of no bytes if there was none.
    pub answer: Digest,
}

message!(Outcome, "outcome", "keystead/request-outcome");

/// How a request ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Ending {
    /// The app withdrew the request.
    Cancelled,
    /// The app acted on the answer: it signed in, or took note of the denial.
    Completed,
    /// The app could not use the answer.
    Failed,
}

impl Request {
    /// What an authenticator posts to [`Inbox::Scanned`](crate::Inbox::Scanned). The relay cannot make it.
    pub fn scanned_mark(&self) -> [u8; 32] {
        *self.secret.derive("keystead v1 scanned mark").expose()
    }

    fn outcome_cipher(&self) -> ChaCha20Poly1305 {
        ChaCha20Poly1305::new(self.secret.derive("keystead v1 outcome key").expose().into())
    }
}

impl Outcome {
    /// Signs and encrypts how `request` ended. `answer` is the inbox message, or empty.
    pub fn seal(request: &Request, ending: Ending, answer: &[u8], client_key: &SecretKey) -> Vec<u8> {
        let outcome =
            Signed::new(Self { request: request.hash(), ending, answer: Digest::of(answer) }, client_key);
        let nonce: [u8; 12] = random();
        let ciphertext = request.outcome_cipher().encrypt(&nonce.into(), outcome.to_bytes().as_slice());
        [&nonce[..], &ciphertext.expect("an outcome is far below the cipher's size limit")].concat()
    }

    /// Opens an inbox message and checks that the app behind `request` signed it.
    pub fn open(sealed: &[u8], request: &Request) -> Result<Self, VerifyError> {
        let plaintext = (sealed.split_first_chunk::<12>())
            .and_then(|(nonce, ciphertext)| request.outcome_cipher().decrypt(nonce.into(), ciphertext).ok())
            .ok_or(VerifyError::Undecryptable { what: "outcome" })?;
        let outcome = Signed::<Self>::from_bytes(&plaintext)?.signed_by(&request.client_key)?.clone();
        expect_match(outcome.request == request.hash(), "outcome", "request").map(|()| outcome)
    }
}
