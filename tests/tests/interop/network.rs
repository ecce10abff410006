//! A homeserver that publishes to a testnet's pkarr relay, and Pubky's client pointed at that relay alone.

use futures_util::{FutureExt, future::LocalBoxFuture};
use keystead_homeserver::{Config, Discovery, Homeserver};
use keystead_tests::{Server, homeserver_config};
use pubky::{
    AuthFlowKind, Capabilities, ClientId, Keypair, Pubky, PubkyCookieAuthFlow, PubkyGrantAuthFlow,
    PubkyHttpClient, PubkySession, PubkySigner, PublicKey, deep_links::GrantApprovalFormat,
    errors::RequestError,
};
use tempfile::TempDir;

pub(crate) struct Network {
    pub(crate) server: Homeserver,
    pub(crate) key: PublicKey,
    pub(crate) pubky: Pubky,
    pub(crate) pkarr_relay: String,
    _testnet: Server,
    _data: TempDir,
}

/// The kinds of link that Pubky's apps show.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Flow {
    Cookie,
    Grant,
    GrantWithKeys,
}

impl Flow {
    pub(crate) const ALL: [Self; 3] = [Self::Cookie, Self::Grant, Self::GrantWithKeys];
}

/// A testnet process, and the URL of its pkarr relay.
pub(crate) fn testnet() -> (Server, String) {
    let testnet = Server::homeserver_with(&["--testnet", "--testnet-ports", "free"]);
    let relay = testnet.process().line_with("pkarr relay on ").replace("pkarr relay on ", "");
    (testnet, relay)
}

/// Pubky's client with its DHT and public relays off.
pub(crate) fn their_client(pkarr_relay: &str) -> Pubky {
    let mut builder = PubkyHttpClient::builder();
    builder.pkarr(|pkarr| pkarr.no_default_network().relays(&[pkarr_relay]).unwrap());
    Pubky::with_client(builder.build().unwrap())
}

impl Network {
    pub(crate) async fn start() -> Self {
        Self::start_with(|_| {}).await
    }

    pub(crate) async fn start_with(adjust: impl FnOnce(&mut Config)) -> Self {
        let ((testnet, pkarr_relay), data) = (testnet(), TempDir::new().unwrap());
        let mut config = homeserver_config(data.path());
        config.pubky.discovery = Discovery::Relays(vec![pkarr_relay.parse().unwrap()]);
        adjust(&mut config);
        let server = Homeserver::start(config).await.unwrap();
        let key = PublicKey::try_from_z32(&server.public_key().to_string()).unwrap();
        Self { server, key, pubky: their_client(&pkarr_relay), pkarr_relay, _testnet: testnet, _data: data }
    }

    pub(crate) async fn invite(&self) -> String {
        self.server.create_invite().await.unwrap().expose().to_owned()
    }

    /// Pubky's signer, with a new account.
    pub(crate) async fn signer(&self) -> PubkySigner {
        let signer = self.pubky.signer(Keypair::random());
        signer.signup(&self.key, None).await.unwrap();
        signer
    }

    /// A root grant and a root cookie.
    pub(crate) async fn both_sessions(&self, signer: &PubkySigner) -> [PubkySession; 2] {
        let grant = signer.signin_blocking(ClientId::new("root.example").unwrap()).await.unwrap();
        [grant, signer.signin_cookie_blocking().await.unwrap()]
    }

    /// Pubky's app asks for `/pub/notes/` at our `inbox` or `link` relay. Gives its link and its session.
    pub(crate) fn their_app(
        &self,
        flow: Flow,
        relay: &str,
        kind: AuthFlowKind,
    ) -> (String, LocalBoxFuture<'static, PubkySession>) {
        let (relay, client) = (self.server.url().join(&format!("/{relay}")), self.pubky.client().clone());
        let (asked, format) = match flow {
            Flow::GrantWithKeys => ("/pub/notes/:rwe", GrantApprovalFormat::SignedApprovalV1),
            _ => ("/pub/notes/:rw", GrantApprovalFormat::BareGrant),
        };
        let asked: Capabilities = asked.parse().unwrap();
        if let Flow::Cookie = flow {
            let flow =
                PubkyCookieAuthFlow::builder(&asked, kind).client(client).relay(relay).start().unwrap();
            return (
                flow.authorization_url().into(),
                flow.await_approval().map(Result::unwrap).boxed_local(),
            );
        }
        let flow = PubkyGrantAuthFlow::builder(&asked, kind, ClientId::new("notes.example").unwrap());
        let flow = flow.approval_format(format).client(client).relay(relay).start().unwrap();
        (flow.authorization_url().into(), flow.await_approval().map(Result::unwrap).boxed_local())
    }
}

pub(crate) async fn assert_held_to_notes(session: &PubkySession) {
    let storage = session.storage();
    storage.put("/pub/notes/a.txt", "hello").await.unwrap();
    assert_eq!(storage.get("/pub/notes/a.txt").await.unwrap().text().await.unwrap(), "hello");
    assert_eq!(refusal(storage.put("/pub/notes-2/a.txt", "hello").await), 403);
    assert_eq!(refusal(storage.get("/priv/notes/a.txt").await), 403);
}

/// The status with which the server refused.
#[track_caller]
pub(crate) fn refusal<T>(result: pubky::Result<T>) -> u16 {
    match result.err() {
        Some(pubky::Error::Request(RequestError::Server { status, .. })) => status.as_u16(),
        other => panic!("expected a refusal, got {other:?}"),
    }
}
