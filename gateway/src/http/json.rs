//! Entries as JSON. A key or value is text if it is UTF-8, and otherwise base64 in a field that says so.

use axum::body::Body;
use axum::response::{IntoResponse, Response};
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use bytes::Bytes;
use hamava_client::kv::Entry;
use hyper::header::{CONTENT_TYPE, HeaderValue};
use serde::ser::SerializeMap;
use serde::{Serialize, Serializer};

/// A deleted entry has only its key and revision.
pub struct EntryJson<'a> {
    pub entry: &'a Entry,
    pub with_value: bool,
}

impl Serialize for EntryJson<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let (entry, mut map) = (self.entry, serializer.serialize_map(None)?);
        let mut bytes = |text_name, base64_name, bytes: &[u8]| match str::from_utf8(bytes) {
            Ok(text) => map.serialize_entry(text_name, text),
            Err(_) => map.serialize_entry(base64_name, &STANDARD.encode(bytes)),
        };
        bytes("key", "keyBase64", &entry.key)?;
        if entry.version > 0 {
            if self.with_value {
                bytes("value", "valueBase64", &entry.value)?;
            }
            map.serialize_entry("version", &entry.version)?;
            map.serialize_entry("createRevision", &entry.create_revision)?;
        }
        map.serialize_entry("modRevision", &entry.mod_revision)?;
        map.end()
    }
}

pub fn show(entries: &[Entry], with_value: bool) -> Vec<EntryJson<'_>> {
    entries.iter().map(|entry| EntryJson { entry, with_value }).collect()
}

/// One line of JSON.
pub fn encode(value: &impl Serialize) -> Bytes {
    // This fails only for maps whose keys are not text.
    let mut line = serde_json::to_vec(value).unwrap_or_default();
    line.push(b'\n');
    line.into()
}

pub fn respond(body: impl Into<Body>) -> Response {
    ([(CONTENT_TYPE, HeaderValue::from_static("application/json"))], body.into()).into_response()
}
