//! WebDAV on the wire. `tests/tests/cli/webdav.rs` has its real clients.

mod access;
mod changes;
mod locks;
mod properties;

use data_encoding::BASE64;
use roxmltree::{Document, Node};
use serde_json::{Value, json};

use crate::{
    harness::{Server, User},
    wire::{Answer, Call, Http},
};

pub(crate) const LOCK: &str = "<lockinfo xmlns='DAV:'><lockscope><exclusive/></lockscope><locktype><write/></locktype>\
                               <owner><href>me &amp; &lt;you&gt;</href></owner></lockinfo>";
pub(crate) const SET_TIME: &str = "<propertyupdate xmlns='DAV:'><set><prop><lastmodified>86400</lastmodified></prop></set></propertyupdate>";

pub(crate) fn as_password(server: &Http, token: &str) -> Http {
    let pair = BASE64.encode(format!("any: näme:{token}").as_bytes());
    server.always_header("authorization", &format!("Basic {pair}"))
}

/// A client that has a machine token as its password.
struct Drive {
    http: Http,
    user: User,
    id: String,
}

impl Drive {
    async fn new(user: &User, capabilities: &str) -> Self {
        let terms = json!({ "name": "drive", "capabilities": capabilities });
        let made: Value = user.manager().await.post("/v1/tokens", terms).read().await;
        let http = as_password(&user.site, made["token"].as_str().unwrap());
        Self { http, user: user.clone(), id: made["grant"]["id"].as_str().unwrap().to_owned() }
    }

    /// With all rights to a new account that holds `files`, each with its path as its content.
    async fn with(files: &[&str]) -> (Server, Self) {
        let server = Server::start().await;
        let user = server.user().await;
        let app = user.app("/:rw").await;
        for path in files {
            app.put(&user.at(path), path.to_string()).expect(201).await;
        }
        (server, Self::new(&user, "/:rw").await)
    }

    async fn revoke(&self) {
        self.user.manager().await.delete(&format!("/v1/grants/{}", self.id)).expect(204).await;
    }

    fn call(&self, method: &str, path: &str) -> Call {
        self.http.call(method, &self.user.dav(path))
    }

    fn relocate(&self, method: &str, from: &str, to: &str) -> Call {
        self.call(method, from).header("destination", &format!("{}{}", self.http.url, self.user.dav(to)))
    }

    fn find(&self, path: &str, depth: &str) -> Call {
        self.call("PROPFIND", path).header("depth", depth)
    }

    /// The paths in a listing, the folder's own first.
    async fn list(&self, path: &str) -> Vec<String> {
        let (answer, root) = (self.find(path, "1").expect(207).await, self.user.dav("/"));
        let hrefs =
            each(&answer, "response", |response| response.first_child().unwrap().text().unwrap().to_owned());
        hrefs.iter().map(|href| href.replacen(&root, "/", 1)).collect()
    }

    /// One property of a file or folder, if it has it.
    async fn property(&self, path: &str, name: &str) -> Option<String> {
        let body = format!("<propfind xmlns='DAV:'><prop><{name}/></prop></propfind>");
        let answer = self.find(path, "0").body(body).expect(207).await;
        texts(&answer, name).pop().filter(|_| texts(&answer, "status") == ["HTTP/1.1 200 OK"])
    }

    async fn read(&self, path: &str) -> String {
        self.call("GET", path).expect(200).await.text()
    }
}

fn each(answer: &Answer, name: &str, show: impl Fn(Node<'_, '_>) -> String) -> Vec<String> {
    let text = answer.text();
    let document = Document::parse(&text).unwrap_or_else(|fault| panic!("{fault}: {text}"));
    document.descendants().filter(|node| node.has_tag_name(("DAV:", name))).map(show).collect()
}

/// The text in each element `DAV:name` of a reply.
fn texts(answer: &Answer, name: &str) -> Vec<String> {
    each(answer, name, |node| node.descendants().filter(Node::is_text).filter_map(|it| it.text()).collect())
}
