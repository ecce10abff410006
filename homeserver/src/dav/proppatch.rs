//! `PROPPATCH`, which can set the time of the last change and nothing else.

use axum::{body::Body, http::StatusCode};
use keystead_edge::CONDITIONS;
use keystead_protocol::{Action, Timestamp};
use keystead_rules::{Error, Result, access::Writer, tree};

use super::{
    Call,
    xml::{self, DAV, MULTISTATUS, PROLOG},
};
use crate::http::Reply;

const WINDOWS: &str = "urn:schemas-microsoft-com:";

/// What a request's instructions come to. They take effect together or not at all.
pub(super) struct Patch {
    /// Each property's name as XML, and whether it can be changed as asked.
    outcomes: Vec<(String, StatusCode)>,
    pub(super) mtime: Option<Timestamp>,
}

pub(super) async fn answer(call: &Call, body: Body) -> Reply {
    let address = call.existing(Action::Write)?.address;
    let (Writer { credential, claim }, conditions) = (call.writer(&address)?, call.conditions(&CONDITIONS)?);
    let patch = Patch::parse(&xml::text_of(body).await?)?;

    let mut out = [PROLOG, MULTISTATUS[0], "<D:response><D:href>"].concat();
    call.mount.push_href(&mut out, &address.path);
    out.push_str("</D:href>");
    patch.push_outcomes(&mut out);
    out.extend(["</D:response>", MULTISTATUS[1]]);

    call.app
        .store
        .write(claim, move |tx| tree::set_time(tx, &credential, &address, &conditions, patch.mtime))
        .await?;
    Ok(xml::reply(StatusCode::MULTI_STATUS, out))
}

impl Patch {
    pub(super) fn parse(body: &str) -> Result<Self> {
        xml::parse(body, "propertyupdate", |root| {
            let is_set = |node: &roxmltree::Node<'_, '_>| node.has_tag_name((DAV, "set"));
            let instructions = root.children().filter(|it| is_set(it) || it.has_tag_name((DAV, "remove")));
            let properties = instructions
                .flat_map(|it| it.children())
                .filter(|it| it.has_tag_name((DAV, "prop")))
                .flat_map(|it| it.children());
            let mut patch = Self { outcomes: Vec::new(), mtime: None };
            for (node, element) in xml::names(properties)? {
                let value = node.ancestors().nth(2).filter(is_set).map(|_| xml::content(node));
                let name = (node.tag_name().namespace().unwrap_or_default(), node.tag_name().name());
                let status = patch.take(name, value.as_deref());
                patch.outcomes.push((element, status));
            }
            if patch.outcomes.is_empty() {
                return Err(Error::malformed("propertyupdate names no property to set or remove"));
            }
            if patch.outcomes.iter().any(|(_, status)| *status != StatusCode::OK) {
                patch.fail();
            }
            Ok(patch)
        })
    }

    /// Takes in one instruction, which removes the property if it has no `value`.
    fn take(&mut self, name: (&str, &str), value: Option<&str>) -> StatusCode {
        let time = match (name, value) {
            ((WINDOWS, "Win32LastModifiedTime") | (DAV, "getlastmodified"), Some(date)) => {
                httpdate::parse_http_date(date).ok().map(Timestamp::from)
            }
            // ownCloud's, which rclone uses.
            ((DAV, "lastmodified"), Some(seconds)) => {
                seconds.parse::<u64>().ok().and_then(|it| it.try_into().ok())
            }
            // Windows sends these with the time, and gives up the whole copy if one is refused. They are not kept.
            ((WINDOWS, "Win32CreationTime" | "Win32LastAccessTime" | "Win32FileAttributes"), _) => {
                return StatusCode::OK;
            }
            // Removing what is not there is no error (RFC 4918 section 14.23).
            ((namespace, _), None) if namespace != DAV => return StatusCode::OK,
            _ => return StatusCode::FORBIDDEN,
        };
        self.mtime = time;
        if time.is_some() { StatusCode::OK } else { StatusCode::CONFLICT }
    }

    fn fail(&mut self) {
        self.mtime = None;
        for (_, status) in self.outcomes.iter_mut().filter(|(_, status)| *status == StatusCode::OK) {
            *status = StatusCode::FAILED_DEPENDENCY;
        }
    }

    pub(super) fn push_outcomes(&self, out: &mut String) {
        for (element, status) in &self.outcomes {
            xml::push_propstat(out, &[element], *status);
        }
    }
}
