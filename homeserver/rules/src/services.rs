//! When the homeserver may vouch for an app elsewhere.

use keystead_protocol::{Domain, GrantId, Mandate, MandateSubject, PublicKey, Signed};

use crate::{
    access::{Credential, authenticate},
    error::{Error, Result},
    records::Account,
    tx::Tx,
};

/// The user's mandate for the caller to use `service`.
pub fn service_mandate(tx: &Tx<'_>, credential: &Credential, service: &Domain) -> Result<Signed<Mandate>> {
    let found = find(
        tx,
        credential,
        |subject| matches!(subject, MandateSubject::Service(named) if named == service),
    )?;
    found.map(|(mandate, _)| mandate).ok_or_else(|| Error::NotApproved(format!("the service {service}")))
}

/// The user's mandate for the caller to use `owner`'s shared folders, and the caller's grant.
pub fn folder_mandate(
    tx: &Tx<'_>,
    credential: &Credential,
    owner: &PublicKey,
) -> Result<(Signed<Mandate>, GrantId)> {
    let found = find(
        tx,
        credential,
        |subject| matches!(subject, MandateSubject::Folders(shared) if shared.owner == *owner),
    )?;
    found.ok_or_else(|| Error::NotApproved(format!("the folders of {owner}")))
}

fn find(
    tx: &Tx<'_>,
    credential: &Credential,
    wanted: impl Fn(&MandateSubject) -> bool,
) -> Result<Option<(Signed<Mandate>, GrantId)>> {
    let grant = authenticate(tx, credential)?.grant;
    Account::load_enabled(tx, &grant.owner)?;
    // Mandates were verified with the token that brought them.
    let mandate = grant.mandates.into_iter().find(|mandate| wanted(&mandate.unverified().subject));
    Ok(mandate.map(|mandate| (mandate, grant.id)))
}
