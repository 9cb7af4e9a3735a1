//! The fields of a YAML file, which are checked by the same parsers as flags.

use std::fmt;
use std::net::SocketAddr;
use std::num::NonZeroUsize;
use std::time::Duration;

use hamava_protocol::PublicKey;
use serde::de::{self, Deserializer, Visitor};

use crate::parse;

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
