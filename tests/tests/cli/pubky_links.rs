//! Pubky's links, and a homeserver that speaks only Pubky's protocol.

use std::time::SystemTime;

use keystead_protocol::{
    SealingSecret, Secret, SecretKey,
    pubky::{Approval, AuthRequest, Channel, Form, Link, SignupTarget},
};
use keystead_sdk::{Client, Discovery, PubkyLink};
use keystead_tests::{Authenticator, Fault, Proxy, Server};

use crate::{
    portability::{assert_filled, fill},
    support::{NOTES, User, World, collecting, http, says, talk},
};

/// `server`, admitting only to Pubky's routes.
fn as_pubky(server: &Server) -> Proxy {
    let proxy = Proxy::to(&server.url());
    proxy.inject(
        "GET /info",
        Fault::Answer(200, r#"{"features":["path-addressed-storage"]}"#.into()),
        usize::MAX,
    );
    proxy
}

#[tokio::test(flavor = "multi_thread")]
async fn only_a_v0_token_is_called_a_bearer_and_the_account_can_refuse_those() {
    let world = World::new();
    let home = Client::new().homeserver(world.server.url()).await.unwrap();
    let ask =
        |kind| collecting(world.ask("pubky.example", NOTES).start_pubky(kind, Some(home.clone())).unwrap());
    for (kind, is_bearer) in [(PubkyLink::Grant, false), (PubkyLink::V0, true)] {
        let app = ask(kind);
        says(&world.user.run(&["deny", app.link()]).failed(), &["cannot be denied"]);
        let prompt = talk(world.user.approve(&app, &["--caps", "/pub/notes/:r"]));
        assert_eq!(prompt.contains("WARNING: This link asks for a bearer token"), is_bearer, "{prompt}");
        assert_eq!(app.wait().await.unwrap().capabilities().to_string(), "/pub/notes/:r");
        says(&world.user.approve(&app, &[]).failed(), &["already used"]);
    }

    world.user.run(&["account", "refuse-v0"]).ok();
    assert_eq!(world.user.column(&["sessions"], "kind"), ["pubky_grant"]);
    let refused = ask(PubkyLink::V0);
    says(&world.user.approve(&refused, &["--for", "1h"]).failed(), &["no lifetime"]);
    world.user.approve(&refused, &[]).ok();
    assert_eq!(refused.wait().await.unwrap_err().status(), Some(403));
    world.user.run(&["account", "allow-v0"]).ok();
    assert_eq!(world.user.json(&["account", "show"])["refuse_v0_tokens"], false);
}

#[tokio::test(flavor = "multi_thread")]
async fn keys_are_handed_over_with_a_warning_and_only_for_what_is_approved() {
    let world = World::new();
    let sealing = SealingSecret::generate();
    let (client_key, channel) = (SecretKey::generate().public_key(), Channel::Sealed(sealing.sealing_key()));
    let form = Form::Grant { client_id: "vault\x1b[8m".to_owned(), client_key, channel, with_keys: true };
    let relay = format!("{}/link", world.server.url()).parse().unwrap();
    let request = AuthRequest::new("/priv/a/:rwe,/priv/b/:re".parse().unwrap(), relay, form);
    let link = Link::Auth(request.clone()).to_link().unwrap();

    let approving = world.user.spawn(&["approve", &link, "--yes", "--caps", "/priv/a/:re,/priv/b/:r"]);
    let message = http().get(request.channel_url()).send().await.unwrap().bytes().await.unwrap();
    says(
        &talk(approving.finished().await),
        &["hands over your encryption keys", r"vault\u{1b}[8m", "collected"],
    );
    let opened = request.open(&message, Some(&sealing), SystemTime::now().into());
    let Ok(Approval::Grant { keys, .. }) = opened else { panic!("{opened:?}") };
    assert_eq!(keys.iter().map(|key| key.scope().as_str()).collect::<Vec<_>>(), ["/priv/a/"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn an_account_moves_to_a_pubky_homeserver_and_back() {
    let (world, behind) = (World::new(), Server::homeserver());
    let (user, pubky) = (&world.user, as_pubky(&behind));
    let mut home = Client::new().homeserver(behind.url()).await.unwrap();
    home.url = pubky.url().parse().unwrap();
    fill(user);
    says(&user.run(&["move", &pubky.url()]).failed(), &["--homeserver-key"]);
    user.run(&["move", &pubky.url(), "--homeserver-key", &home.key.to_string()]).ok();
    assert_filled(user);

    says(&user.approve(&world.notes(), &[]).failed(), &["only Pubky links"]);
    says(&user.run(&["account", "delete"]).failed(), &["only its operator"]);
    says(&user.run(&["activity"]).failed(), &["only list and revoke"]);
    let app =
        collecting(world.ask("pubky.example", NOTES).start_pubky(PubkyLink::Grant, Some(home)).unwrap());
    user.approve(&app, &[]).ok();
    let session = app.wait().await.unwrap();
    assert_eq!(user.column(&["sessions"], "app"), ["pubky.example"]);
    user.run(&["revoke", session.grant_id().unwrap().as_str()]).ok();
    assert!(session.check().await.is_err());

    user.write("/pub/a", "changed over there");
    says(&talk(user.run(&["move", &world.server.url()])), &["the operator of"]);
    assert_eq!(user.run(&["get", "/pub/a"]).ok(), "changed over there");
    assert_eq!(pubky.count("POST /v1/") + pubky.count("GET /v1/"), 0);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_pubky_homeserver_that_wants_a_code_gets_one_from_invite() {
    let server = Server::homeserver_with(&["--signup", "invite"]);
    let (pubky, user) = (as_pubky(&server), Authenticator::empty());
    let (url, key) = (pubky.url(), Client::new().homeserver(server.url()).await.unwrap().key.to_string());
    user.run(&["init"]).ok();
    says(&user.run(&["signup", &url, "--homeserver-key", &key]).failed(), &["--invite"]);
    let line = server.process().line_with("keystead signup");
    user.run(&["signup", &url, "--homeserver-key", &key, "--invite", line.rsplit(' ').next().unwrap()]).ok();
}

#[tokio::test(flavor = "multi_thread")]
async fn with_discovery_a_key_or_a_link_names_the_homeserver_and_signing_up_publishes_it() {
    let mut server = Server::homeserver_with(&["--testnet", "--testnet-ports", "free"]);
    let pkarr = server.process().line_with("pkarr relay on").rsplit(' ').next().unwrap().to_owned();
    let homeserver = Client::new().homeserver(server.url()).await.unwrap().key;
    let target = SignupTarget::new(homeserver, None);
    let mut request = AuthRequest::new(
        NOTES.parse().unwrap(),
        server.inbox_url().parse().unwrap(),
        Form::Token { secret: Secret::generate() },
    );
    request.signup = Some(target.clone());
    let [direct, signup] =
        [Link::DirectSignup(target), Link::Auth(request)].map(|link| link.to_link().unwrap());

    for arguments in [
        &["signup", &homeserver.to_string()][..],
        &["approve", &direct, "--yes"],
        &["approve", &signup, "--yes"],
    ] {
        let user = Authenticator::empty();
        let phrase = user.line(&["init"]);
        says(&user.run(arguments).failed(), &["--discovery"]);
        user.run(&[arguments, &["--discovery", &pkarr]].concat()).ok();
        let client = Client::builder().discovery(pkarr.parse::<Discovery>().unwrap()).build().unwrap();
        assert_eq!(client.find_homeserver(user.key().parse().unwrap()).await.unwrap().key, homeserver);

        user.pipe(&["put", "-", "/pub/a", "--discovery", &pkarr], "found").ok();
        let restored = Authenticator::empty();
        restored.pipe(&["restore"], phrase).ok();
        says(&talk(restored.run(&["signup", "--discovery", &pkarr])), &["already have an account"]);
        let address = format!("pubky://{}/pub/a", user.key());
        assert_eq!(Authenticator::empty().run(&["get", &address, "--discovery", &pkarr]).ok(), "found");
    }
    server.terminate().ok();
}
