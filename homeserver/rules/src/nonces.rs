//! The replay record. It is on disk, so a restart forgets nothing.

use keystead_protocol::{CLOCK_WINDOW, Nonce, Timestamp};
use keystead_store::Span;

use crate::{
    error::{Error, Result},
    records::SpentNonce,
    tx::Tx,
};

/// Two messages that are both fresh at one instant lie in the same or neighbouring buckets.
const BUCKET_SECS: u64 = 2 * CLOCK_WINDOW.as_secs();

fn bucket(time: Timestamp) -> u64 {
    time.as_secs() / BUCKET_SECS
}

/// Records `nonce`, or refuses it if it was seen before.
pub(crate) fn spend(tx: &mut Tx<'_>, nonce: &Nonce) -> Result<()> {
    let key = |bucket: u64| [&bucket.to_be_bytes()[..], &nonce.id().as_bytes()[..16]].concat();
    let own = bucket(nonce.signed_at());
    // The signature was checked before this operation queued; by now the record may have been swept.
    if own < oldest_kept(tx.now) {
        return Err(Error::Replayed);
    }
    // One signer can name the same nonce to several accounts.
    tx.store.lock(nonce.id().as_bytes());
    for bucket in own.saturating_sub(1)..=own + 1 {
        if tx.get::<SpentNonce>(&key(bucket))?.is_some() {
            return Err(Error::Replayed);
        }
    }
    tx.put(key(own), &SpentNonce)
}

/// The rows that no fresh message can match, with a margin for a clock that steps back.
pub(crate) fn stale(now: Timestamp) -> Span {
    Span::prefix(&[]).reversed(true).after(Some(oldest_kept(now).to_be_bytes().to_vec()))
}

fn oldest_kept(now: Timestamp) -> u64 {
    bucket(now).saturating_sub(3)
}
