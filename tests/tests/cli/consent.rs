//! The prompt, through a real pseudo-terminal.

use std::time::SystemTime;

use keystead_protocol::{
    Answer, Capabilities, Ending, Inbox, Outcome, Request, RequestKind, SealingSecret, SecretKey, Timestamp,
    Verdict,
};
use keystead_sdk::{ErrorKind, SignIn, SignInState};
use keystead_tests::Authenticator;

use crate::support::{NOTES, Terminal, User, World, fetch, http, says, talk, waiting};

const QUESTION: &str = "Approve? [y/N]";

fn prompt_for(world: &World, app: &SignIn) -> Terminal {
    Terminal::run(&world.user.command(&["approve", app.link()]))
}

#[tokio::test(flavor = "multi_thread")]
async fn only_yes_approves_and_the_app_hears_of_the_scan_and_the_verdict() {
    let world = World::new();
    for (keys, approves) in [("\n", false), ("\x04", false), ("yep\n", false), (" YES \n", true)] {
        let app = world.notes();
        let (terminal, mut states) = (prompt_for(&world, &app), app.states());
        let asked =
            ["Did you start this", &app.request_code().unwrap(), &world.user.key(), &world.server.url()];
        says(&terminal.shows(QUESTION), &asked);
        while states.next().await.unwrap() != SignInState::Scanned {}
        terminal.answer(QUESTION, keys);
        assert_eq!(terminal.finish().0, approves, "{keys:?}");
        assert_eq!(
            app.wait().await.err().map(|error| error.kind()),
            (!approves).then_some(ErrorKind::Denied)
        );
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_piped_link_is_confirmed_on_the_terminal_itself() {
    let world = World::new();
    let app = world.notes();
    let mut command = world.user.command(&["approve"]);
    let terminal = Terminal::run_piped(command.env_remove("KEYSTEAD_PASSPHRASE"), app.link());
    terminal.answer_secretly("Passphrase", &format!("{}\n", keystead_tests::PASSPHRASE));
    terminal.answer(QUESTION, "y\n");
    assert!(terminal.finish().0);
    app.wait().await.unwrap();
}

#[tokio::test(flavor = "multi_thread")]
async fn a_pasted_link_cannot_bring_its_own_yes() {
    let world = World::new();
    let app = world.notes();
    let terminal = Terminal::run(&world.user.command(&["approve"]));
    terminal.answer("Paste the link", &format!("{}\n{}", app.link(), "y\n".repeat(3000)));
    terminal.answer(QUESTION, "\n");
    assert_eq!(app.wait().await.unwrap_err().kind(), ErrorKind::Denied);
}

#[tokio::test(flavor = "multi_thread")]
async fn wide_requests_stand_out_and_the_apps_text_stays_text() {
    let world = World::new();
    let message = "\x1b[2J\r\nissued by bank.example\u{202e}\" ok";
    let app = waiting(world.ask("аpple.example", "/:rw,/pub/a\u{202e}b/:r").message(message));
    let screen = prompt_for(&world, &app).shows(QUESTION);
    says(
        &screen,
        &[
            "\x1b[1;31mWARNING: /:rw",
            "ALL YOUR FILES",
            "xn--pple-43d.example",
            "punycode",
            "/pub/a\\u{202e}b/",
        ],
    );
    says(&screen, &[r#"in the app's own words, "\u{1b}[2J\u{d}\u{a}issued by bank.example\u{202e}\" ok""#]);
    assert!(screen.is_ascii() && !screen.contains("\x1b[2J"), "{screen}");

    let split = waiting(world.ask("split.example", "/pub/:rw,/priv/:r"));
    says(&talk(world.user.approve(&split, &[])), &["ALL YOUR PUBLIC FILES", "ALL YOUR PRIVATE FILES"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_folder_that_another_app_holds_is_pointed_out() {
    let world = World::new();
    world.sign_in(&world.user, "notes.example", NOTES).await;
    for (capabilities, overlaps) in
        [("/pub/notes-2/:rw", false), ("/pub/notes/a/:r", true), ("/pub/:r", true)]
    {
        let prompt = talk(world.user.approve(&waiting(world.ask("other.example", capabilities)), &[]));
        assert_eq!(prompt.contains("\"notes.example\" already holds /pub/notes/:rw"), overlaps, "{prompt}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn cancelling_closes_an_open_prompt_and_refuses_a_later_one() {
    let world = World::new();
    let app = world.notes();
    let terminal = prompt_for(&world, &app);
    terminal.shows(QUESTION);
    app.cancel().await;
    let (succeeded, screen) = terminal.finish();
    assert!(!succeeded && screen.contains("cancelled"), "{screen}");
    says(&world.user.approve(&app, &[]).failed(), &["cancelled"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn the_user_learns_that_an_onlooker_answered_first() {
    let world = World::new();
    let onlooker = Authenticator::signed_up(&world.server.url());
    // An app that collects closes the prompt. With one that does not, the relay refuses our answer.
    for (app, keys) in
        [(world.notes(), None), (world.ask("notes.example", NOTES).start().unwrap(), Some("y\n"))]
    {
        let terminal = prompt_for(&world, &app);
        terminal.shows(QUESTION);
        onlooker.approve(&app, &[]).ok();
        keys.inspect(|keys| terminal.answer(QUESTION, keys));
        let (succeeded, screen) = terminal.finish();
        assert!(!succeeded && screen.contains("answered first"), "{screen}");
    }
}

/// An asker made by hand, which can say what the SDK never would.
pub(crate) struct Asker {
    pub(crate) request: Request,
    key: SecretKey,
    sealing: SealingSecret,
}

impl Asker {
    fn new(world: &World) -> Self {
        let (key, sealing) = (SecretKey::generate(), SealingSecret::generate());
        let (relay, app) = (world.server.inbox_url().parse().unwrap(), "shop.example".parse().unwrap());
        let end = Timestamp::from(SystemTime::now()).plus(std::time::Duration::from_secs(600));
        let request =
            Request::new(relay, app, Capabilities::default(), key.public_key(), sealing.sealing_key(), end);
        Self { request, key, sealing }
    }

    /// A service that only wants to know who the user is.
    pub(crate) fn service(world: &World) -> Self {
        let mut asker = Self::new(world);
        asker.request.kind = RequestKind::Identity;
        asker.request.challenge = Some("a-challenge-of-the-shop".to_owned());
        asker
    }

    async fn sealed_answer(&self) -> Vec<u8> {
        loop {
            let reply = http().get(self.request.inbox_url(Inbox::Answer)).send().await.unwrap();
            if reply.status() != 408 {
                return reply.bytes().await.unwrap().into();
            }
        }
    }

    pub(crate) async fn assertion(&self) -> keystead_protocol::Assertion {
        let answer = Answer::open(&self.sealed_answer().await, &self.request, &self.sealing).unwrap();
        let Verdict::Identified(assertion) = answer.verdict else { panic!("{answer:?}") };
        assertion.verify(&self.request, SystemTime::now().into()).unwrap().clone()
    }

    async fn tell(&self, outcome: Vec<u8>) {
        http().post(self.request.inbox_url(Inbox::Outcome)).body(outcome).send().await.unwrap();
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn an_outcome_is_believed_only_from_the_app_and_only_for_our_answer() {
    let world = World::new();
    for (ending, is_ours, report) in
        [(Ending::Completed, false, "someone else's answer"), (Ending::Failed, true, "could not use")]
    {
        let asker = Asker::new(&world);
        let approving =
            world.user.spawn(&["approve", &asker.request.to_link().unwrap(), "--yes", "--wait", "2m"]);
        let ours = asker.sealed_answer().await;
        asker
            .tell(Outcome::seal(&asker.request, ending, if is_ours { &ours } else { b"another" }, &asker.key))
            .await;
        says(&approving.finished().await.failed(), &[report]);
    }

    let asker = Asker::new(&world);
    asker.tell(Outcome::seal(&asker.request, Ending::Cancelled, b"", &SecretKey::generate())).await;
    says(&talk(world.user.run(&["approve", &asker.request.to_link().unwrap(), "--yes"])), &["not collected"]);
    assert_eq!(
        fetch(&format!("{}/ack", asker.request.inbox_url(Inbox::Answer)), None).await,
        (200, "false".into())
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn a_service_learns_the_key_and_gets_no_grant() {
    let world = World::new();
    let service = Asker::service(&world);
    let link = service.request.to_link().unwrap();
    says(&world.user.run(&["approve", &link, "--yes", "--for", "1h"]).failed(), &["no lifetime"]);
    says(
        &talk(world.user.run(&["approve", &link, "--yes"])),
        &["shop.example asks who you are", "no access"],
    );
    assert_eq!(service.assertion().await.user.to_string(), world.user.key());
    assert!(world.user.column(&["sessions"], "id").is_empty());
}
