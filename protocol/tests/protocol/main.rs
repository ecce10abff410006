//! Holds the crate to the test vectors, and to the rules that no list of cases can show.

mod support;
mod vectors;
