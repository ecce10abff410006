//! Managing an account: its grants, devices, tokens, shared folders and settings.

use std::{collections::HashSet, time::Duration};

use keystead_protocol::{
    Capabilities, Digest, GrantId, GrantKind, PublicKey, SecretText, StoragePath, Timestamp,
    api::{
        AccountInfo, AccountUpdate, Activity, DeviceInfo, GrantInfo, Membership, Page, ShareInfo, ShareReply,
        ShareRequest, TokenReply, TokenRequest,
    },
    pubky::GrantRow,
};
use serde::{Serialize, de::DeserializeOwned};

use super::{Authenticator, SignerError, Terms, error::Result};
use crate::{
    Error, ErrorKind, Session,
    http::{Call, MAX_REPLY_BYTES, Method, Reply},
    retry::{Patience, retry},
};

// The largest default account has 10,000 grants of 16 KiB, which come in some 320 pages. These bounds leave
// it room, and keep a server that lies from paging on for ever or filling our memory.
const MAX_PAGES: usize = 5_000;
const MAX_ITEMS: usize = 100_000;
const MAX_LIST_BYTES: usize = 512 << 20;

/// A long list can run into a rate limit, and should not have to start again.
const PAGE_TRIES: u32 = 3;

/// A session that may manage the account, for an hour. Sign out when done.
///
/// On a Pubky homeserver it can only list and revoke grants.
#[derive(Clone, Debug)]
pub struct Manager {
    session: Session,
}

impl Authenticator {
    /// Signs in to manage the account. The tokens, invites and members that it makes stay within
    /// `capabilities`; all else needs none.
    pub async fn manage(&self, capabilities: Capabilities) -> Result<Manager> {
        if self.live_device()?.is_some_and(|device| !device.manage) {
            return Err(SignerError::DeviceCannotManage);
        }
        let terms = Terms { manage: true, ..Terms::new(capabilities, Manager::LIFE) };
        Ok(Manager { session: self.sign_in_on(&terms).await? })
    }
}

impl Manager {
    const LIFE: Duration = Duration::from_secs(3600);

    /// The live grants, other than this manager's own.
    pub async fn grants(&self) -> Result<Vec<GrantInfo>> {
        let mut grants = if self.is_native().await? {
            self.pages("/v1/grants", usize::MAX).await?
        } else {
            let call = self.session.call(Method::GET, "/auth/grant/sessions");
            self.session
                .send(call)
                .await?
                .json::<Vec<GrantRow>>()
                .await?
                .into_iter()
                .map(from_pubky)
                .collect()
        };
        grants.retain(|grant: &GrantInfo| Some(&grant.id) != self.session.grant_id());
        Ok(grants)
    }

    /// Ends a grant, machine token or invite at once.
    pub async fn revoke(&self, id: &GrantId) -> Result<()> {
        let route = if self.is_native().await? { "/v1/grants" } else { "/auth/grant/session" };
        self.session.send(self.session.call(Method::DELETE, &format!("{route}/{id}"))).await?;
        Ok(())
    }

    /// The account's latest `limit` sign-ins, grants, revocations and device changes, newest first.
    pub async fn activity(&self, limit: usize) -> Result<Vec<Activity>> {
        Ok(self.pages("/v1/activity", limit).await?)
    }

    /// The account's usage and settings.
    pub async fn account(&self) -> Result<AccountInfo> {
        let call = || self.session.call(Method::GET, "/v1/account");
        Ok(Patience::BRIEF.run(|| self.send(call())).await?.json().await?)
    }

    /// Changes the account's settings.
    pub async fn update_account(&self, update: &AccountUpdate) -> Result<AccountInfo> {
        let call = || self.session.call(Method::PATCH, "/v1/account").json(update);
        Ok(Patience::BRIEF.run(|| self.send(call())).await?.json().await?)
    }

    /// Removes the account with all its files, for good. A device cannot.
    pub async fn delete_account(&self) -> Result<()> {
        self.delete("/v1/account", None).await
    }

    /// The account's devices, revoked ones included.
    pub async fn devices(&self) -> Result<Vec<DeviceInfo>> {
        Ok(self.pages("/v1/devices", usize::MAX).await?)
    }

    /// Revokes a device key for good, and ends all that it granted.
    pub async fn revoke_device(&self, device: PublicKey) -> Result<()> {
        if device == self.session.user() {
            return Err(SignerError::RootIsNoDevice);
        }
        self.delete(&format!("/v1/devices/{device}"), None).await
    }

    /// Makes a machine token, which is never shown again.
    pub async fn create_token(&self, request: &TokenRequest) -> Result<TokenReply> {
        Ok(self.post("/v1/tokens", request).await?.json().await?)
    }

    /// Makes an invite to a folder, and gives it with its link, which is never shown again.
    pub async fn create_share(&self, request: &ShareRequest) -> Result<(ShareInfo, SecretText)> {
        let ShareReply { secret, share, .. } = self.post("/v1/shares", request).await?.json().await?;
        let folder = self.session.storage().url(&request.path)?;
        let secret: String = url::form_urlencoded::byte_serialize(secret.expose().as_bytes()).collect();
        Ok((share, SecretText::new(format!("{folder}?share={secret}"))))
    }

    /// The live invites.
    pub async fn shares(&self) -> Result<Vec<ShareInfo>> {
        Ok(self.pages("/v1/shares", usize::MAX).await?)
    }

    /// Who may use which shared folder.
    pub async fn members(&self) -> Result<Vec<Membership>> {
        Ok(self.pages("/v1/members", usize::MAX).await?)
    }

    /// Makes a member, or changes their role.
    pub async fn add_member(&self, membership: &Membership) -> Result<()> {
        self.post("/v1/members", membership).await?;
        Ok(())
    }

    /// Removes a member from `folder`, or from all folders, at once.
    pub async fn remove_member(&self, member: PublicKey, folder: Option<&StoragePath>) -> Result<()> {
        self.delete(&format!("/v1/members/{member}"), folder).await
    }

    /// Ends this manager's grant.
    pub async fn sign_out(self) -> Result<()> {
        Ok(self.session.sign_out().await?)
    }

    pub(super) async fn post(&self, route: &str, body: &impl Serialize) -> Result<Reply, Error> {
        self.send(self.session.call(Method::POST, route).json(body)).await
    }

    async fn delete(&self, route: &str, path: Option<&StoragePath>) -> Result<()> {
        self.send(self.session.call(Method::DELETE, route).query_some("path", path)).await?;
        Ok(())
    }

    async fn pages<T: DeserializeOwned>(&self, route: &str, limit: usize) -> Result<Vec<T>, Error> {
        let (mut items, mut cursor, mut bytes) = (Vec::new(), None::<String>, 0);
        let mut cursors = HashSet::new();
        while cursors.len() < MAX_PAGES && items.len() <= MAX_ITEMS && bytes <= MAX_LIST_BYTES {
            let fetch = || async {
                let call = self.session.call(Method::GET, route).query("limit", limit.clamp(1, 1000));
                self.send(call.query_some("cursor", cursor.as_ref()))
                    .await?
                    .json_within(MAX_REPLY_BYTES)
                    .await
            };
            let (page, size): (Page<T>, usize) = retry(PAGE_TRIES, fetch).await?;
            items.extend(page.items);
            bytes += size;
            // A page may be short or empty and still not be the last.
            let Some(next) = page.next.filter(|_| items.len() < limit) else {
                items.truncate(limit);
                return Ok(items);
            };
            if !cursors.insert(Digest::of(next.as_bytes())) {
                break;
            }
            cursor = Some(next);
        }
        Err(Error::invalid_reply("the homeserver's list does not end"))
    }

    /// Sends a call to one of Keystead's own routes.
    async fn send(&self, call: Call) -> Result<Reply, Error> {
        if !self.is_native().await? {
            return Err(Error::new(
                ErrorKind::Unsupported,
                "a Pubky homeserver can only list and revoke grants",
            ));
        }
        self.session.send(call).await
    }

    async fn is_native(&self) -> Result<bool, Error> {
        self.session.server().is_native().await
    }
}

fn from_pubky(row: GrantRow) -> GrantInfo {
    let (created_at, expires_at) =
        (Timestamp::from_secs(row.issued_at), Timestamp::from_secs(row.expires_at));
    GrantInfo::new(
        row.grant_id,
        GrantKind::PubkyGrant,
        row.client_id,
        row.capabilities,
        created_at,
        expires_at,
    )
}
