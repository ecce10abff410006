//! What a homeserver says about sessions and grants on Pubky's routes.

use serde::{Deserialize, Serialize};

use crate::{Capabilities, Capability, GrantId, ParseError, PublicKey, SecretText, signed::encode};

/// The body of a reply from `/session` or `/signup`. It holds no secret.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct SessionRecord {
    /// The account.
    pub user: PublicKey,
    /// Since 1970: microseconds in the reply to a POST, but seconds in the reply to a GET.
    pub created_at: u64,
    /// What the cookie allows.
    pub capabilities: Capabilities,
}

/// Version, user, time, two strings that are no longer used, and capabilities.
type RecordFields = (u8, PublicKey, u64, String, String, Vec<Capability>);

impl SessionRecord {
    /// The record's bytes.
    pub fn to_bytes(&self) -> Vec<u8> {
        let capabilities = self.capabilities.iter().cloned().collect();
        let fields: RecordFields =
            (0, self.user, self.created_at, String::new(), String::new(), capabilities);
        encode(Vec::new(), &fields)
    }

    /// Reads a record.
    pub fn from_bytes(bytes: &[u8]) -> Result<Self, ParseError> {
        match postcard::take_from_bytes::<RecordFields>(bytes) {
            Ok(((0, user, created_at, _, _, capabilities), [])) => {
                Ok(Self { user, created_at, capabilities: Capabilities::new(capabilities)? })
            }
            _ => Err(ParseError::new("session record", "a field is missing or ill-formed")),
        }
    }
}

/// The reply to `POST /auth/grant/session`.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct GrantSessionReply {
    /// What goes after `Authorization: Bearer`.
    pub token: SecretText,
    /// What the bearer stands for.
    pub session: GrantSession,
}

/// The reply to `GET /auth/grant/session`. Times are seconds since 1970.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct GrantSession {
    /// The homeserver's key.
    pub homeserver: PublicKey,
    /// The account.
    #[serde(rename = "pubky")]
    pub user: PublicKey,
    /// The app's id. This is other people's text.
    pub client_id: String,
    /// What the grant allows.
    #[serde(with = "as_array")]
    pub capabilities: Capabilities,
    /// The grant's id.
    pub grant_id: GrantId,
    /// When the bearer ends.
    pub token_expires_at: u64,
    /// When the grant ends.
    pub grant_expires_at: u64,
    /// When the session began.
    pub created_at: u64,
}

/// A row of `GET /auth/grant/sessions`. Times are seconds since 1970.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct GrantRow {
    /// The grant's id.
    pub grant_id: GrantId,
    /// The app's id. This is other people's text.
    pub client_id: String,
    /// What it allows.
    pub capabilities: Capabilities,
    /// When it was made.
    pub issued_at: u64,
    /// When it ends.
    pub expires_at: u64,
}

/// Capabilities as an array of strings, rather than one string.
pub(super) mod as_array {
    use serde::{Deserialize, Deserializer, Serializer, de::Error};

    use crate::{Capabilities, Capability};

    pub(crate) fn serialize<S: Serializer>(list: &Capabilities, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_seq(list)
    }

    pub(crate) fn deserialize<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Capabilities, D::Error> {
        Capabilities::new(Vec::<Capability>::deserialize(deserializer)?).map_err(Error::custom)
    }
}
