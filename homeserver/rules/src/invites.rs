//! Invites to sign up. Their codes have Pubky's shape, so Pubky's clients can carry them.

use keystead_protocol::{Digest, PublicKey, SecretText, Timestamp, random, text};

use crate::{
    error::{Error, Result},
    records::{Counter, Invite, Quota},
    tx::Tx,
};

pub const CROCKFORD: &[u8; 32] = b"0123456789ABCDEFGHJKMNPQRSTVWXYZ";

/// `XXXX-XXXX-XXXX` in Crockford's base32.
#[derive(Clone, Debug)]
pub struct InviteCode(SecretText);

impl InviteCode {
    pub fn generate() -> Self {
        // Pubky's codes encode 7 bytes, which leaves the last digit one bit.
        let bits = u64::from_be_bytes(random()) << 8;
        Self::from_digits((0..12).map(|i| CROCKFORD[(bits >> (59 - 5 * i)) as usize % 32]).collect())
    }

    /// Reads a code as people type it: any case, hyphens or not, O for 0, I or L for 1.
    pub fn parse(typed: &str) -> Result<Self> {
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

    pub fn text(&self) -> &SecretText {
        &self.0
    }

    pub fn digest(&self) -> Digest {
        self.0.digest()
    }
}

impl Invite {
    /// One use, no expiry, the default quota, stored hashed.
    pub fn single(now: Timestamp) -> Self {
        Self {
            created_at: now,
            expires_at: Timestamp::MAX,
            uses_left: 1,
            quota: Quota::default(),
            last_use: None,
            listed_code: None,
            note: String::new(),
        }
    }

    pub fn is_usable(&self, now: Timestamp) -> bool {
        self.uses_left > 0 && now < self.expires_at
    }
}

pub fn create(tx: &mut Tx<'_>, code: &InviteCode, invite: &Invite) -> Result<()> {
    tx.put(code.digest().as_bytes(), invite)
}

/// Whether the first start has handed out its invite.
pub fn was_welcomed(tx: &Tx<'_>) -> Result<bool> {
    tx.has::<Counter>(Counter::WELCOMED)
}

/// Stores the invite that the first start prints. Returns false for every later start.
pub fn welcome(tx: &mut Tx<'_>, code: &InviteCode) -> Result<bool> {
    if was_welcomed(tx)? {
        return Ok(false);
    }
    tx.put(Counter::WELCOMED, &Counter(1))?;
    create(tx, code, &Invite::single(tx.now)).map(|()| true)
}

/// Uses the invite once, and returns it.
pub(crate) fn spend(tx: &mut Tx<'_>, code: &InviteCode, user: &PublicKey) -> Result<Invite> {
    tx.store.lock(code.digest().as_bytes());
    let mut invite = tx.get::<Invite>(code.digest().as_bytes())?.ok_or(Error::InviteInvalid)?;
    if !invite.is_usable(tx.now) {
        return Err(if invite.uses_left == 0 { Error::InviteUsed } else { Error::InviteInvalid });
    }
    invite.uses_left -= 1;
    invite.last_use = Some((*user, tx.now));
    create(tx, code, &invite).map(|()| invite)
}
