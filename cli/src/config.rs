//! Settings from a YAML file, whose fields are a command's flags in camel case and are checked by the same parsers.

use std::fmt;
use std::net::SocketAddr;
use std::num::NonZeroUsize;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result};
use hamava_protocol::PublicKey;
use serde::de::{self, DeserializeOwned, Deserializer, Visitor};

use crate::parse;

/// The settings in the file at `path`, or none.
pub(crate) fn read<T: DeserializeOwned + Default>(path: Option<&Path>) -> Result<T> {
    Ok(path.map(hamava_net::yaml::read::<Option<T>>).transpose()?.flatten().unwrap_or_default())
}

/// A setting that has no default.
pub(crate) fn required<T>(value: Option<T>, flag: &str, field: &str) -> Result<T> {
    value.with_context(|| format!("{flag} is required, or the field `{field}` in the file of --config"))
}

/// Parses while the reader still stands on the value, so that an error names its field and line.
struct Parser<T>(fn(&str) -> Result<T, String>);

impl<T> Visitor<'_> for Parser<T> {
    type Value = T;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a single value")
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<T, E> {
        self.0(text.trim()).map_err(|expected| E::custom(format!("{expected}, not '{text}'")))
    }
}

/// Defines functions for `#[serde(deserialize_with)]`.
macro_rules! fields {
    ($($name:ident: $type:ty = $parse:expr;)*) => {$(
        pub(crate) fn $name<'de, D: Deserializer<'de>>(source: D) -> Result<Option<$type>, D::Error> {
            source.deserialize_str(Parser($parse)).map(Some)
        }
    )*};
}

fields! {
    name: String = parse::name;
    address: String = parse::address;
    socket: SocketAddr = parse::socket;
    public_key: PublicKey = parse::public_key;
    duration: Duration = parse::positive_duration;
    count: NonZeroUsize = parse::count;
    size: usize = parse::size;
}
