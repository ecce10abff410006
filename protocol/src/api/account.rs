//! Accounts, sessions, grants and devices.

use super::*;

/// Who may open an account.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum SignupPolicy {
    /// Anyone.
    Open,
    /// Anyone with an invite.
    Invite,
    /// Nobody.
    #[serde(other)]
    Closed,
}

/// What an [`Activity`] row records.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum ActivityKind {
    /// The account was opened.
    SignedUp,
    /// An app signed in, or a token or invite was made.
    Granted,
    /// An app ended its own grant.
    SignedOut,
    /// A grant was revoked.
    Revoked,
    /// An authenticator signed in to manage the account. A run of these is one row.
    Managed,
    /// A device was certified.
    DeviceAdded,
    /// A device was revoked.
    DeviceRevoked,
    /// The account's settings changed.
    SettingsChanged,
    /// Someone joined a shared folder, or their role changed.
    MemberAdded,
    /// A member was removed.
    MemberRemoved,
    /// A kind that a newer server knows.
    #[serde(other)]
    Unknown,
}

bodies! {
    /// `GET /info`.
    ServerInfo {
        /// What the server can do; `keystead-v1` stands for the native routes.
        features: Vec<String>;
        /// Its key. Pubky's homeserver does not give it.
        public_key: Option<PublicKey>,
        /// Its signed public URL, if the operator set one.
        location: Option<Signed<crate::Location>>,
        /// Who may sign up.
        signup: Option<SignupPolicy>,
        /// Its version.
        version: Option<String>,
        /// The browser authenticator that its operator suggests.
        #[serde(skip_serializing_if = "Option::is_none")]
        authenticator: Option<crate::ServerUrl>
    }

    /// `POST /v1/signup`.
    SignupRequest {
        /// The root key's request.
        request: Signed<crate::Signup>;
        /// An invite, where one is needed.
        invite: Option<SecretText>
    }

    /// `POST /v1/sessions`.
    ExchangeRequest {
        /// The user's approval.
        token: Signed<AuthToken>,
        /// The app's proof for it.
        proof: Signed<Proof>;
    }

    /// `POST /v1/sessions/renew`.
    RenewRequest {
        /// The account.
        user: PublicKey,
        /// The app's proof, whose subject names the grant.
        proof: Signed<Proof>;
    }

    /// The reply that opens a session.
    SessionReply {
        /// What goes after `Authorization: Bearer`.
        bearer: SecretText,
        /// The homeserver's signed account of the session.
        receipt: Signed<Receipt>;
    }

    /// `GET /v1/session`.
    SessionInfo {
        /// The account that it opens.
        owner: PublicKey,
        /// When the bearer ends.
        expires_at: Timestamp,
        /// Its grant.
        grant: GrantInfo;
    }

    /// A live grant.
    GrantInfo {
        /// Its id.
        id: GrantId,
        /// Where it came from.
        kind: GrantKind,
        /// The app's id or the token's name. This is other people's text.
        app: String,
        /// What it allows.
        capabilities: Capabilities,
        /// When it was made.
        created_at: Timestamp,
        /// When it ends.
        expires_at: Timestamp;
        /// Whether it may manage the account.
        manage: bool,
        /// Whether it is the caller's own.
        current: bool,
        /// When it was last used.
        last_active_at: Option<Timestamp>,
        /// The device that granted it, or none for the root key.
        device: Option<PublicKey>,
        /// The member who holds it, for [`GrantKind::Member`].
        member: Option<PublicKey>,
        /// The services that it may call.
        services: Vec<Domain>,
        /// Other people's folders that it may use.
        shared: Vec<SharedAccess>
    }

    /// `GET /v1/account`.
    AccountInfo {
        /// The root key.
        user: PublicKey,
        /// When it was opened.
        created_at: Timestamp,
        /// Bytes in use: each file's length plus 256.
        used_bytes: u64,
        /// The most that it may use.
        quota_bytes: u64;
        /// Whether Pubky v0 tokens are refused.
        refuse_v0_tokens: bool,
        /// If it is closed to writes: the homeserver that its owner has moved to.
        #[serde(skip_serializing_if = "Option::is_none")]
        moved_to: Option<crate::ServerUrl>
    }

    /// `PATCH /v1/account`. Absent members stay as they are.
    AccountUpdate {
        ;
        /// Whether to refuse Pubky v0 tokens, and end the sessions that they made.
        refuse_v0_tokens: Option<bool>,
        /// Closes the account to writes and to new apps, which are told that it has moved to this homeserver.
        moved_to: Option<crate::ServerUrl>,
        /// Undoes `moved_to`.
        reopen: bool
    }

    /// A row of `GET /v1/activity`.
    Activity {
        /// When.
        at: Timestamp,
        /// What.
        kind: ActivityKind;
        /// The app, token, folder or device name concerned. This is other people's text.
        app: Option<String>,
        /// The grant concerned.
        grant: Option<GrantId>,
        /// The device concerned, or the one that granted.
        device: Option<PublicKey>,
        /// The member concerned.
        member: Option<PublicKey>
    }

    /// `POST /v1/devices`.
    DeviceRequest {
        /// The root key's certificate.
        certificate: Signed<DeviceCertificate>;
    }

    /// A row of `GET /v1/devices`. A key revoked before it was ever seen has no certificate details.
    DeviceInfo {
        /// The device's key.
        key: PublicKey;
        /// Its host name.
        name: Option<Domain>,
        /// The most that it can grant.
        capabilities: Capabilities,
        /// Whether it may manage the account.
        manage: bool,
        /// When it was certified.
        created_at: Option<Timestamp>,
        /// When its certificate ends.
        expires_at: Option<Timestamp>,
        /// When it was revoked.
        revoked_at: Option<Timestamp>
    }

    /// `POST /v1/device-status`.
    DeviceStatusRequest {
        /// The certificate to ask about.
        certificate: Signed<DeviceCertificate>,
        /// Random bytes for the answer to repeat.
        challenge: Digest;
    }

    /// The reply to [`DeviceStatusRequest`].
    DeviceStatusReply {
        /// The homeserver's signed answer.
        status: Signed<DeviceStatus>;
    }

    /// `POST /v1/tokens`.
    TokenRequest {
        /// A name for lists, 1 to 100 characters.
        name: String,
        /// What it allows.
        capabilities: Capabilities;
        /// Its life in seconds: 30 days if absent, or as long as its maker lasts.
        lifetime: Option<u64>
    }

    /// The reply to [`TokenRequest`].
    TokenReply {
        /// The machine token. It is never shown again.
        token: SecretText,
        /// Its grant.
        grant: GrantInfo;
    }
}
