//! The front ends of the public listener, as one router.

use std::sync::Arc;

use axum::{
    Router,
    extract::Request,
    middleware::{from_fn, from_fn_with_state},
    routing::{any, get},
};

use crate::{
    dav,
    http::{App, Reply, State, problem::method_not_allowed, throttle::at_api_rate},
    native, pages, pubky,
};

pub(crate) fn public(app: &Arc<App>, relay: Router) -> Router {
    let api_rate = from_fn_with_state(app.clone(), at_api_rate);
    (native::routes().merge(pubky::routes()))
        .route_layer(from_fn(keystead_edge::plain_changes))
        .route_layer(api_rate.clone())
        .route("/", get(pages::home).layer(from_fn_with_state(app.clone(), pubky::or_site)))
        .route("/storage/{*address}", any(storage))
        .route("/dav/{*address}", any(webdav))
        .method_not_allowed_fallback(async || method_not_allowed())
        .fallback(elsewhere)
        .with_state(app.clone())
        .merge(relay.route_layer(api_rate))
}

async fn storage(app: State, request: Request) -> Reply {
    match pages::is_navigation(&request) {
        // Boxed, or every other request would allocate and copy room for its future.
        true => Ok(Box::pin(pages::storage(app, request)).await),
        false => native::storage(app, request).await,
    }
}

async fn webdav(app: State, request: Request) -> Reply {
    match pubky::is_for_site(&app, request.headers()) {
        true => elsewhere(app, request).await,
        false => Ok(dav::serve(&app, request).await),
    }
}

async fn elsewhere(app: State, request: Request) -> Reply {
    let is_navigation = pages::is_navigation(&request);
    let reply = pubky::fallback(app, request).await;
    if is_navigation { Ok(pages::explained(reply)) } else { reply }
}
