//! Pubky TLS: TLS 1.3 in which the server's own key stands in for a certificate (RFC 7250).

use std::sync::Arc;

use anyhow::{Context, Result};
use keystead_protocol::SecretKey;
use rustls::{
    ServerConfig, crypto::aws_lc_rs, pki_types::PrivatePkcs8KeyDer,
    server::AlwaysResolvesServerRawPublicKeys, sign::CertifiedKey, version::TLS13,
};
use tokio_rustls::TlsAcceptor;
use zeroize::Zeroizing;

/// What comes before an Ed25519 seed in PKCS #8 (RFC 8410, section 7).
const PKCS8_PREFIX: &[u8] = b"\x30\x2e\x02\x01\x00\x30\x05\x06\x03\x2b\x65\x70\x04\x22\x04\x20";

pub(super) fn acceptor(key: &SecretKey) -> Result<TlsAcceptor> {
    let pkcs8 = Zeroizing::new([PKCS8_PREFIX, key.seed().expose()].concat());
    let signer = aws_lc_rs::sign::any_eddsa_type(&PrivatePkcs8KeyDer::from(pkcs8.as_slice()))?;
    let public = signer.public_key().context("the key has no public half")?.to_vec();
    let identity = Arc::new(CertifiedKey::new(vec![public.into()], signer));
    let config = ServerConfig::builder_with_provider(Arc::new(aws_lc_rs::default_provider()))
        .with_protocol_versions(&[&TLS13])?
        .with_no_client_auth()
        .with_cert_resolver(Arc::new(AlwaysResolvesServerRawPublicKeys::new(identity)));
    Ok(TlsAcceptor::from(Arc::new(config)))
}
