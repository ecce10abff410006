//! Invites to sign up. Their codes have Pubky's shape, so Pubky's clients can carry them.

use keystead_protocol::{Digest, PublicKey, SecretText, Timestamp, random, text};

use crate::{
    error::{Error, Result},
    store::{
        Tx,
        records::{Counter, Invite, Quota},
    },
};

pub(crate) const CROCKFORD: &[u8; 32] = b"0123456789ABCDEFGHJKMNPQRSTVWXYZ";

/// `XXXX-XXXX-XXXX` in Crockford's base32.
#[derive(Clone, Debug)]
pub(crate) struct InviteCode(SecretText);

impl InviteCode {
    pub(crate) fn generate() -> Self {
        // Pubky's codes encode 7 bytes, which leaves the last digit one bit.
        let bits = u64::from_be_bytes(random()) << 8;
        Self::from_digits((0..12).map(|i| CROCKFORD[(bits >> (59 - 5 * i)) as usize % 32]).collect())
    }

    /// Reads a code as people type it: any case, hyphens or not, O for 0, I or L for 1.
    pub(crate) fn parse(typed: &str) -> Result<Self> {
        let digits: Vec<u8> = (text::trim(typed).bytes().filter(|b| !matches!(b, b'-' | b' ')))
            .map(|b| match b.to_ascii_uppercase() {
                b'O' => b'0',
                b'I' | b'L' => b'1',
                digit => digit,
            })
            .collect();
        if digits.len() != 12 || !digits.iter().all(|digit| CROCKFORD.contains(digit)) {
            return Err(Error::malformed("invalid invite: expected a code like XXXX-XXXX-XXXX"));
        }
        Ok(Self::from_digits(digits))
    }

    fn from_digits(digits: Vec<u8>) -> Self {
        Self(SecretText::new(digits.chunks(4).map(String::from_utf8_lossy).collect::<Vec<_>>().join("-")))
    }

    pub(crate) fn text(&self) -> &SecretText {
        &self.0
    }

    pub(crate) fn digest(&self) -> Digest {
        self.0.digest()
    }
}

impl Invite {
    /// One use, no expiry, the default quota, stored hashed.
    pub(crate) fn single(now: Timestamp) -> Self {
        Self {
            created_at: now,
            expires_at: Timestamp::MAX,
            uses_left: 1,
            quota: Quota::default(),
            last_use: None,
            listed_code: None,
        }
    }

    pub(crate) fn is_usable(&self, now: Timestamp) -> bool {
        self.uses_left > 0 && now < self.expires_at
    }
}

pub(crate) fn create(tx: &mut Tx<'_>, code: &InviteCode, invite: &Invite) -> Result<()> {
    tx.put(code.digest().as_bytes(), invite)
}

/// The invite that the first start prints. Later starts get none.
pub(crate) fn welcome(tx: &mut Tx<'_>) -> Result<Option<InviteCode>> {
    if tx.get::<Counter>(Counter::WELCOMED)?.is_some() {
        return Ok(None);
    }
    tx.put(Counter::WELCOMED, &Counter(1))?;
    let code = InviteCode::generate();
    create(tx, &code, &Invite::single(tx.now)).map(|()| Some(code))
}

/// Uses the invite once, and returns the quota that it gives.
pub(super) fn spend(tx: &mut Tx<'_>, code: &InviteCode, user: &PublicKey) -> Result<Quota> {
    let found = tx.get::<Invite>(code.digest().as_bytes())?;
    let mut invite = found.filter(|invite| invite.is_usable(tx.now)).ok_or(Error::InviteInvalid)?;
    invite.uses_left -= 1;
    invite.last_use = Some((*user, tx.now));
    create(tx, code, &invite).map(|()| invite.quota)
}
