//! A visitor with no account anywhere, who vouches for itself as its own homeserver.

use keystead_protocol::{
    GrantId, Homeserver, Mandate, MandateSubject, Operation, SecretKey, SharedAccess, Signed, Voucher,
};
use serde_json::json;

use crate::{
    harness::{DAY, User},
    wire::Call,
};

pub struct Guest(pub SecretKey);

impl Guest {
    pub fn generate() -> Self {
        Self(SecretKey::generate())
    }

    /// A visit by a new app of this guest's.
    pub fn knock(&self, owner: &User, capabilities: &str, invite: Option<&str>) -> Call {
        let (site, client) = (&owner.site, SecretKey::generate());
        let shared = SharedAccess { owner: owner.key, capabilities: capabilities.parse().unwrap() };
        let mandate = Mandate {
            user: self.0.public_key(),
            homeserver: Homeserver { key: self.0.public_key(), url: site.url.clone() },
            app: "guest.example".parse().unwrap(),
            client_key: client.public_key(),
            subject: MandateSubject::Folders(shared),
            expires_at: site.now().plus(DAY),
            device: None,
        };
        let mandate = Signed::new(mandate, &self.0);
        let grant = GrantId::of(&mandate.digest());
        let voucher = Signed::new(Voucher { mandate, grant, issued_at: site.now() }, &self.0);
        let proof = site.proof(&client, Operation::Visit, voucher.subject(&site.url));
        site.post(
            "/v1/sessions/visit",
            json!({ "voucher": voucher, "proof": proof, "url": site.url, "invite": invite }),
        )
    }
}
