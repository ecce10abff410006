//! Reading and setting properties, and the XML that does it.

use super::{Drive, LOCK, SET_TIME, texts};

const THEN: &str = "Fri, 02 Jan 1970 00:00:00 GMT";
const LATER: &str = "Sun, 06 Nov 1994 08:49:37 GMT";

fn as_windows(time: &str, more: &str) -> String {
    format!(
        "<?xml version=\"1.0\" encoding=\"utf-8\" ?><D:propertyupdate xmlns:D=\"DAV:\" \
         xmlns:Z=\"urn:schemas-microsoft-com:\"><D:set><D:prop><Z:Win32CreationTime>{THEN}</Z:Win32CreationTime>\
         <Z:Win32LastModifiedTime>{time}</Z:Win32LastModifiedTime>\
         <Z:Win32FileAttributes>00000020</Z:Win32FileAttributes>{more}</D:prop></D:set></D:propertyupdate>"
    )
}

#[tokio::test]
async fn an_authors_time_comes_in_by_header_or_patch_and_a_patch_is_whole_or_nothing() {
    let (server, drive) = Drive::with(&["/priv/folder/a"]).await;
    let modified = async |path: &str| drive.property(path, "getlastmodified").await.unwrap();
    let patch = async |path: &str, body: String| {
        let answer = drive.call("PROPPATCH", path).body(body).expect(207).await;
        texts(&answer, "status").iter().map(|status| &status[9..12]).collect::<Vec<&str>>().join(" ")
    };
    drive.call("PUT", "/priv/a").header("x-oc-mtime", "86400").body("kept").expect(201).await;
    assert_eq!(patch("/priv/a", as_windows(LATER, "<D:getetag/>")).await, "424 424 424 403");
    assert_eq!(patch("/priv/a", as_windows(LATER, "<Z:Other>x</Z:Other>")).await, "424 424 424 403");
    assert_eq!(patch("/priv/a", as_windows("yesterday", "")).await, "424 409 424");
    assert_eq!(modified("/priv/a").await, THEN);
    for path in ["/priv/a", "/priv/folder"] {
        assert_eq!(patch(path, as_windows(LATER, "")).await, "200 200 200");
        assert_eq!(modified(path).await, LATER);
        assert_eq!(
            (patch(path, SET_TIME.to_owned()).await.as_str(), modified(path).await.as_str()),
            ("200", THEN)
        );
    }
    let file = drive.call("GET", "/priv/a").expect(200).await;
    let now = httpdate::fmt_http_date(server.now().into());
    assert_eq!([&file.text(), file.header("last-modified")], ["kept", &now]);
    drive.call("PROPPATCH", "/priv/none").body(SET_TIME).refused(404, "not_found").await;
}

#[tokio::test]
async fn names_stay_text_in_a_listing() {
    let names = ["\"><D:href>x<", "&amp;]]>", "a\u{ffff}"];
    let (_server, drive) =
        Drive::with(&names.map(|name| format!("/pub/{name}")).each_ref().map(String::as_str)).await;
    let answer = drive.find("/pub/", "1").expect(207).await;
    assert_eq!(texts(&answer, "displayname"), ["pub", names[0], names[1], "a\u{fffd}"]);
    assert_eq!(texts(&answer, "href")[1..], names.map(|name| drive.user.dav(&format!("/pub/{name}"))));
    assert_eq!(answer.header("x-content-type-options"), "nosniff");
}

#[tokio::test]
async fn a_propfind_gives_what_was_asked_for_one_level_at_a_time() {
    let (_server, drive) = Drive::with(&["/pub/a.txt"]).await;
    let ask =
        |inside: &str| drive.find("/pub/", "1").body(format!("<propfind xmlns='DAV:'>{inside}</propfind>"));
    let named = ask("<prop><getcontentlength/><getcontenttype/><x xmlns='y'/></prop>").expect(207).await;
    assert_eq!(
        texts(&named, "propstat"),
        ["HTTP/1.1 404 Not Found", "10text/plainHTTP/1.1 200 OK", "HTTP/1.1 404 Not Found"]
    );
    assert_eq!(texts(&ask("<propname/>").expect(207).await, "getetag"), [""]);
    assert!(texts(&ask("<allprop/>").expect(207).await, "quota-used-bytes").is_empty());
    let included = ask("<allprop/><include><quota-used-bytes/></include>").expect(207).await;
    assert_eq!(texts(&included, "quota-used-bytes"), ["266", ""]);

    drive.call("PROPFIND", "/pub/a.txt").expect(207).await;
    drive.call("PROPFIND", "/pub/").refused(403, "propfind_finite_depth").await;
    drive.find("/pub/", "2").refused(400, "malformed").await;
    for missing in ["/pub/none", "/pub/none/", "/pub/a.txt/"] {
        drive.find(missing, "0").refused(404, "not_found").await;
    }
}

#[tokio::test]
async fn xml_is_bounded_and_has_no_entities() {
    let (_server, drive) = Drive::with(&["/pub/a"]).await;
    let listing = "<propfind xmlns='DAV:'><prop><getetag/></prop></propfind>";
    for (method, good) in [("PROPFIND", listing), ("PROPPATCH", SET_TIME), ("LOCK", LOCK)] {
        let with = |inside: String| good.replacen('>', &format!(">{inside}"), 1).into_bytes();
        for (body, status, cause) in [
            (format!("<!DOCTYPE a [<!ENTITY e 'x'>]>{good}").into_bytes(), 400, "DTD"),
            (with("&e;".to_owned()), 400, "entity"),
            (with("<a>".repeat(20) + &"</a>".repeat(20)), 400, "nested"),
            (with("<a>".repeat(2_000) + &"</a>".repeat(2_000)), 400, "limit"),
            (with("<z:a/>".to_owned()), 400, "prefix"),
            (with(" ".repeat(20_000)), 413, "limit"),
            (good.replace("DAV:", "other").into_bytes(), 400, "namespace"),
            (good.as_bytes()[..good.len() - 1].to_vec(), 400, "cannot be read"),
            (good.encode_utf16().chain([0xfeff]).flat_map(u16::to_le_bytes).collect(), 400, "UTF-8"),
        ] {
            let refusal = drive.call(method, "/pub/a").body(body).expect(status).await.text();
            assert!(refusal.contains(cause), "{method}: {refusal}");
        }
        drive
            .call(method, "/pub/a")
            .body(format!("\u{feff}<?xml version='1.0'?>\r\n{good}\r\n"))
            .expect(if method == "LOCK" { 200 } else { 207 })
            .await;
    }
    // Each name is repeated for each entry, with its namespace.
    let repeated = format!(
        "<propfind xmlns='DAV:' xmlns:z='{}'><prop>{}</prop></propfind>",
        "n".repeat(1_000),
        "<z:a/>".repeat(5)
    );
    drive.find("/pub/", "1").body(repeated).refused(400, "malformed").await;
}
