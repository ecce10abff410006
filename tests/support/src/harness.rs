//! A server in this process, and users who sign their own messages.

use std::{
    ops::Deref,
    path::Path,
    time::{Duration, SystemTime},
};

use keystead_homeserver::{Clock, Config, Homeserver};
use keystead_protocol::{
    AuthToken, DeviceCertificate, Digest, GrantId, Mandate, MandateSubject, Operation, Proof, PublicKey,
    SecretKey, ServerUrl, SharedAccess, Signed, Signup, StoragePath, Timestamp, Voucher,
    api::{SessionReply, VoucherReply},
    random,
};
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::{
    tls::{CertificateFiles, over_http2},
    wire::{Call, Http},
};

pub const DAY: Duration = Duration::from_secs(24 * 3600);

pub struct Server {
    pub server: Homeserver,
    site: Site,
    pub config: Config,
    folder: TempDir,
    _certificate: Option<CertificateFiles>,
}

impl Server {
    pub async fn start() -> Self {
        Self::with(|_| {}).await
    }

    pub async fn with(adjust: impl FnOnce(&mut Config)) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let mut config = crate::database::config(folder.path());
        config.clock = Clock::manual(Timestamp::from(SystemTime::now()).as_secs());
        adjust(&mut config);
        Self::launch(config, folder).await
    }

    async fn launch(mut config: Config, folder: TempDir) -> Self {
        let is_plain = config.public_url.as_ref().is_some_and(|url| url.as_url().scheme() == "http");
        let certificate = (over_http2() && !is_plain).then(CertificateFiles::default);
        (config.tls.tls_cert, config.tls.tls_key) =
            certificate.as_ref().map(|files| (files.chain.clone(), files.key.clone())).unzip();
        let server = Homeserver::start(config.clone()).await.unwrap();
        // The bound address rather than a public URL, so that no test can leave loopback.
        let url = format!("{}://{}", config.tls.scheme(), server.address()).parse().unwrap();
        let site = Site::new(url, server.public_key(), config.clock.clone());
        Self { server, site, config, folder, _certificate: certificate }
    }

    /// Stops, and starts again on the same address and data.
    pub async fn restart(mut self, adjust: impl FnOnce(&mut Config)) -> Self {
        self.config.listen = self.server.address();
        self.server.stop().await;
        adjust(&mut self.config);
        Self::launch(self.config, self.folder).await
    }

    pub async fn invite(&self) -> String {
        self.server.create_invite().await.unwrap().expose().to_owned()
    }

    /// Waits until the large bodies on disk number `count`, as they are removed in the background.
    pub async fn expect_blobs(&self, count: usize) {
        let list = |folder: &Path| std::fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
        // A cluster has a folder of its own in there, with a marker.
        let top = self.folder.path().join("blobs");
        let folder = list(&top).find(|path| path.is_dir()).unwrap_or(top);
        let found = || list(&folder).filter(|path| !path.ends_with("FORMAT")).count();
        let settled = async {
            while found() != count {
                tokio::time::sleep(Duration::from_millis(5)).await;
            }
        };
        assert!(
            tokio::time::timeout(crate::wire::PATIENCE, settled).await.is_ok(),
            "{} blobs, not {count}",
            found()
        );
    }
}

impl Deref for Server {
    type Target = Site;

    fn deref(&self) -> &Site {
        &self.site
    }
}

/// A homeserver as its clients know it.
#[derive(Clone)]
pub struct Site {
    http: Http,
    pub key: PublicKey,
    pub clock: Clock,
}

impl Deref for Site {
    type Target = Http;

    fn deref(&self) -> &Http {
        &self.http
    }
}

impl Site {
    pub fn new(url: ServerUrl, key: PublicKey, clock: Clock) -> Self {
        Self { http: Http::new(url), key, clock }
    }

    pub fn now(&self) -> Timestamp {
        Timestamp::from_secs(self.clock.now().as_secs())
    }

    /// The same session, at this node of a cluster.
    pub fn as_app(&self, app: &App) -> Http {
        self.with_bearer(app.bearer.as_ref().unwrap())
    }

    fn record(&self) -> keystead_protocol::Homeserver {
        keystead_protocol::Homeserver { key: self.key, url: self.url.clone() }
    }

    pub fn signup_body(&self, root: &SecretKey, invite: Option<&str>) -> Value {
        let signup =
            Signup { user: root.public_key(), audience: self.key, issued_at: self.now(), nonce: random() };
        json!({ "request": Signed::new(signup, root), "invite": invite })
    }

    pub fn sign_up(&self, root: &SecretKey, invite: Option<&str>) -> Call {
        self.post("/v1/signup", self.signup_body(root, invite))
    }

    pub async fn user(&self) -> User {
        let user = User::new(self, SecretKey::generate());
        self.sign_up(&user.signer, None).expect(201).await;
        user
    }

    pub fn proof(&self, client: &SecretKey, operation: Operation, subject: Digest) -> Signed<Proof> {
        Signed::new(Proof::new(self.key, operation, subject, self.now()), client)
    }
}

/// A root key, or a device that signs for one.
#[derive(Clone)]
pub struct User {
    pub site: Site,
    pub key: PublicKey,
    pub signer: SecretKey,
    pub certificate: Option<Signed<DeviceCertificate>>,
}

impl User {
    pub fn new(site: &Site, root: SecretKey) -> Self {
        Self { site: site.clone(), key: root.public_key(), signer: root, certificate: None }
    }

    /// The URL path of one of the user's files.
    pub fn at(&self, path: &str) -> String {
        format!("/storage/{}{}", self.key, path.parse::<StoragePath>().unwrap().to_url_path())
    }

    /// The same, over WebDAV.
    pub fn dav(&self, path: &str) -> String {
        self.at(path).replacen("/storage/", "/dav/", 1)
    }

    pub fn log(&self, rest: &str) -> String {
        format!("/v1/events/{}{rest}", self.key)
    }

    /// A device with a certificate for 30 days.
    pub fn device(&self, capabilities: &str, manage: bool) -> Self {
        let (signer, now) = (SecretKey::generate(), self.site.now());
        let certificate = DeviceCertificate {
            user: self.key,
            device: signer.public_key(),
            name: "laptop".parse().unwrap(),
            homeserver: self.site.record(),
            capabilities: capabilities.parse().unwrap(),
            manage,
            issued_at: now,
            expires_at: now.plus(30 * DAY),
        };
        Self { signer, certificate: Some(Signed::new(certificate, &self.signer)), ..self.clone() }
    }

    /// An approval for 20 days.
    pub fn approve_with(&self, capabilities: &str, edit: impl FnOnce(&mut AuthToken)) -> Approval {
        let client = SecretKey::generate();
        let mut token = AuthToken {
            issued_at: self.site.now(),
            user: self.key,
            capabilities: capabilities.parse().unwrap(),
            app: "notes.example".parse().unwrap(),
            client_key: client.public_key(),
            audience: self.site.key,
            grant_expires_at: self.site.now().plus(20 * DAY),
            request: Digest::from_bytes(random()),
            manage: false,
            mandates: Vec::new(),
            device: self.certificate.clone(),
        };
        edit(&mut token);
        Approval { site: self.site.clone(), token: Signed::new(token, &self.signer), client }
    }

    pub fn approve(&self, capabilities: &str) -> Approval {
        self.approve_with(capabilities, |_| {})
    }

    pub async fn app(&self, capabilities: &str) -> App {
        self.approve(capabilities).sign_in().await
    }

    /// A session with all of this signer's rights.
    pub async fn manager(&self) -> App {
        let capabilities = self
            .certificate
            .as_ref()
            .map_or("/:rw".to_owned(), |device| device.unverified().capabilities.to_string());
        self.approve_with(&capabilities, |token| token.manage = true).sign_in().await
    }

    /// An app with no files of its own, but a mandate for `subject`.
    pub async fn app_for(&self, subject: MandateSubject) -> App {
        self.app_lasting(20 * DAY, subject).await
    }

    pub async fn app_lasting(&self, life: Duration, subject: MandateSubject) -> App {
        let add_mandate = |token: &mut AuthToken| {
            token.grant_expires_at = token.issued_at.plus(life);
            let mandate = Mandate {
                user: self.key,
                homeserver: self.site.record(),
                app: token.app.clone(),
                client_key: token.client_key,
                subject,
                expires_at: token.grant_expires_at,
                device: self.certificate.clone(),
            };
            token.mandates.push(Signed::new(mandate, &self.signer));
        };
        self.approve_with("", add_mandate).sign_in().await
    }

    pub async fn visitor(&self, owner: &User, capabilities: &str) -> App {
        self.app_for(MandateSubject::Folders(SharedAccess {
            owner: owner.key,
            capabilities: capabilities.parse().unwrap(),
        }))
        .await
    }
}

#[derive(Clone)]
pub struct Approval {
    pub site: Site,
    pub token: Signed<AuthToken>,
    pub client: SecretKey,
}

impl Approval {
    pub fn body(&self) -> Value {
        json!({ "token": self.token, "proof": self.site.proof(&self.client, Operation::Exchange, self.token.digest()) })
    }

    pub fn exchange(&self) -> Call {
        self.site.post("/v1/sessions", self.body())
    }

    pub fn renew(&self) -> Call {
        let proof = self.site.proof(&self.client, Operation::Renew, self.token.digest());
        self.site.post("/v1/sessions/renew", json!({ "user": self.token.unverified().user, "proof": proof }))
    }

    pub async fn sign_in(&self) -> App {
        self.session(&self.site, self.exchange()).await
    }

    pub async fn session(&self, at: &Site, call: Call) -> App {
        let reply: SessionReply = call.read().await;
        App {
            http: at.with_bearer(reply.bearer.expose()),
            id: reply.receipt.unverified().grant.clone(),
            approval: self.clone(),
        }
    }
}

#[derive(Clone)]
pub struct App {
    http: Http,
    pub id: GrantId,
    pub approval: Approval,
}

impl Deref for App {
    type Target = Http;

    fn deref(&self) -> &Http {
        &self.http
    }
}

impl App {
    pub async fn revoke(&self, id: &GrantId) {
        self.delete(&format!("/v1/grants/{id}")).expect(204).await;
    }

    pub async fn voucher(&self, owner: &User) -> Signed<Voucher> {
        self.post("/v1/vouchers", json!({ "owner": owner.key })).read::<VoucherReply>().await.voucher
    }

    pub fn present(&self, voucher: &Signed<Voucher>, owner: &User, invite: Option<&str>) -> Call {
        let proof =
            owner.site.proof(&self.approval.client, Operation::Visit, voucher.subject(&owner.site.url));
        owner.site.post(
            "/v1/sessions/visit",
            json!({ "voucher": voucher, "proof": proof, "url": owner.site.url, "invite": invite }),
        )
    }

    pub async fn knock(&self, owner: &User, invite: Option<&str>) -> Call {
        self.present(&self.voucher(owner).await, owner, invite)
    }

    pub async fn visit(&self, owner: &User, invite: Option<&str>) -> App {
        self.approval.session(&owner.site, self.knock(owner, invite).await).await
    }

    /// The values of `member` in every item of the list at `target`.
    pub async fn column(&self, target: &str, member: &str) -> Vec<Value> {
        self.get(target).read::<Value>().await["items"]
            .as_array()
            .unwrap()
            .iter()
            .map(|item| item[member].clone())
            .collect()
    }
}

/// Bytes that no shorter pattern repeats, so that a misplaced chunk shows.
pub fn noise(length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    blake3::Hasher::new().update(&length.to_le_bytes()).finalize_xof().fill(&mut bytes);
    bytes
}

/// Sends all `calls` at once, and returns their sorted outcomes.
pub async fn race(calls: impl IntoIterator<Item = Call>) -> Vec<String> {
    let mut outcomes: Vec<String> = futures_util::future::join_all(calls.into_iter().map(Call::send))
        .await
        .iter()
        .map(|answer| answer.outcome())
        .collect();
    outcomes.sort_by_key(|outcome| outcome != "ok");
    outcomes
}

/// What [`race`] returns when `winners` succeed and `losers` get `code`.
pub fn split(winners: usize, losers: usize, code: &str) -> Vec<String> {
    [vec!["ok".to_owned(); winners], vec![code.to_owned(); losers]].concat()
}
