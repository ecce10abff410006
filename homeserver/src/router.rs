//! The front ends of the public listener, as one router.

use std::sync::Arc;

use axum::{
    Router,
    middleware::{from_fn, from_fn_with_state},
};

use crate::{
    http::{App, problem::method_not_allowed},
    native, pubky,
};

pub(crate) fn public(app: &Arc<App>) -> Router {
    (native::routes().merge(pubky::routes()))
        .route_layer(from_fn(keystead_edge::plain_changes))
        .route("/", native::home_page().layer(from_fn_with_state(app.clone(), pubky::or_site)))
        .route("/storage/{*address}", native::storage())
        .method_not_allowed_fallback(async || method_not_allowed())
        .fallback(pubky::fallback)
        .with_state(app.clone())
}
