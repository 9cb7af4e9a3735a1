//! A client for CometBFT's key-value example, over JSON-RPC.

use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use base64::Engine;
use base64::prelude::{BASE64_STANDARD, BASE64_STANDARD_NO_PAD};
use hyper::Request;
use hyper::header::CONTENT_TYPE;
use serde::Deserialize;
use serde::de::{DeserializeOwned, IgnoredAny};
use serde_json::{Value, json};

use crate::http::Http;
use crate::output::printable;

#[derive(Clone)]
pub(super) struct CometBft {
    http: Http,
    url: String,
}

#[derive(Deserialize)]
struct Answer<T> {
    result: Option<T>,
    error: Option<Value>,
}

#[derive(Deserialize)]
struct Committed {
    check_tx: Outcome,
    tx_result: Outcome,
}

#[derive(Deserialize)]
struct Outcome {
    code: u32,
}

impl CometBft {
    pub(super) fn new(url: &str, timeout: Duration) -> Self {
        // It speaks only HTTP/1, so each request in flight takes a connection. This raises the limit on those.
        hamava_net::descriptors::limit();
        Self { http: Http::new(timeout), url: format!("{url}/") }
    }

    /// Reads what this one node has.
    pub(super) async fn query(&self, key: &[u8]) -> Result<()> {
        let data: String = key.iter().map(|byte| format!("{byte:02x}")).collect();
        self.call::<IgnoredAny>("abci_query", json!({ "data": data })).await.map(drop)
    }

    /// Writes, and waits until the node has committed and executed the block.
    pub(super) async fn commit(&self, key: &[u8], value: &[u8]) -> Result<()> {
        let tx = BASE64_STANDARD.encode(transaction(key, value, rand::random()));
        let Committed { check_tx, tx_result } = self.call("broadcast_tx_commit", json!({ "tx": tx })).await?;
        ensure!(check_tx.code == 0, "CometBFT refused a write with code {}", check_tx.code);
        ensure!(tx_result.code == 0, "a write failed in CometBFT with code {}", tx_result.code);
        Ok(())
    }

    async fn call<T: DeserializeOwned>(&self, method: &str, params: Value) -> Result<T> {
        let body = serde_json::to_vec(&json!({ "jsonrpc": "2.0", "id": 1, "method": method, "params": params }))?;
        let request = Request::post(&self.url).header(CONTENT_TYPE, "application/json").body(body.into())?;
        let response = self.http.send(request).await?;
        let answer: Answer<T> = serde_json::from_slice(response.body())
            .with_context(|| format!("the answer to {method} ({}) is not CometBFT's", response.status()))?;
        if let Some(error) = answer.error {
            bail!("{method}: {}", printable(error.to_string().as_bytes()));
        }
        answer.result.with_context(|| format!("{method} has no result"))
    }
}

/// `key=value`, with a value of the same length, but of at least 16 bytes. The example allows no `=` or `:` in it and
/// repeats it in JSON, so it becomes text. The mempool refuses a transaction that it has seen, hence the nonce.
fn transaction(key: &[u8], value: &[u8], nonce: u64) -> Vec<u8> {
    let mut text = format!("{nonce:016x}");
    let length = value.len().max(text.len());
    BASE64_STANDARD_NO_PAD.encode_string(value, &mut text);
    [key, b"=", &text.as_bytes()[..length]].concat()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_transaction_has_one_separator_and_keeps_the_size_of_its_value() {
        let value = b"=:\xff\0".repeat(256);
        let tx = transaction(b"k", &value, 1);
        assert_eq!(tx.len(), 2 + 1024);
        assert!(tx.starts_with(b"k=") && tx[2..].iter().all(|byte| byte.is_ascii_graphic() && !b"=:".contains(byte)));
        assert_ne!(tx, transaction(b"k", &value, 2));
        assert_eq!(transaction(b"k", b"", 1), b"k=0000000000000001");
    }
}
