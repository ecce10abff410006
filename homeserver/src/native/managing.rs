//! The caller of a route for managers. Each operation checks that right afresh, on its own state.

use std::sync::Arc;

use axum::{extract::FromRequestParts, http::request::Parts};
use keystead_rules::{
    Result, Tx,
    access::{Credential, Manager},
};
use keystead_store::Claim;

use crate::http::{App, Reply, credential::bearer, meter::Meter, problem::Refusal};

pub(super) struct Managing {
    app: Arc<App>,
    credential: Credential,
    meter: Meter,
    claim: Claim,
}

impl FromRequestParts<Arc<App>> for Managing {
    type Rejection = Refusal;

    async fn from_request_parts(parts: &mut Parts, app: &Arc<App>) -> Reply<Self> {
        let credential = bearer(&parts.headers);
        let meter = Meter::admit(app, parts, &credential, None).await?;
        let claim = app.store.read(|tx| Manager::of(tx, &credential))?.grant().claim();
        Ok(Self { app: app.clone(), credential, meter, claim })
    }
}

impl Managing {
    pub(super) async fn read<T>(self, operation: impl Fn(&Tx<'_>, Manager) -> Result<T>) -> Reply<T> {
        let Self { app, credential, meter, .. } = self;
        Ok(app.store.read_list(&meter.caller, |tx| operation(tx, Manager::of(tx, &credential)?)).await?)
    }

    /// It goes ahead of the work that the account's apps and guests have queued, which it may revoke.
    pub(super) async fn write<T: Send + 'static>(
        self,
        operation: impl Fn(&mut Tx<'_>, Manager) -> Result<T> + Send + 'static,
    ) -> Reply<T> {
        let Self { app, credential, claim, .. } = self;
        let checked =
            move |tx: &mut Tx<'_>| Manager::of(tx, &credential).and_then(|manager| operation(tx, manager));
        Ok(app.store.write(claim.urgent(), checked).await?)
    }
}
