//! What Keystead's servers do before a request reaches a route.
