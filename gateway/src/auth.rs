//! Who may call: TLS, the token, and client certificates.

use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result, bail, ensure};
use hamava_net::text;
use hyper::HeaderMap;
use hyper::header::{AUTHORIZATION, ORIGIN};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::server::WebPkiClientVerifier;
use rustls::{RootCertStore, ServerConfig};
use tokio_rustls::TlsAcceptor;

use crate::Args;
use crate::error::Failure;

/// Shorter tokens can be guessed.
const MIN_TOKEN_BYTES: usize = 16;

pub struct Auth {
    pub tls: Option<TlsAcceptor>,
    /// Hashes compare in constant time.
    token: Option<blake3::Hash>,
    /// Whether callers need no credential.
    pub open: bool,
}

impl Auth {
    pub fn new(args: &Args) -> Result<Self> {
        let open = args.token_file.is_none() && args.tls_client_ca.is_none();
        let mut addresses = [args.listen].into_iter().chain(args.etcd);
        if open && let Some(address) = addresses.find(|address| !address.ip().to_canonical().is_loopback()) {
            bail!("{address} is not a loopback address, so callers need a credential: give --token-file");
        }
        let token = args.token_file.as_deref().map(read_token).transpose().context("--token-file")?;
        let files = args.tls_cert.as_deref().zip(args.tls_key.as_deref());
        let tls = files.map(|(chain, key)| acceptor(chain, key, args.tls_client_ca.as_deref())).transpose()?;
        Ok(Self { tls, token, open })
    }

    /// Admits a request. `certified` says that its connection presented a trusted certificate.
    pub fn check(&self, headers: &HeaderMap, certified: bool) -> Result<(), Failure> {
        if self.open && headers.contains_key(ORIGIN) {
            // Any web page can make a browser send requests to loopback.
            return Err(Failure::Unauthenticated("a gateway without a token does not serve web pages"));
        }
        if self.open || certified {
            return Ok(());
        }
        // etcd's clients send the bare token, under either name.
        let Some(value) = headers.get(AUTHORIZATION).or_else(|| headers.get("token")) else {
            return Err(Failure::Unauthenticated("the request has no token"));
        };
        let token = match value.as_bytes().split_at_checked("Bearer ".len()) {
            Some((scheme, token)) if scheme.eq_ignore_ascii_case(b"Bearer ") => token.trim_ascii(),
            _ => value.as_bytes(),
        };
        if self.is_token(token) { Ok(()) } else { Err(Failure::Unauthenticated("the token is wrong")) }
    }

    pub fn is_token(&self, text: &[u8]) -> bool {
        self.token.is_some_and(|token| token == blake3::hash(text))
    }
}

fn read_token(path: &Path) -> Result<blake3::Hash> {
    let text = text::read(path)?;
    let token = text.trim().as_bytes();
    ensure!(
        token.len() >= MIN_TOKEN_BYTES && token.iter().all(u8::is_ascii_graphic),
        "{}: expected one line of at least {MIN_TOKEN_BYTES} ASCII characters, without spaces",
        path.display()
    );
    Ok(blake3::hash(token))
}

fn acceptor(chain: &Path, key: &Path, client_ca: Option<&Path>) -> Result<TlsAcceptor> {
    #[allow(deprecated, reason = "ring lacks post-quantum key exchange, but builds with a C compiler alone")]
    let provider = Arc::new(rustls::crypto::ring::default_provider());
    let verifier = match client_ca {
        None => WebPkiClientVerifier::no_client_auth(),
        Some(path) => {
            let mut roots = RootCertStore::empty();
            for certificate in read_certificates(path).context("--tls-client-ca")? {
                roots.add(certificate).with_context(|| format!("--tls-client-ca: {}", path.display()))?;
            }
            // Probes have no certificate, and other callers may have the token.
            WebPkiClientVerifier::builder_with_provider(roots.into(), provider.clone())
                .allow_unauthenticated()
                .build()?
        }
    };
    let secret = PrivateKeyDer::from_pem_slice(text::read(key).context("--tls-key")?.as_bytes()).ok();
    let secret = secret.with_context(|| format!("--tls-key: {}: expected a PEM private key", key.display()))?;
    let mut config = ServerConfig::builder_with_provider(provider)
        .with_safe_default_protocol_versions()?
        .with_client_cert_verifier(verifier)
        .with_single_cert(read_certificates(chain).context("--tls-cert")?, secret)
        .with_context(|| format!("--tls-key: {} does not fit the certificate {}", key.display(), chain.display()))?;
    config.alpn_protocols = vec![b"h2".into(), b"http/1.1".into()];
    Ok(Arc::new(config).into())
}

fn read_certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>> {
    let certificates: Result<Vec<_>, _> = CertificateDer::pem_slice_iter(text::read(path)?.as_bytes()).collect();
    let certificates = certificates.ok().filter(|certificates| !certificates.is_empty());
    certificates.with_context(|| format!("{}: expected PEM certificates", path.display()))
}
