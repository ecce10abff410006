//! The devices that sign for an account. Revoking names the key, and is final.

use keystead_protocol::{
    DeviceCertificate, PublicKey,
    api::{ActivityKind, DeviceInfo, Page},
};
use keystead_store::{Span, Table};

use crate::{
    access::Manager,
    activity,
    error::{Error, Result},
    grants, members,
    paging::{Paging, page},
    records::{Account, Device},
    tx::{Tx, key, leading_key},
};

/// Revoked keys count too, as they are kept for ever.
const MAX_DEVICES: u64 = 1_000;

fn row_key(owner: &PublicKey, device: &PublicKey) -> Vec<u8> {
    key(owner, device.as_bytes())
}

/// Counts one more row, unless the account has `limit` already.
fn count_new(tx: &mut Tx<'_>, owner: &PublicKey, limit: u64) -> Result<()> {
    let mut account = Account::load(tx, owner)?;
    let tally = account.tally(tx, owner)?;
    if tally.devices >= limit {
        return Err(Error::LimitReached("devices"));
    }
    tally.devices += 1;
    tx.put(owner.as_bytes(), &account)
}

/// Refuses a revoked device, whatever time its messages claim, and records one that is new.
pub(crate) fn admit(tx: &mut Tx<'_>, certificate: &DeviceCertificate) -> Result<()> {
    let (owner, key) = (&certificate.user, row_key(&certificate.user, &certificate.device));
    match tx.get::<Device>(&key)? {
        Some(Device { revoked_at: Some(_), .. }) => return Err(Error::DeviceRevoked),
        Some(Device { certificate: Some(known), .. }) if known.issued_at >= certificate.issued_at => {
            return Ok(());
        }
        Some(_) => {}
        None => count_new(tx, owner, MAX_DEVICES)?,
    }
    tx.put(key, &Device { certificate: Some(certificate.clone()), revoked_at: None })?;
    activity::record(tx, owner, ActivityKind::DeviceAdded, |row| {
        (row.app, row.device) = (Some(certificate.name.to_string()), Some(certificate.device));
    })
}

/// Records a verified certificate of the manager's own account.
pub fn register(tx: &mut Tx<'_>, manager: &Manager, certificate: &DeviceCertificate) -> Result<()> {
    if certificate.user != *manager.owner() {
        return Err(Error::WrongAccount);
    }
    admit(tx, certificate)
}

/// Revokes `device`, seen before or not, and ends all that it granted.
pub fn revoke(tx: &mut Tx<'_>, manager: &Manager, device: &PublicKey) -> Result<()> {
    let owner = manager.owner();
    if device == owner {
        return Err(Error::malformed("the root key is not a device, and cannot be revoked"));
    }
    let certificate = match tx.get::<Device>(&row_key(owner, device))? {
        Some(Device { revoked_at: Some(_), .. }) => return Ok(()),
        Some(known) => known.certificate,
        None => {
            // A device must not be able to fill the table, and so shield another from the root key.
            count_new(
                tx,
                owner,
                if manager.grant().device.is_some() { MAX_DEVICES / 2 } else { 2 * MAX_DEVICES },
            )?;
            None
        }
    };
    let name = certificate.as_ref().map(|certificate| certificate.name.to_string());
    tx.put(row_key(owner, device), &Device { certificate, revoked_at: Some(tx.now) })?;
    grants::end_all(tx, owner, |grant| grant.device_key() == Some(*device))?;
    members::remove_added_by(tx, owner, device)?;
    activity::record(tx, owner, ActivityKind::DeviceRevoked, |row| {
        (row.app, row.device) = (name, Some(*device))
    })
}

/// Revokes every device of an account that is being deleted, and drops all but their keys.
pub(crate) fn forget_all(tx: &mut Tx<'_>, owner: &PublicKey) -> Result<()> {
    let revoked = Device { certificate: None, revoked_at: Some(tx.now) };
    let mut keys: Vec<Vec<u8>> = Vec::new();
    tx.scan(Table::Devices, &Span::prefix(owner.as_bytes()), usize::MAX, |key, _| {
        keys.push(key.to_vec());
        Ok(true)
    })?;
    keys.into_iter().try_for_each(|key| tx.put(key, &revoked))
}

pub fn list(tx: &Tx<'_>, manager: &Manager, paging: &Paging) -> Result<Page<DeviceInfo>> {
    page(tx, manager.owner(), paging, false, |key, device: Device| {
        let mut info = DeviceInfo::new(leading_key(key)?);
        info.revoked_at = device.revoked_at;
        if let Some(certificate) = device.certificate {
            (info.name, info.capabilities, info.manage) =
                (Some(certificate.name), certificate.capabilities, certificate.manage);
            (info.created_at, info.expires_at) = (Some(certificate.issued_at), Some(certificate.expires_at));
        }
        Ok(Some(info))
    })
}

/// Whether a device with a verified certificate may still sign.
pub fn is_active(tx: &Tx<'_>, certificate: &DeviceCertificate) -> Result<bool> {
    let hosted = tx.get::<Account>(certificate.user.as_bytes())?.is_some_and(|account| !account.disabled);
    let device = tx.get::<Device>(&row_key(&certificate.user, &certificate.device))?;
    Ok(hosted && device.is_none_or(|device| device.revoked_at.is_none()))
}
