//! Clients that wait: for a round to read at, or for the outcome of a bundle.

mod reads;
mod writes;

pub(crate) use reads::{Reads, Source};
pub(crate) use writes::Writes;
