//! Compact JWS (RFC 7515) with Ed25519, told apart by `typ`.

use serde::{Deserialize, Serialize, de::DeserializeOwned};
use zeroize::Zeroizing;

use crate::{
    Digest, ParseError, PublicKey, SecretText, SignError, Signature, Signer, VerifyError,
    text::{fixed_base64url, from_base64url, to_base64url},
};

const ALGORITHM: &str = "EdDSA";

/// Room for an approval that holds the longest grant, which a homeserver's own limit keeps to 16 KiB.
const MAX_BYTES: usize = 64 * 1024;

/// The claims of one kind of JWS.
pub(super) trait Claims: Serialize + DeserializeOwned {
    const TYP: &'static str;
    const WHAT: &'static str;
}

/// An unknown member might change the meaning (`crit`, `b64`), so there may be none.
#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct Header {
    alg: String,
    typ: String,
}

/// A JWS with its claims, which nothing vouches for until [`Self::signed_by`] passes.
#[derive(Clone, Debug)]
pub(super) struct Jws<T> {
    pub(super) text: SecretText,
    pub(super) claims: T,
    signature: Signature,
}

impl<T: Claims> Jws<T> {
    pub(super) fn sign(claims: T, signer: &dyn Signer) -> Result<Self, SignError> {
        let header = Header { alg: ALGORITHM.to_owned(), typ: T::TYP.to_owned() };
        let input = Zeroizing::new(format!("{}.{}", *encode_part(&header)?, *encode_part(&claims)?));
        let signature = signer.sign(input.as_bytes())?;
        let text = SecretText::new(format!("{}.{}", *input, to_base64url(signature.as_bytes())));
        Ok(Self { text, claims, signature })
    }

    pub(super) fn parse(text: &str) -> Result<Self, ParseError> {
        let invalid = |fault: &str| ParseError::new(T::WHAT, fault);
        if text.len() > MAX_BYTES || !text.bytes().all(|byte| byte.is_ascii_graphic()) {
            return Err(invalid("it is too long, or is not base64url"));
        }
        let [header, claims, signature] = text.splitn(4, '.').collect::<Vec<&str>>()[..] else {
            return Err(invalid("expected a JWS of three parts"));
        };
        if !decode_part(header).is_some_and(|Header { alg, typ }| alg == ALGORITHM && typ == T::TYP) {
            return Err(invalid(&format!("its header must be alg {ALGORITHM} and typ {}", T::TYP)));
        }
        Ok(Self {
            text: SecretText::new(text),
            claims: decode_part(claims).ok_or_else(|| invalid("a claim is missing or ill-formed"))?,
            signature: Signature::from_bytes(fixed_base64url("signature", signature)?),
        })
    }

    pub(super) fn signed_by(&self, key: &PublicKey) -> Result<&T, VerifyError> {
        key.verify(T::WHAT, self.signing_input(), &self.signature).map(|()| &self.claims)
    }

    pub(super) fn digest(&self) -> Digest {
        Digest::of(self.signing_input())
    }

    fn signing_input(&self) -> &[u8] {
        self.text.expose().rsplit_once('.').unwrap_or_default().0.as_bytes()
    }
}

fn encode_part(value: &impl Serialize) -> Result<Zeroizing<String>, SignError> {
    let json = Zeroizing::new(serde_json::to_vec(value).map_err(|fault| SignError::new(fault.to_string()))?);
    Ok(Zeroizing::new(to_base64url(&json)))
}

fn decode_part<T: DeserializeOwned>(part: &str) -> Option<T> {
    // serde would also read a struct from an array, which no other verifier does.
    let json = Zeroizing::new(from_base64url(part)?);
    json.trim_ascii_start().starts_with(b"{").then(|| serde_json::from_slice(&json).ok())?
}
