//! Holds the crate to the test vectors, and to the rules that no list of cases can show.

mod authority;
mod bodies;
mod capabilities;
mod limits;
mod parsers;
mod printing;
mod support;
mod vectors;
