//! Reading a request's XML within bounds, and writing a reply's.

use axum::{body::Body, http::StatusCode, response::Response};
use keystead_protocol::{MAX_MESSAGE_BYTES, text::excerpt};
use keystead_rules::{Error, Result};
use roxmltree::{Document, Node, ParsingOptions};

use crate::http::{Reply, extract::uncached};

pub(super) const DAV: &str = "DAV:";

/// Real requests have a few dozen nodes, four deep.
const MAX_NODES: u32 = 1_000;
const MAX_DEPTH: usize = 16;

/// The names of all properties in one request, as XML. A listing repeats them for each entry.
const MAX_NAME_BYTES: usize = 4096;

pub(super) const PROLOG: &str = "<?xml version=\"1.0\" encoding=\"utf-8\"?>\n";
pub(super) const MULTISTATUS: [&str; 2] = ["<D:multistatus xmlns:D=\"DAV:\">", "</D:multistatus>\n"];

/// A request's body, which may be empty.
pub(super) async fn text_of(body: Body) -> Reply<String> {
    let bytes = keystead_edge::read_body(body, MAX_MESSAGE_BYTES).await?;
    let text = str::from_utf8(&bytes).map_err(|_| Error::malformed("the XML must be in UTF-8"))?;
    Ok(keystead_protocol::text::trim(text).to_owned())
}

/// Hands `read` the root of `xml`, which must be the element `DAV:name`.
///
/// A document type is refused, so there are no entities to expand or fetch.
pub(super) fn parse<T>(xml: &str, name: &str, read: impl FnOnce(Node<'_, '_>) -> Result<T>) -> Result<T> {
    let options = ParsingOptions { allow_dtd: false, nodes_limit: MAX_NODES, entity_resolver: None };
    let document = Document::parse_with_options(xml, options).map_err(|fault| {
        Error::malformed(format!("the XML cannot be read: {}", excerpt(&fault.to_string())))
    })?;
    if document.descendants().any(|node| node.ancestors().nth(MAX_DEPTH + 1).is_some()) {
        return Err(Error::malformed(format!("the XML is nested more than {MAX_DEPTH} deep")));
    }
    match document.root_element() {
        root if root.has_tag_name((DAV, name)) => read(root),
        _ => Err(Error::malformed(format!("expected the element {name} of the namespace DAV:"))),
    }
}

/// The first element `DAV:name` directly in `node`.
pub(super) fn child<'a, 'b>(node: Node<'a, 'b>, name: &str) -> Option<Node<'a, 'b>> {
    node.children().find(|child| child.has_tag_name((DAV, name)))
}

/// All text in `node`, without its markup.
pub(super) fn content(node: Node<'_, '_>) -> String {
    let texts = node.descendants().filter(Node::is_text).filter_map(|node| node.text());
    texts.collect::<String>().trim().to_owned()
}

/// Each of `properties` with its name as an empty element, ready to go into a reply.
pub(super) fn names<'a, 'b: 'a>(
    properties: impl Iterator<Item = Node<'a, 'b>>,
) -> Result<Vec<(Node<'a, 'b>, String)>> {
    let (mut names, mut bytes) = (Vec::new(), 0);
    for node in properties.filter(Node::is_element) {
        let (name, mut element) = (node.tag_name().name(), String::new());
        match node.tag_name().namespace().unwrap_or_default() {
            DAV => element.extend(["<D:", name, "/>"]),
            // These two are bound for good, and a reply that declared them would not be XML.
            roxmltree::NS_XML_URI | roxmltree::NS_XMLNS_URI => {
                return Err(Error::malformed("a property cannot be in XML's own namespace"));
            }
            "" => element.extend(["<", name, "/>"]),
            namespace => {
                element.extend(["<X:", name, " xmlns:X=\""]);
                push_text(&mut element, namespace);
                element.push_str("\"/>");
            }
        }
        bytes += element.len();
        if bytes > MAX_NAME_BYTES {
            return Err(Error::malformed(format!(
                "the properties' names take more than {MAX_NAME_BYTES} bytes"
            )));
        }
        names.push((node, element));
    }
    Ok(names)
}

/// Appends `text` so that it stays text, in an element or an attribute.
pub(super) fn push_text(out: &mut String, text: &str) {
    for c in text.chars() {
        match c {
            '&' => out.push_str("&amp;"),
            '<' => out.push_str("&lt;"),
            '>' => out.push_str("&gt;"),
            '"' => out.push_str("&quot;"),
            // XML has no way to write most of these, and one such name would spoil its whole folder's listing.
            '\0'..' ' | '\u{fffe}' | '\u{ffff}' => out.push(char::REPLACEMENT_CHARACTER),
            c => out.push(c),
        }
    }
}

/// Appends a `propstat` with `status`, unless `properties` is empty.
pub(super) fn push_propstat(out: &mut String, properties: &[&str], status: StatusCode) {
    if properties.iter().any(|xml| !xml.is_empty()) {
        out.push_str("<D:propstat><D:prop>");
        out.extend(properties.iter().copied());
        let reason = status.canonical_reason().unwrap_or_default();
        out.extend([
            "</D:prop><D:status>HTTP/1.1 ",
            status.as_str(),
            " ",
            reason,
            "</D:status></D:propstat>",
        ]);
    }
}

pub(super) fn reply(status: StatusCode, xml: impl Into<Body>) -> Response {
    let mut response = uncached("application/xml; charset=utf-8", xml);
    *response.status_mut() = status;
    response
}
