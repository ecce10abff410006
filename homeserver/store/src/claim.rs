//! What an operation works on, and for whom.

use keystead_protocol::PublicKey;

/// The hash of an account's key, or of a server-wide row's. Operations that share one take turns.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Lock(pub(crate) i64);

impl Lock {
    pub(crate) fn on(name: &[u8]) -> Self {
        let hash = blake3::hash(name);
        Self(i64::from_be_bytes(std::array::from_fn(|index| hash.as_bytes()[index])))
    }
}

/// The account that an operation locks, and its place in that account's queue.
#[derive(Clone, Copy, Debug)]
pub struct Claim {
    pub(crate) account: Option<PublicKey>,
    pub(crate) caller: Option<PublicKey>,
    pub(crate) is_urgent: bool,
}

impl Claim {
    /// For the operator's work on rows that belong to no account. It holds up no account.
    pub const SERVER: Self = Self { account: None, caller: None, is_urgent: false };

    /// For work on one account.
    pub fn on(account: PublicKey) -> Self {
        Self { account: Some(account), ..Self::SERVER }
    }

    /// Names who asks. The callers of one account take turns, however much each has queued.
    #[must_use]
    pub fn by(self, caller: PublicKey) -> Self {
        Self { caller: Some(caller), ..self }
    }

    /// Goes ahead of the account's other queued work, as a revocation must.
    #[must_use]
    pub fn urgent(self) -> Self {
        Self { is_urgent: true, ..self }
    }

    pub(crate) fn lock(&self) -> Lock {
        Lock::on(self.account.as_ref().map_or(&[], |account| account.as_bytes()))
    }
}
