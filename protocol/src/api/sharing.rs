//! Service tokens, shared folders and tickets.

use super::*;

/// What a member may do in a shared folder.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Role {
    /// Read.
    Reader,
    /// Read and write.
    Writer,
}

/// What an invite to a shared folder does.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum ShareKind {
    /// Redeeming it makes a member. Each join is one use.
    Join,
    /// The link alone reads. Each request is one use.
    Read,
    /// Both. Each join is one use, and the link reads while a use is left.
    Both,
}

/// What a ticket opens.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum TicketKind {
    /// Reading one file.
    File,
    /// The events of one path.
    Events,
}

bodies! {
    /// `POST /v1/service-tokens`.
    ServiceTokenRequest {
        /// A service that the user approved for this app.
        audience: Domain;
        /// The one method that the JWT is good for, 1 to 200 visible ASCII characters or spaces.
        method: Option<String>,
        /// Its life in seconds: 60 if absent, 300 at most.
        lifetime: Option<u64>
    }

    /// A short-lived credential: a service JWT or a ticket.
    Pass {
        /// The credential.
        token: SecretText,
        /// When it ends.
        expires_at: Timestamp;
    }

    /// `POST /v1/tickets`.
    TicketRequest {
        /// What it opens.
        kind: TicketKind,
        /// The file, or the path whose events it opens.
        path: StoragePath;
    }

    /// `POST /v1/shares`.
    ShareRequest {
        /// A folder below `/priv/` or, for a link that only reads, one file there.
        path: StoragePath,
        /// What the invite does.
        kind: ShareKind;
        /// The role of those who join: reader if absent.
        role: Option<Role>,
        /// Its life in seconds: 7 days if absent, or as long as its maker lasts.
        lifetime: Option<u64>,
        /// How often it can be used. If absent: once for `join`, else without limit.
        uses: Option<u32>
    }

    /// A live invite to a shared folder. It is revoked like any grant, by its id.
    ShareInfo {
        /// Its grant's id.
        id: GrantId,
        /// The folder or file.
        path: StoragePath,
        /// What it does.
        kind: ShareKind,
        /// The role of those who join.
        role: Role,
        /// When it ends.
        expires_at: Timestamp;
        /// The uses left, or none for no limit.
        uses_left: Option<u32>
    }

    /// The reply to [`ShareRequest`].
    ShareReply {
        /// The value of the link's `share` parameter. It is never shown again.
        secret: SecretText,
        /// The invite.
        share: ShareInfo;
    }

    /// A member's role in one folder: a row of `GET /v1/members`, and the body of `POST /v1/members`.
    Membership {
        /// The member.
        member: PublicKey,
        /// The folder.
        path: StoragePath,
        /// The role.
        role: Role;
    }

    /// `POST /v1/vouchers`, at the member's own homeserver.
    VoucherRequest {
        /// The owner whose folders the user approved for this app.
        owner: PublicKey;
    }

    /// The reply to [`VoucherRequest`].
    VoucherReply {
        /// The voucher.
        voucher: Signed<Voucher>;
    }

    /// `POST /v1/sessions/visit`, at the owner's homeserver.
    VisitRequest {
        /// The voucher from the member's homeserver.
        voucher: Signed<Voucher>,
        /// The app's proof for it.
        proof: Signed<Proof>,
        /// The URL at which the app reached this homeserver, which the proof covers.
        url: crate::ServerUrl;
        /// The secret of an invite to redeem first.
        invite: Option<SecretText>
    }
}
