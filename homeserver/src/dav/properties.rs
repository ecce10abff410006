//! The properties of a file or folder. All are computed: none that a client makes up is stored.

use std::fmt::Write;

use axum::http::StatusCode;
use httpdate::HttpDate;
use keystead_rules::{
    Error, Result,
    listing::Node,
    locks::ActiveLock,
    tree::{Found, Usage},
};

use super::{
    locks::push_active_lock,
    mount::Mount,
    xml::{self, DAV, push_propstat, push_text},
};
use crate::http::media_type;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Property {
    ResourceType,
    DisplayName,
    Length,
    ContentType,
    Etag,
    Modified,
    SupportedLock,
    LockDiscovery,
    QuotaUsed,
    QuotaAvailable,
}

const PROPERTIES: [(Property, &str); 10] = [
    (Property::ResourceType, "resourcetype"),
    (Property::DisplayName, "displayname"),
    (Property::Length, "getcontentlength"),
    (Property::ContentType, "getcontenttype"),
    (Property::Etag, "getetag"),
    (Property::Modified, "getlastmodified"),
    (Property::SupportedLock, "supportedlock"),
    (Property::LockDiscovery, "lockdiscovery"),
    (Property::QuotaUsed, "quota-used-bytes"),
    (Property::QuotaAvailable, "quota-available-bytes"),
];

/// `allprop` leaves out the last two (RFC 4331 section 2).
const IN_ALLPROP: usize = 8;

const WRITE_LOCK: &str = "<D:lockentry><D:lockscope><D:exclusive/></D:lockscope>\
                          <D:locktype><D:write/></D:locktype></D:lockentry>";

/// What a `PROPFIND` asks for.
#[derive(Default)]
pub(super) struct Wanted {
    /// Each with its name, and whether an entry that lacks it must say so.
    known: Vec<(Property, &'static str, bool)>,
    /// The names of those that nothing has, as XML.
    unknown: String,
    only_names: bool,
}

/// What the entries of one page share.
pub(super) struct Context<'a> {
    pub(super) mount: &'a Mount,
    pub(super) usage: Option<Usage>,
    /// In the order of their roots.
    pub(super) locks: &'a [ActiveLock],
}

impl Wanted {
    /// Reads a request's body. An empty one asks for all.
    pub(super) fn parse(body: &str) -> Result<Self> {
        let first = |count: usize| Self {
            known: PROPERTIES[..count].iter().map(|(property, name)| (*property, *name, false)).collect(),
            ..Self::default()
        };
        if body.is_empty() {
            return Ok(first(IN_ALLPROP));
        }
        xml::parse(body, "propfind", |root| {
            let (mut wanted, list) = match ["prop", "allprop", "propname"].map(|name| xml::child(root, name))
            {
                [list @ Some(_), None, None] => (Self::default(), list),
                [None, Some(_), None] => (first(IN_ALLPROP), xml::child(root, "include")),
                [None, None, Some(_)] => (Self { only_names: true, ..first(PROPERTIES.len()) }, None),
                _ => return Err(Error::malformed("propfind must hold one of prop, allprop and propname")),
            };
            for (node, element) in xml::names(list.iter().flat_map(|list| list.children()))? {
                match PROPERTIES.iter().find(|(_, name)| node.has_tag_name((DAV, *name))) {
                    Some((property, _)) if wanted.has(*property) => {}
                    Some((property, name)) => wanted.known.push((*property, name, true)),
                    None => wanted.unknown.push_str(&element),
                }
            }
            Ok(wanted)
        })
    }

    pub(super) fn has(&self, property: Property) -> bool {
        self.known.iter().any(|(known, ..)| *known == property)
    }

    /// Appends a `response` for each of `entries`.
    pub(super) fn push_responses(&self, out: &mut String, entries: &[Found], context: &Context<'_>) {
        let (mut present, mut absent, mut value) = (String::new(), String::new(), String::new());
        for entry in entries {
            for (property, name, is_named) in &self.known {
                match push_value(&mut value, *property, entry, context) {
                    Some(()) if self.only_names => present.extend(["<D:", name, "/>"]),
                    Some(()) => present.extend(["<D:", name, ">", &value, "</D:", name, ">"]),
                    None if *is_named => absent.extend(["<D:", name, "/>"]),
                    None => {}
                }
                value.clear();
            }
            out.push_str("<D:response><D:href>");
            context.mount.push_href(out, &entry.address.path);
            out.push_str("</D:href>");
            // Some clients read only the first status, and a response must have one.
            let is_blank = present.is_empty() && absent.is_empty() && self.unknown.is_empty();
            push_propstat(out, &[if is_blank { " " } else { &present }], StatusCode::OK);
            push_propstat(out, &[&absent, &self.unknown], StatusCode::NOT_FOUND);
            out.push_str("</D:response>\n");
            present.clear();
            absent.clear();
        }
    }
}

/// Appends the content of `property`, if `entry` has it.
fn push_value(out: &mut String, property: Property, entry: &Found, context: &Context<'_>) -> Option<()> {
    let (path, file) = (&entry.address.path, entry.node.file());
    let usage = context.usage.filter(|_| file.is_none());
    match property {
        Property::ResourceType => out.push_str(if file.is_some() { "" } else { "<D:collection/>" }),
        Property::DisplayName => push_text(out, path.as_str().trim_end_matches('/').rsplit('/').next()?),
        Property::Length => write!(out, "{}", file?.size).ok()?,
        Property::ContentType => push_text(out, &media_type::of(path, &file?.sniffed)),
        Property::Etag => out.push_str(&file?.hash.etag()),
        Property::Modified => {
            let time = match &entry.node {
                Node::File(file) => file.mtime.unwrap_or(file.modified_at),
                Node::Folder(row) => row.as_ref()?.mtime,
            };
            write!(out, "{}", HttpDate::from(std::time::SystemTime::from(time))).ok()?;
        }
        Property::SupportedLock => out.push_str(WRITE_LOCK),
        Property::LockDiscovery => {
            let before = &context.locks[..context.locks.partition_point(|lock| lock.root <= *path)];
            if let Some(lock) = before.last().filter(|lock| lock.root.covers(path)) {
                push_active_lock(out, lock, context.mount);
            }
        }
        Property::QuotaUsed => write!(out, "{}", usage?.used).ok()?,
        Property::QuotaAvailable => write!(out, "{}", usage?.available?).ok()?,
    }
    Some(())
}
