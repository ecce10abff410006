use keystead_edge::Clock;

use crate::support::{Server, is, outcome};

#[tokio::test]
async fn a_header_that_the_relay_cannot_honour_changes_nothing() {
    let relay = Server::start("", None, Clock::manual(1));
    relay.post("a", "kept").await;
    for line in ["POST /inbox/a", "POST /link/a", "DELETE /inbox/a", "GET /link/a"] {
        for (name, value, status) in [
            ("content-range", "bytes 4-7/8", 400),
            ("content-encoding", "gzip", 415),
            ("content-encoding", "identity, br", 415),
            ("transfer-encoding", "gzip, chunked", 400),
            ("expect", "a-miracle", 417),
            ("if-match", "*", 412),
            ("if-match", "\"a\"", 412),
            ("if-none-match", "\"a\", *", 412),
            ("if-unmodified-since", "Thu, 01 Jan 2015 00:00:00 GMT", 412),
            ("if", "(<opaquelocktoken:a>)", 412),
        ] {
            let request = relay.request(line).header(name, value).body("lost");
            assert_eq!(outcome(request).await.unwrap(), is(status, "unsupported_header"), "{line} {name}");
        }
        assert_eq!(outcome(relay.request(line).header("if-none-match", "*")).await.unwrap().0, 412, "{line}");
    }
    assert_eq!(relay.ask("GET /inbox/a").await, is(200, "kept"));

    let plain = relay
        .request("POST /inbox/a")
        .header("content-encoding", "Identity")
        .header("expect", "100-continue");
    assert_eq!(outcome(plain.body("new")).await.unwrap(), is(200, ""));
}
