use std::{fs, process::Command, time::Duration};

use keystead_protocol::{SecretKey, text};
use keystead_tests::{PATIENCE, Process, Server, command};
use reqwest::{RequestBuilder, Response, Url};
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::support::{answer, http};

pub(super) const SITE: &str = "https://wiki.example";
pub(super) const ALLOW: [&str; 2] = ["--allow", "allow"];
pub(super) const PEOPLE: [&str; 6] = ["--people", "people", "--clients", "clients", "--data-dir", "data"];

pub(super) const CALLBACK: &str = "https://app.example/cb?own=1";

/// It changes when it is form-encoded, and again when it is decoded.
pub(super) const SECRET: &str = "a+b %41:c/0123456789";

/// The example of RFC 7636 appendix B.
pub(super) const VERIFIER: &str = "dBjftJeZ4CVP-mB92K27uhbUJU1p1r_wW1gFWFOEjXk";
pub(super) const CHALLENGE: &str = "E9Melhoa2OwvFrEMTJguCHaoeK1t8URWbuGJSstw-cM";

pub(super) type Pairs<'a> = &'a [(&'a str, &'a str)];

pub(super) struct Gate {
    pub(super) process: Process,
    pub(super) folder: TempDir,
    pub(super) url: String,
    pub(super) user: SecretKey,
    pub(super) http: reqwest::Client,
    command: Command,
}

/// One browser: its address and its cookies.
pub(super) struct Browser<'a> {
    pub(super) gate: &'a Gate,
    pub(super) address: &'a str,
    pub(super) cookie: String,
}

pub(super) fn gate_command(folder: &TempDir, relay: &str) -> Command {
    let mut command = command("keystead-gate");
    command.current_dir(folder).env("KEYSTEAD_SITE", SITE).env("KEYSTEAD_RELAY", relay);
    command.args(["--listen", "127.0.0.1:0", "--secret-file", "secret"]);
    command
}

/// The entry of the person `p1`, with `more` lines.
pub(super) fn p1(more: &str) -> String {
    format!(
        "[[person]]\nid = 'p1'\nname = 'Zoë 100%'\nemail = 'p1@example.com'\ngroups = ['staff', 'r d']\n{more}\n"
    )
}

/// The clients `app`, `other` and the public `spa`. `more` lines belong to `app`.
pub(super) fn clients(more: &str) -> String {
    let client = |id| format!("[[client]]\nid = '{id}'\nredirect-uris = ['{CALLBACK}']\n");
    let secret = format!("secret = '{SECRET}'\n");
    [&client("spa"), &client("other"), &secret, &client("app"), &secret, "name = 'The <b>App'\n", more]
        .concat()
}

pub(super) fn encoded(pairs: Pairs<'_>) -> String {
    Url::parse_with_params(SITE, pairs).unwrap().query().unwrap_or_default().to_owned()
}

/// `base` with `changes`, of which an empty one counts as none.
fn changed(base: Pairs<'_>, changes: Pairs<'_>) -> String {
    let kept = base.iter().filter(|(name, _)| changes.iter().all(|(changed, _)| changed != name));
    encoded(&kept.chain(changes).copied().collect::<Vec<_>>())
}

pub(super) fn location(reply: &Response) -> Option<Url> {
    Some(reply.headers().get("location")?.to_str().unwrap().parse().unwrap())
}

pub(super) fn param(url: &Url, name: &str) -> String {
    url.query_pairs().find(|(found, _)| found == name).unwrap_or_default().1.into_owned()
}

/// One part of a JWT: 0 for its header, 1 for its claims.
pub(super) fn part(token: &Value, index: usize) -> Value {
    let part = token.as_str().unwrap().split('.').nth(index).unwrap();
    serde_json::from_slice(&text::from_base64url(part).unwrap()).unwrap()
}

impl Gate {
    /// With an allow-list that holds its user.
    pub(super) fn start(relay: &Server, flags: &[&str]) -> Self {
        Self::launch(relay, &[&ALLOW, flags].concat())
    }

    /// With its user as `p1`, the three clients and a data folder.
    pub(super) fn provider(relay: &Server, flags: &[&str]) -> Self {
        Self::launch(relay, &[&PEOPLE, flags].concat())
    }

    fn launch(relay: &Server, flags: &[&str]) -> Self {
        let (folder, user) = (TempDir::new().unwrap(), SecretKey::generate());
        let key = user.public_key().to_string();
        for (name, text) in
            [("people", p1(&format!("keys = '{key}'"))), ("allow", key), ("clients", clients(""))]
        {
            fs::write(folder.path().join(name), text).unwrap();
        }
        let mut command = gate_command(&folder, &relay.inbox_url());
        let (process, url) = Self::spawn(command.args(flags));
        Self { process, folder, url, user, http: http(), command }
    }

    fn spawn(command: &mut Command) -> (Process, String) {
        let process = Process::spawn(command);
        let url = process.line_with("listening on ").replace("listening on ", "") + "/_keystead";
        (process, url)
    }

    pub(super) fn crash_and_restart(&mut self) {
        self.process.kill();
        (self.process, self.url) = Self::spawn(&mut self.command);
    }

    pub(super) fn write(&self, name: &str, text: &str) {
        fs::write(self.folder.path().join(name), text).unwrap();
    }

    pub(super) fn allow(&self, text: &str) {
        self.write("allow", text);
    }

    /// The line that lists its user.
    pub(super) fn key_line(&self) -> String {
        format!("keys = [\"{}\"]", self.user.public_key())
    }

    pub(super) fn form(&self, route: &str, body: String) -> RequestBuilder {
        let request = self.http.post(format!("{}/oidc/{route}", self.url));
        request.header("content-type", "application/x-www-form-urlencoded; charset=UTF-8").body(body)
    }

    /// The reply to a call by `app`, with `changes` to its form.
    pub(super) async fn call(&self, route: &str, form: Pairs<'_>, changes: Pairs<'_>) -> Value {
        let form = [&[("client_id", "app"), ("client_secret", SECRET)], form].concat();
        self.form(route, changed(&form, changes)).send().await.unwrap().json().await.unwrap_or_default()
    }

    pub(super) async fn exchange(&self, code: &str, changes: Pairs<'_>) -> Value {
        let form = [("grant_type", "authorization_code"), ("code", code), ("redirect_uri", CALLBACK)];
        self.call("token", &form, changes).await
    }

    pub(super) async fn refresh(&self, tokens: &Value, changes: Pairs<'_>) -> Value {
        let form =
            [("grant_type", "refresh_token"), ("refresh_token", tokens["refresh_token"].as_str().unwrap())];
        self.call("token", &form, changes).await
    }

    pub(super) async fn userinfo(&self, tokens: &Value) -> Value {
        let request = self.http.get(format!("{}/oidc/userinfo", self.url));
        request
            .bearer_auth(tokens["access_token"].as_str().unwrap())
            .send()
            .await
            .unwrap()
            .json()
            .await
            .unwrap()
    }

    pub(super) fn browser(&self) -> Browser<'_> {
        Browser { gate: self, address: "127.0.0.2", cookie: String::new() }
    }

    pub(super) async fn signed_in(&self) -> Browser<'_> {
        let mut browser = self.browser();
        assert_eq!(browser.sign_in(&self.user).await["state"], "approved");
        browser
    }
}

impl Browser<'_> {
    pub(super) async fn send(&mut self, request: RequestBuilder) -> Response {
        let request = request.header("cookie", &self.cookie).header("x-forwarded-for", self.address);
        let reply = request.send().await.unwrap();
        if let Some(line) = reply.headers().get("set-cookie") {
            let new = line.to_str().unwrap().split(';').next().unwrap();
            let others = self.cookie.split("; ").filter(|old| old.split('=').next() != new.split('=').next());
            self.cookie = others.chain([new]).collect::<Vec<_>>().join("; ");
        }
        reply
    }

    pub(super) async fn post(&mut self, route: &str, body: &Value) -> Value {
        let request = self.gate.http.post(format!("{}/{route}", self.gate.url)).header("origin", SITE);
        self.send(request.json(body)).await.json().await.unwrap_or_default()
    }

    pub(super) async fn visit(&mut self, route: &str, query: &str) -> Response {
        self.send(
            self.gate.http.get(format!("{}/{route}?{query}", self.gate.url)).header("accept", "text/html"),
        )
        .await
    }

    /// A request of `app`'s, with `changes`.
    pub(super) async fn authorize(&mut self, changes: Pairs<'_>) -> Response {
        let request = [
            ("client_id", "app"),
            ("redirect_uri", CALLBACK),
            ("response_type", "code"),
            ("scope", "openid"),
        ];
        self.visit("oidc/authorize", &changed(&request, changes)).await
    }

    /// One parameter of what such a request sends back to the app.
    pub(super) async fn answer(&mut self, name: &str, changes: Pairs<'_>) -> String {
        param(&location(&self.authorize(changes).await).expect("a redirect"), name)
    }

    pub(super) async fn tokens(&mut self, scope: &str) -> Value {
        self.gate.exchange(&self.answer("code", &[("scope", scope)]).await, &[]).await
    }

    pub(super) async fn start(&mut self) -> Value {
        self.post("start", &Value::Null).await
    }

    /// The first view in a state other than `state` or `scanned`.
    pub(super) async fn after(&mut self, state: &str, view: &Value) -> Value {
        let mut seen = json!({ "state": state, "request_code": view["request_code"] });
        loop {
            let view = self.post("wait", &seen).await;
            if view["state"] != state && view["state"] != "scanned" {
                return view;
            }
            seen["state"] = view["state"].clone();
        }
    }

    pub(super) async fn sign_in(&mut self, user: &SecretKey) -> Value {
        let view = self.post("start?fresh", &Value::Null).await;
        let code = answer(view["link"].as_str().unwrap(), user).await;
        assert_eq!(self.after("waiting", &view).await["state"], "code_needed");
        self.post("code", &json!({ "code": code })).await;
        self.after("code_needed", &view).await
    }

    pub(super) async fn auth(&self) -> Response {
        self.gate
            .http
            .get(format!("{}/auth", self.gate.url))
            .header("cookie", &self.cookie)
            .send()
            .await
            .unwrap()
    }

    pub(super) async fn status(&self) -> u16 {
        self.auth().await.status().as_u16()
    }

    pub(super) async fn until_status(&self, status: u16) {
        let reached = async {
            while self.status().await != status {
                tokio::time::sleep(Duration::from_millis(100)).await;
            }
        };
        tokio::time::timeout(PATIENCE, reached).await.unwrap();
    }
}
