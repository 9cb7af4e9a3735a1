//! The `hamava` command, as a library for its tests and fuzzers.
//!
//! This crate is internal to the workspace. Programs use `hamava-client`.

pub mod bench;
pub mod dev;

mod commands;
mod config;
mod connection;
mod http;
mod output;
mod parse;
mod shutdown;
mod wait;

pub use commands::main;
pub use commands::replica::check_config;
