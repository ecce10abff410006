//! The consent prompt: who asks, and exactly what would be signed.

use keystead_sdk::{
    protocol::{
        Action, Capabilities, Capability, Request, RequestKind,
        api::GrantInfo,
        pubky::{AuthRequest, Channel, Form},
        text,
    },
    signer::{Issuer, Link, Review},
};

use crate::{access::outside_storage, listing::span, terminal::wrap};

/// More would push the request itself off the screen.
const MAX_HOLDERS_SHOWN: usize = 5;

/// What the user reads before deciding.
#[derive(Default)]
pub(crate) struct Prompt {
    facts: Vec<String>,
    /// Shown last, where a long request cannot scroll them away.
    warnings: Vec<String>,
    check: String,
}

impl Prompt {
    /// `grants` are the account's live grants, if they could be listed.
    pub(crate) fn new(review: &Review, identity: &str, grants: Option<&[GrantInfo]>) -> Self {
        let mut prompt = Self::default();
        match review.link() {
            Link::Keystead(request) => prompt.introduce(request, review),
            Link::Pubky(request) => prompt.introduce_pubky(request),
            _ => {
                prompt.facts.push("A Pubky link asks you to open an account. It grants nothing.".to_owned());
                prompt.check = "Did you start this yourself, just now?".to_owned();
            }
        }
        prompt.field("Account", format!("{} ({identity})", review.authenticator().user()));
        prompt.describe_homeserver(review);
        if review.link().grants_access() {
            prompt.describe_terms(review);
            prompt.point_out_holders(review, grants);
        }
        prompt
    }

    /// The text, safe for a terminal of so many `columns`.
    pub(crate) fn render(&self, styled: bool, columns: Option<usize>) -> String {
        let (loud, calm) = if styled { ("\x1b[1;31m", "\x1b[0m") } else { ("", "") };
        // What runs over is indented like a field's value, so other people's text cannot begin a line of ours.
        let fit = |line: &str, indent: usize| wrap(&text::printable(line), columns, indent);
        let facts = self.facts.iter().map(|fact| format!("{}\n", fit(fact, 14)));
        let warnings =
            self.warnings.iter().map(|it| format!("\n{loud}{}{calm}\n", fit(&format!("WARNING: {it}"), 9)));
        let check: Vec<String> = self.check.lines().map(|line| fit(line, 0)).collect();
        format!("\n{}\n{}\n", facts.chain(warnings).collect::<String>(), check.join("\n"))
    }

    fn field(&mut self, name: &str, value: impl AsRef<str>) {
        self.facts.push(format!("  {name:<12}{}", value.as_ref()));
    }

    fn heading(&mut self, heading: impl Into<String>) {
        self.facts.extend([String::new(), heading.into()]);
    }

    fn introduce(&mut self, request: &Request, review: &Review) {
        let app = &request.app;
        self.facts.push(match request.kind {
            RequestKind::Device => format!("A machine that calls itself {app} asks to become your device."),
            RequestKind::Identity => {
                format!("{app} asks who you are. It learns your key and gets no access.")
            }
            _ => format!("{app} asks to sign in to your account."),
        });
        self.facts.push(String::new());
        match review.issuer() {
            Issuer::Verified => self.field("Request", format!("issued by {app}")),
            Issuer::RetiredKey => {
                self.field("Request", format!("signed with a retired key of {app}"));
                self.warnings.push(format!("{app} no longer uses that key. Someone else may have it."));
            }
            other => {
                let reason =
                    if let Issuer::Unverified(reason) = other { reason } else { "it cannot be checked" };
                self.field("Request", format!("unverified: {}", squeezed(reason)));
                self.field("", format!("Anyone can make a link that names {app}."));
            }
        }
        if app.as_str().split('.').any(|label| label.starts_with("xn--")) {
            self.warnings
                .push(format!("{app} is punycode for non-ASCII letters, and may imitate another name."));
        }
        if let Some(manifest) = review.manifest() {
            self.field("Name", own_words(&manifest.name));
        }
        if let Some(message) = &request.message {
            self.field("Message", own_words(message));
        }
        if request.kind == RequestKind::Device {
            self.field("Device key", request.client_key.to_string());
            self.warnings.push(
                "THIS IS A DEVICE, NOT AN APP. It will approve apps and sign in to services as you, without \
                 asking here. Only approve a link from `keystead device join` on a machine of your own."
                    .to_owned(),
            );
        }
        self.check = format!(
            "Did you start this yourself, just now?\n\
             The other screen must show the code {}.\n\
             If someone sent you this link, say no.",
            request.code()
        );
        if request.typed_code {
            self.check.push_str("\nIf you approve, you get six digits to type there.");
        }
    }

    fn introduce_pubky(&mut self, request: &AuthRequest) {
        self.facts.extend(["A Pubky app asks to sign in to your account.".to_owned(), String::new()]);
        self.field("Request", "unverified: Pubky links are not signed");
        if let Some(source) = &request.source {
            self.field("Name", own_words(source));
        }
        match &request.form {
            Form::Grant { client_id, channel, .. } => {
                self.field("App id", own_words(client_id));
                if matches!(channel, Channel::Secret(_)) {
                    self.field(
                        "",
                        "Anyone who saw the link can read your answer, but only the app can use it.",
                    );
                }
            }
            _ => self.warnings.push(
                "This link asks for a bearer token. Anyone who saw the link or its QR code can take the \
                 token and use it in the app's place."
                    .to_owned(),
            ),
        }
        self.check =
            "Did you start this yourself, just now? If someone sent you this link, say no.".to_owned();
    }

    fn describe_homeserver(&mut self, review: &Review) {
        if let Some(offered) = review.signup_offer() {
            self.field("Homeserver", offered.to_string());
            self.warnings.push(format!(
                "You have no homeserver. Approving opens an account at {offered}, which the link chose. \
                 It will keep your files for every app, and can read them."
            ));
        } else if let Some(home) = review.authenticator().home() {
            self.field("Homeserver", home.url.as_str());
        }
    }

    fn describe_terms(&mut self, review: &Review) {
        let terms = review.terms();
        let is_device = review.link().is_device();
        let lasts = match review.link() {
            Link::Pubky(AuthRequest { form: Form::Token { .. }, .. }) => {
                "as long as your homeserver allows".to_owned()
            }
            _ => span(terms.lifetime),
        };
        self.field("Lasts", format!("{lasts}, unless you revoke it"));
        self.heading(if is_device { "It can do, and let apps do:" } else { "In your storage it can:" });
        self.list(&terms.capabilities);
        if terms.capabilities.is_empty() {
            self.facts.push("  nothing that the public cannot".to_owned());
        }
        let sets =
            review.manifest().iter().flat_map(|manifest| &manifest.permission_sets).collect::<Vec<_>>();
        let is_granted =
            |set: &Capabilities| !set.is_empty() && set.first_beyond(&terms.capabilities).is_none();
        for set in sets.iter().filter(|set| is_granted(&set.capabilities)).take(8) {
            let paths: Vec<String> =
                set.capabilities.iter().take(8).map(|it| literal(&it.to_string())).collect();
            self.facts.push(format!("  Why {}: {}", paths.join(", "), own_words(&set.description)));
        }
        for access in &terms.shared {
            self.heading(format!("In folders that {} shares with you, it can, as you:", access.owner));
            self.list(&access.capabilities);
        }
        if !terms.services.is_empty() {
            self.heading("It can act as you at these services:");
            self.facts.extend(terms.services.iter().map(|service| format!("  {service}")));
        }
        if is_device && terms.manage {
            self.warnings
                .push("It can MANAGE your account: revoke apps and devices, make tokens, share.".to_owned());
        } else if is_device {
            self.heading("It cannot manage your account.");
        }
        self.warn_of_reach(&terms.capabilities, matches!(review.link(), Link::Pubky(_)));
    }

    fn list(&mut self, capabilities: &Capabilities) {
        for capability in capabilities {
            let scope = capability.scope();
            let what = match (scope.as_str(), scope.is_folder()) {
                ("/", _) => "ALL your files",
                (_, true) => "everything in this folder",
                (_, false) => "this one file",
            };
            let public = if scope.is_public() { " (public)" } else { "" };
            let written = literal(&capability.to_string());
            self.facts.push(format!("  {written:<23} {} {what}{public}", verbs(capability)));
        }
    }

    fn warn_of_reach(&mut self, capabilities: &Capabilities, is_pubky: bool) {
        for capability in capabilities {
            let reach = match capability.scope().as_str() {
                "/" => "ALL YOUR FILES, public and private",
                "/priv/" => "ALL YOUR PRIVATE FILES",
                "/pub/" if capability.has(Action::Write) => "ALL YOUR PUBLIC FILES",
                _ => continue,
            };
            self.warnings
                .push(format!("{capability} lets it {} {reach}, from every app.", verbs(capability)));
        }
        self.warnings.extend(outside_storage(capabilities).take(1));
        if is_pubky && capabilities.is_root() {
            self.warnings.push("In Pubky, /:rw also lets it list and revoke your other apps.".to_owned());
        }
        if capabilities.iter().any(|capability| capability.has(Action::Encrypt)) {
            self.warnings.push(
                "This hands over your encryption keys for the paths marked e. The app keeps them for \
                 ever: revoking it does not take them back."
                    .to_owned(),
            );
        }
    }

    fn point_out_holders(&mut self, review: &Review, grants: Option<&[GrantInfo]>) {
        let Some(grants) = grants else {
            return self.heading("Whether other apps hold these folders could not be checked.");
        };
        // Grants under the asker's own name count too: an impostor may have taken that name earlier.
        let overlaps = |held: &&Capability| {
            let mut asked = review.terms().capabilities.iter().map(Capability::scope);
            asked.any(|asked| asked.covers(held.scope()) || held.scope().covers(asked))
        };
        let mut holders: Vec<String> = (grants.iter())
            .filter_map(|grant| Some((quoted(&grant.app), grant.capabilities.iter().find(overlaps)?)))
            .map(|(app, held)| format!("  {app} already holds {}", literal(&held.to_string())))
            .collect();
        holders.sort();
        holders.dedup();
        if holders.len() > MAX_HOLDERS_SHOWN {
            let rest = holders.split_off(MAX_HOLDERS_SHOWN);
            holders.push(format!("  and {} more; see `keystead sessions`", rest.len()));
        }
        if !holders.is_empty() {
            self.heading("It would share files with:");
            self.facts.extend(holders);
        }
    }
}

fn verbs(capability: &Capability) -> String {
    let all = [
        (Action::Read, "read"),
        (Action::Write, "write"),
        (Action::Write, "delete"),
        (Action::Encrypt, "decrypt"),
    ];
    let verbs: Vec<&str> =
        all.iter().filter(|(action, _)| capability.has(*action)).map(|(_, verb)| *verb).collect();
    match verbs.split_last() {
        Some((last, others)) if !others.is_empty() => format!("{} and {last}", others.join(", ")),
        _ => verbs.concat(),
    }
}

fn own_words(words: &str) -> String {
    format!("in the app's own words, {}", quoted(words))
}

/// Other people's words, which cannot close their own quotes.
fn quoted(words: &str) -> String {
    format!("\"{}\"", squeezed(words).replace('\\', "\\\\").replace('"', "\\\""))
}

/// Text that cannot pad its way to what looks like a line of its own, or fill the screen.
fn squeezed(text: &str) -> String {
    let words: Vec<&str> = text.split(' ').filter(|word| !word.is_empty()).collect();
    words.join(" ").chars().take(253).collect()
}

/// A path, whose blanks are all significant but must not pass for the prompt's own layout.
fn literal(path: &str) -> String {
    if path.contains(' ') { format!("{path:?}").replace("  ", "\\u{20}\\u{20}") } else { path.to_owned() }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn other_peoples_text_cannot_pose_as_the_prompt() {
        assert_eq!(quoted("hi\"      Request issued by bank"), r#""hi\" Request issued by bank""#);
        assert_eq!(literal("/pub/a  b c:r"), r#""/pub/a\u{20}\u{20}b c:r""#);
        let prompt = Prompt { facts: vec![quoted("\x1b[2J\r\n\u{202e}")], ..Prompt::default() };
        assert!(prompt.render(false, None).contains(r#""\u{1b}[2J\u{d}\u{a}\u{202e}""#));
    }
}
