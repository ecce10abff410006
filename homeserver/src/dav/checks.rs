//! What must hold of the parsers whatever they are given. The fuzzer and the property tests both run it.

use axum::http::{HeaderMap, HeaderValue, header};
use keystead_protocol::{Digest, PublicKey, StoragePath, Timestamp};
use keystead_rules::{
    listing::Node,
    locks::ActiveLock,
    records::{Body, FileRecord, LockDetails, Sniffed},
    tree::Found,
};
use roxmltree::Document;

use super::{
    basic, if_header, locks,
    mount::Mount,
    properties::{Context, Wanted},
    proppatch::Patch,
    xml::{DAV, MULTISTATUS},
};

const USER: PublicKey = PublicKey::from_bytes([0; 32]);

/// Reads `text` as each header and body that has a parser, and as a file's name. It panics on a fault.
#[cfg_attr(not(fuzzing), allow(unreachable_pub, reason = "only the fuzzer's build exports it"))]
pub fn webdav(text: &str) {
    let server = "https://home.example/base".parse().expect("it is a URL");
    let (mount, root) = Mount::at(&server, None, &USER.to_string()).expect("it is a key");
    let href = |path: &StoragePath| {
        let mut href = String::new();
        mount.push_href(&mut href, path);
        href
    };
    for url in [text.to_owned(), format!("https://home.example/base/dav/{USER}/{text}")] {
        if let Ok(path) = mount.path_of("destination", &url) {
            assert_eq!(mount.path_of("destination", &href(&path)).ok(), Some(path));
        }
    }
    if let Ok(lists) = if_header::parse(text, &mount) {
        assert!(lists.iter().all(|list| !list.states.is_empty()), "an empty list would always hold");
        let states: usize = lists.iter().map(|list| list.states.len()).sum();
        assert!((1..=if_header::MAX_STATES).contains(&states));
    }
    if let Ok(value) = HeaderValue::from_str(text) {
        let found = basic::credential(&HeaderMap::from_iter([(header::AUTHORIZATION, value)]));
        assert!(format!("{:?}", found.ok()).matches("Session").count() <= 1);
    }

    // Whatever was asked and whatever a file is called, the reply is XML with one entry, at that file's URL.
    let path = format!("/pub/{text}").parse().unwrap_or(root.path.clone());
    let file = FileRecord {
        size: 1,
        hash: Digest::of(b""),
        modified_at: Timestamp::MAX,
        body: Body::Inline(0),
        sniffed: Sniffed::default(),
        mtime: None,
    };
    let details = locks::owner_in(text).ok().map(|owner| LockDetails { token: "t".to_owned(), owner });
    let held = [ActiveLock { root: path.clone(), time_left: Default::default(), details }];
    let mut out = MULTISTATUS[0].to_owned();
    Wanted::parse(text).or_else(|_| Wanted::parse("")).expect("no body asks for all").push_responses(
        &mut out,
        &[Found { address: root.at(path.clone()), node: Node::File(file) }],
        &Context { mount: &mount, usage: None, locks: &held },
    );
    if let Ok(patch) = Patch::parse(text) {
        let start = out.len();
        patch.push_outcomes(&mut out);
        let is_whole = out[start..].matches("<D:status>").count()
            == out[start..].matches("<D:status>HTTP/1.1 200").count();
        assert!(patch.mtime.is_none() || is_whole, "a patch that fails in part changes nothing");
    }
    out.push_str(MULTISTATUS[1]);
    let reply = Document::parse(&out).unwrap_or_else(|fault| panic!("{fault}: {out}"));
    let entries = reply.root_element().children().filter(|node| node.has_tag_name((DAV, "response")));
    let hrefs: Vec<Option<&str>> = entries.map(|entry| entry.first_child()?.text()).collect();
    assert_eq!(hrefs, [Some(&*href(&path))]);
}

#[cfg(test)]
mod tests {
    use proptest::{
        prelude::*,
        sample::select,
        test_runner::{Config, RngSeed},
    };

    use super::*;

    fn pieces(pieces: &'static [&'static str]) -> impl Strategy<Value = String> {
        prop::collection::vec(select(pieces), 0..8).prop_map(|pieces| pieces.concat())
    }

    const NAMES: &[&str] =
        &["a", "/", "..", "%2e", "%2F", "<", "&", "]]>", "\"", "\u{ffff}", " ", "é", "?", "#"];
    const LISTS: &[&str] =
        &["(<a>)", "(", ")", "<a>", "Not ", "[\"x\"]", "[", "<", " ", "é", "(Not<b>[W/\"\"])"];
    const PROPERTIES: &[&str] = &[
        "<getetag/>",
        "<lockdiscovery/>",
        "<a xmlns=''/>",
        "<z:b xmlns:z='&quot;/&gt;&lt;&amp;&#10;'/>",
        "<D:c xmlns:D='other'>&#xffff;</D:c>",
        "<xml:lang/>",
        "<lastmodified>5</lastmodified>",
        "<getlastmodified>never</getlastmodified>",
        "<![CDATA[</D:owner>]]>",
        "<!-- -->",
    ];
    const FRAMES: &[&str] = &[
        "<propfind xmlns='DAV:'><prop>@</prop></propfind>",
        "<propfind xmlns='DAV:'><allprop/><include>@</include></propfind>",
        "<propertyupdate xmlns='DAV:'><set><prop>@</prop></set></propertyupdate>",
        "<lockinfo xmlns='DAV:'><lockscope><exclusive/></lockscope><locktype><write/></locktype><owner>@</owner></lockinfo>",
    ];

    proptest! {
        #![proptest_config(Config { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() })]

        #[test]
        fn no_name_header_or_body_breaks_a_reply(
            texts in [pieces(NAMES), pieces(LISTS), pieces(PROPERTIES)],
            frame in select(FRAMES),
        ) {
            texts.iter().for_each(|text| webdav(text));
            webdav(&frame.replace('@', &texts[2]));
        }
    }
}
