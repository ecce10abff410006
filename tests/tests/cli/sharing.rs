//! Machine tokens, service JWTs, tickets and shared folders.

use keystead_protocol::text::from_base64url;
use keystead_tests::{Authenticator, Fault, Proxy, Server};
use serde_json::Value;

use crate::support::{NOTES, User, World, fetch, says, talk, waiting};

#[tokio::test(flavor = "multi_thread")]
async fn a_machine_token_works_as_a_bearer_until_it_is_revoked() {
    let World { user, server } = World::new();
    user.write("/priv/ci/a", "built");
    let token = user.line(&["token", "create", "--name", "nightly", "--caps", "/priv/ci/:r", "--for", "3d"]);
    let get = async |path: &str| {
        fetch(&format!("{}/storage/{}{path}", server.url(), user.key()), Some(&token)).await
    };
    assert!(token.starts_with("kst_"));
    assert_eq!((get("/priv/ci/a").await, get("/priv/other").await.0), ((200, "built".to_owned()), 403));

    let row = &user.json(&["sessions"])[0];
    assert_eq!(row["app"], "nightly");
    assert_eq!(row["expires_at"].as_u64().unwrap() - row["created_at"].as_u64().unwrap(), 3 * 86_400);
    user.run(&["revoke", row["id"].as_str().unwrap()]).ok();
    assert_eq!(get("/priv/ci/a").await.0, 401);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_service_jwt_and_a_ticket_open_only_what_they_name() {
    let World { user, server: _server } = World::new();
    let jwt = user.line(&["token", "service", "search.example", "--method", "query", "--for", "2m"]);
    let claims: Value =
        serde_json::from_slice(&from_base64url(jwt.split('.').nth(1).unwrap()).unwrap()).unwrap();
    assert_eq!([&claims["sub"], &claims["aud"], &claims["method"]], [&user.key(), "search.example", "query"]);
    assert_eq!(claims["exp"].as_u64().unwrap() - claims["iat"].as_u64().unwrap(), 120);

    user.write("/priv/photo", "a photo");
    let url = user.line(&["token", "ticket", "/priv/photo"]);
    assert_eq!(fetch(&url, None).await, (200, "a photo".to_owned()));
    assert!(matches!(fetch(&url.replace("/photo", "/other"), None).await.0, 401 | 403));
    let events = user.line(&["token", "ticket", "--events", "/priv/"]);
    assert_eq!(crate::support::http().get(events).send().await.unwrap().status(), 200);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_read_link_alone_reads_its_folder_until_it_is_revoked() {
    let World { user, server } = World::new();
    user.write("/priv/trip/plan", "go north");
    says(&user.run(&["share", "create", "/pub/trip/"]).failed(), &["/priv/"]);
    let link = user.line(&["share", "create", "/priv/trip", "--kind", "read"]);
    let (file, guest) = (link.replace("/?", "/plan?"), Authenticator::signed_up(&server.url()));
    says(&fetch(&link, None).await.1, &["/priv/trip/plan"]);
    assert_eq!(guest.column(&["ls", &link], "path"), ["/priv/trip/plan"]);
    assert_eq!(guest.run(&["get", &file]).ok(), "go north");
    says(&Authenticator::empty().run(&["get", &file]).failed(), &["--allow-private-hosts"]);
    guest.pipe(&["put", "-", &file], "go south").failed();
    guest.run(&["share", "join", &link]).failed();

    user.run(&["share", "revoke", &user.column(&["share", "list"], "id")[0]]).ok();
    let refusal = guest.run(&["get", &file]).failed();
    assert!(
        !refusal.contains(link.rsplit('=').next().unwrap())
            && user.column(&["share", "list"], "id").is_empty()
    );
}

#[test]
fn a_member_from_another_homeserver_edits_a_folder_within_their_role() {
    let (World { user: owner, server: _server }, elsewhere) = (World::new(), Server::homeserver());
    let (member, latecomer) =
        (Authenticator::signed_up(&elsewhere.url()), Authenticator::signed_up(&elsewhere.url()));
    owner.write("/priv/diary", "mine");
    let invite = owner.line(&["share", "create", "/priv/team/", "--role", "writer"]);
    let folder = member.line(&["share", "join", &invite]);
    latecomer.run(&["share", "join", &invite]).failed();
    assert_eq!(owner.column(&["share", "members"], "member"), [member.key()]);

    let file = format!("{folder}to%20do");
    member.write(&file, "paint");
    assert_eq!(owner.run(&["get", "/priv/team/to do"]).ok(), "paint");
    assert_eq!(member.column(&["ls", &folder], "path"), ["/priv/team/to do"]);
    member.run(&["get", &folder.replace("team/", "diary")]).failed();

    owner.run(&["share", "add", &member.key(), "/priv/team", "--role", "reader"]).ok();
    member.run(&["rm", &file]).failed();
    assert_eq!(member.run(&["get", &file]).ok(), "paint");
    owner.run(&["share", "add", &latecomer.key(), "/priv/team/", "--role", "writer"]).ok();
    owner.run(&["share", "remove", &member.key()]).ok();
    says(&member.run(&["get", &file]).failed(), &["not_member"]);
    latecomer.run(&["rm", &file]).ok();
    assert!(member.column(&["sessions"], "id").is_empty());
}

#[tokio::test(flavor = "multi_thread")]
async fn the_prompt_shows_services_and_shared_folders_and_both_can_be_withheld() {
    let world = World::new();
    let owner = Authenticator::signed_up(&world.server.url());
    owner.run(&["share", "add", &world.user.key(), "/priv/team/", "--role", "writer"]).ok();
    world.user.write(&format!("pubky://{}/priv/team/a", owner.key()), "from a neighbour");
    let (key, home) = (
        owner.key().parse().unwrap(),
        keystead_sdk::Client::new().homeserver(world.server.url()).await.unwrap(),
    );

    for (flags, is_given) in [(&[][..], true), (&["--no-services", "--caps", NOTES], false)] {
        let app =
            waiting(world.ask("notes.example", NOTES).service("search.example").shared(key, "/priv/team/:r"));
        let prompt = talk(world.user.approve(&app, flags));
        let session = app.wait().await.unwrap();
        let shown = ["search.example", "/priv/team/:r", &owner.key()].map(|part| prompt.contains(part));
        let given =
            [session.service_token("search.example").await.is_ok(), session.visit(&home, key).await.is_ok()];
        assert_eq!((shown, given), ([is_given; 3], [is_given; 2]), "{prompt}");
    }
}

#[test]
fn a_token_that_would_steer_the_terminal_is_not_printed() {
    let server = Server::homeserver();
    let proxy = Proxy::to(&server.url());
    let user = Authenticator::signed_up(&proxy.url());
    proxy.inject(
        "POST /v1/service-tokens",
        Fault::Answer(200, r#"{"token":"a\u001b[2J","expires_at":1}"#.into()),
        1,
    );
    let printed = user.run(&["token", "service", "search.example"]).failed();
    assert!(printed.contains("not plain text") && !printed.contains('\x1b'), "{printed}");
}
