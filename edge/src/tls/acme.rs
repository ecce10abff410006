//! Certificates from an ACME authority, by TLS-ALPN-01 (RFC 8555 and 8737).

use std::net::IpAddr;
use std::path::{Path, PathBuf};
use std::pin::Pin;
use std::sync::Arc;
use std::time::Duration;
use std::{fs, io};

use anyhow::{Context, Result, anyhow, ensure};
use axum::http::{Request, Response};
use bytes::Bytes;
use http_body_util::{BodyExt, Full, Limited};
use instant_acme::{
    Account, AccountCredentials, AuthorizationStatus, BodyWrapper, BytesResponse, ChallengeType, HttpClient,
    Identifier, LetsEncrypt, NewAccount, NewOrder, Order, OrderStatus, RetryPolicy,
};
use rcgen::{CertificateParams, CustomExtension, DistinguishedName, KeyPair};
use rustls::crypto::aws_lc_rs::sign::any_supported_type;
use rustls::sign::CertifiedKey;
use url::Url;

use super::{Certificate, Certificates, TICK};
use crate::{Clock, files};

const ACCOUNT: &str = "account.json";

/// The key and then the chain, in one file so that they are replaced together.
const CERTIFICATE: &str = "certificate.pem";

/// Each failure makes the wait four times as long, which stays within Let's Encrypt's five failures an hour.
const FIRST_WAIT: Duration = Duration::from_secs(15);
const LONGEST_WAIT: Duration = Duration::from_secs(3600);

const CALL_TIMEOUT: Duration = Duration::from_secs(30);
const ORDER_TIMEOUT: Duration = Duration::from_secs(600);
const POLLING: RetryPolicy = RetryPolicy::new().timeout(Duration::from_secs(180));
const MAX_REPLY_BYTES: usize = 1 << 20;

pub(super) fn parse_directory(text: &str) -> Result<Url, &'static str> {
    let text = Some(text.trim()).filter(|text| !text.eq_ignore_ascii_case("letsencrypt"));
    let url = Url::parse(text.unwrap_or(LetsEncrypt::Production.url())).ok();
    url.filter(|url| url.scheme() == "https")
        .ok_or("expected letsencrypt, or the https URL of an ACME directory")
}

pub(super) struct Acme {
    directory: Url,
    names: Vec<String>,
    folder: PathBuf,
}

impl Acme {
    pub(super) fn new(directory: &Url, names: Vec<String>, data_dir: &Path) -> Result<Self> {
        if let Some(address) = names.iter().find(|name| name.parse::<IpAddr>().is_ok()) {
            return Err(anyhow!("--acme gets certificates for host names, and {address} is an address"));
        }
        // One for each authority, so that a staging certificate is not kept on after a change to the real one.
        let own = directory[url::Position::BeforeHost..]
            .replace(|c: char| !c.is_ascii_alphanumeric() && c != '.', "-");
        Ok(Self { directory: directory.clone(), names, folder: data_dir.join("acme").join(own) })
    }

    /// The certificate from an earlier run. Even one that is due serves until there is another.
    pub(super) fn kept(&self) -> Result<Option<Certificate>> {
        // Now, while someone is watching, rather than at the renewal.
        self.credentials()?;
        let pem = self.read(CERTIFICATE)?;
        pem.map(|pem| Certificate::parse(&pem, &pem)).transpose().with_context(|| self.damaged(CERTIFICATE))
    }

    pub(super) async fn renew(&self, certificates: &Certificates, clock: &Clock) {
        let mut wait = FIRST_WAIT;
        loop {
            let is_good = |current: &Certificate| {
                !current.is_due(clock.now()) && current.check(&self.names, clock.now()).is_ok()
            };
            if certificates.current.read().as_ref().is_some_and(is_good) {
                wait = FIRST_WAIT;
                tokio::time::sleep(TICK).await;
                continue;
            }
            tracing::info!(names = self.names.join(" "), authority = %self.directory, "asking for a certificate");
            let ordered = tokio::time::timeout(ORDER_TIMEOUT, self.order(certificates)).await;
            certificates.challenges.write().clear();
            let fault = match ordered.unwrap_or_else(|_| Err(anyhow!("the authority took too long"))) {
                Ok(()) if certificates.current.read().as_ref().is_some_and(is_good) => continue,
                Ok(()) => "the new certificate is already due or not yet valid; check this machine's clock"
                    .to_owned(),
                // It may quote the authority.
                Err(fault) => format!("{fault:#}").chars().filter(|c| !c.is_control()).take(1000).collect(),
            };
            tracing::error!(
                "cannot renew the certificate, and will try again in {} s: {fault}",
                wait.as_secs()
            );
            let again = clock.now() + wait;
            while clock.now() < again {
                tokio::time::sleep(TICK).await;
            }
            wait = (wait * 4).min(LONGEST_WAIT);
        }
    }

    async fn order(&self, certificates: &Certificates) -> Result<()> {
        let identifiers: Vec<_> = self.names.iter().cloned().map(Identifier::Dns).collect();
        let mut order = match self.account().await?.new_order(&NewOrder::new(&identifiers)).await {
            // The authority has forgotten the account, so the next try makes another.
            Err(instant_acme::Error::Api(problem))
                if problem.r#type.as_ref().is_some_and(|kind| kind.ends_with(":accountDoesNotExist")) =>
            {
                fs::remove_file(self.folder.join(ACCOUNT))?;
                return Err(problem.into());
            }
            order => order?,
        };
        prove(&mut order, certificates).await.with_context(|| {
            let names = self.names.join(" and ");
            format!("check that the DNS of {names} leads here, and that port 443 reaches this server with no TLS proxy between")
        })?;
        let (key, mut request) = (KeyPair::generate()?, CertificateParams::new(self.names.clone())?);
        request.distinguished_name = DistinguishedName::new();
        order.finalize_csr(request.serialize_request(&key)?.der()).await?;
        let pem = key.serialize_pem() + &order.poll_certificate(&POLLING).await?;
        // It serves even if it cannot be saved: asking again would only use up the authority's patience.
        certificates.install(Certificate::parse(pem.as_bytes(), pem.as_bytes())?);
        if let Err(fault) = self.save(CERTIFICATE, pem).await {
            tracing::error!("the next start will ask for another certificate: {fault:#}");
        }
        Ok(())
    }

    async fn account(&self) -> Result<Account> {
        let client =
            reqwest::Client::builder().redirect(reqwest::redirect::Policy::none()).timeout(CALL_TIMEOUT);
        let client = client.user_agent(concat!("keystead/", env!("CARGO_PKG_VERSION"))).build()?;
        let builder = Account::builder_with_http(Box::new(Http(client, self.directory.clone())));
        if let Some(saved) = self.credentials()? {
            return Ok(builder.from_credentials(saved).await?);
        }
        let terms = NewAccount { contact: &[], terms_of_service_agreed: true, only_return_existing: false };
        let (account, credentials) = builder.create(&terms, self.directory.to_string(), None).await?;
        self.save(ACCOUNT, serde_json::to_string(&credentials)?).await.map(|()| account)
    }

    fn credentials(&self) -> Result<Option<AccountCredentials>> {
        // serde's own message could quote the account's key.
        let parse =
            |saved: Vec<u8>| serde_json::from_slice(&saved).ok().with_context(|| self.damaged(ACCOUNT));
        self.read(ACCOUNT)?.map(parse).transpose()
    }

    fn read(&self, name: &str) -> Result<Option<Vec<u8>>> {
        match files::read(&self.folder.join(name)) {
            Err(fault) if fault.kind() == io::ErrorKind::NotFound => Ok(None),
            read => {
                read.map(Some).with_context(|| format!("cannot read {}", self.folder.join(name).display()))
            }
        }
    }

    fn damaged(&self, name: &str) -> String {
        format!("{} is damaged; delete it to get a new one", self.folder.join(name).display())
    }

    async fn save(&self, name: &str, content: String) -> Result<()> {
        let path = self.folder.join(name);
        let context = format!("cannot write {}", path.display());
        tokio::task::spawn_blocking(move || files::replace_private(&path, content.as_bytes()))
            .await?
            .context(context)
    }
}

/// Answers each challenge with a certificate that only the authority's handshake gets.
async fn prove(order: &mut Order, certificates: &Certificates) -> Result<()> {
    let mut authorizations = order.authorizations();
    while let Some(mut authorization) = authorizations.next().await.transpose()? {
        if authorization.status == AuthorizationStatus::Valid {
            continue;
        }
        let mut challenge = authorization
            .challenge(ChallengeType::TlsAlpn01)
            .context("the authority does not offer TLS-ALPN-01")?;
        let name = challenge.identifier().to_string();
        let (key, mut proof) = (KeyPair::generate()?, CertificateParams::new([name.clone()])?);
        proof.custom_extensions =
            vec![CustomExtension::new_acme_identifier(challenge.key_authorization().digest().as_ref())];
        let certified =
            CertifiedKey::new(vec![proof.self_signed(&key)?.into()], any_supported_type(&key.into())?);
        certificates.challenges.write().insert(name, Arc::new(certified));
        challenge.set_ready().await?;
    }
    let outcome = order.poll_ready(&POLLING).await;
    if matches!(outcome, Ok(OrderStatus::Ready)) {
        return Ok(());
    }
    let mut authorizations = order.authorizations();
    while let Some(Ok(mut authorization)) = authorizations.next().await {
        if let Some(problem) =
            authorization.refresh().await?.challenges.iter().find_map(|challenge| challenge.error.clone())
        {
            return Err(problem.into());
        }
    }
    Err(anyhow!("the order is {:?}", outcome?))
}

/// Goes to the directory's origin alone, whatever URLs the authority names.
#[derive(Clone)]
struct Http(reqwest::Client, Url);

impl HttpClient for Http {
    fn request(
        &self,
        request: Request<BodyWrapper<Bytes>>,
    ) -> Pin<Box<dyn Future<Output = Result<BytesResponse, instant_acme::Error>> + Send>> {
        let sent = self.clone().send(request);
        Box::pin(async {
            sent.await.map_err(|fault| instant_acme::Error::Other(format!("{fault:#}").into()))
        })
    }
}

impl Http {
    async fn send(self, request: Request<BodyWrapper<Bytes>>) -> Result<BytesResponse> {
        let (head, body) = request.into_parts();
        let request =
            reqwest::Request::try_from(Request::from_parts(head, body.collect().await?.to_bytes()))?;
        ensure!(
            request.url().origin() == self.1.origin(),
            "the authority named a URL on another host than its own"
        );
        let reply = self
            .0
            .execute(request)
            .await
            .context("check that this machine reaches the authority, and trusts it")?;
        let (head, body) = Response::from(reply).into_parts();
        let body = Limited::new(body, MAX_REPLY_BYTES).collect().await.map_err(anyhow::Error::from_boxed)?;
        Ok(Response::from_parts(head, Full::new(body.to_bytes())).into())
    }
}
