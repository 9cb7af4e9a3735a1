//! The bodies, paths, parameters and conditions of the gateway's HTTP API.

use hamava_gateway::http::{Parameters, decode_conditions, decode_key, decode_txn};
use hamava_kv::Command;
use hyper::HeaderMap;
use hyper::header::{HeaderValue, IF_MATCH, IF_NONE_MATCH};

use crate::canonical;

/// Nothing panics, a transaction that is accepted reaches the replicas unchanged, and any key can be named.
pub fn check(input: &[u8]) {
    if let Ok(command) = decode_txn(input).map(Command::Txn)
        && command.check().is_ok()
    {
        assert_eq!(canonical(&hamava_protocol::codec::encode(&command)), Some(command));
    }
    if let Ok(text) = str::from_utf8(input) {
        drop((decode_key(text), Parameters::decode(text)));
    }
    if let Ok(value) = HeaderValue::from_bytes(input) {
        for name in [IF_MATCH, IF_NONE_MATCH] {
            drop(decode_conditions(&"key".into(), &HeaderMap::from_iter([(name, value.clone())])));
        }
    }
    let key = &input[..input.len().min(16)];
    let escaped: String = key.iter().map(|byte| format!("%{byte:02x}")).collect();
    assert_eq!(decode_key(&escaped).ok().as_deref(), Some(key));
}

/// One of each.
pub fn samples() -> Vec<Vec<u8>> {
    let txn = r#"{
        "compare": [{"key": "a", "is": "notEqual", "value": "1"}, {"keyBase64": "/w==", "modRevision": 7}],
        "success": [{"put": {"key": "a", "valueBase64": "AAE="}}, {"delete": {"prefix": "b/"}}],
        "failure": [{"get": {"key": "z\u00fcrich"}}]
    }"#;
    assert!(decode_txn(txn.as_bytes()).is_ok(), "this is no longer a transaction");
    [txn, "{}", "a/b%20c%FF", "prefix=a+b&limit=10&after=%2f", "\"7\"", "*"].map(Vec::from).into()
}
