//! The token file and the TLS files, which are read again when they change.

use std::convert::Infallible;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use hamava_net::text;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::server::WebPkiClientVerifier;
use rustls::{RootCertStore, ServerConfig};
use tokio_rustls::TlsAcceptor;

use crate::{Args, lock};

/// Shorter tokens can be guessed.
const MIN_TOKEN_BYTES: usize = 16;
/// The old and the new one, during a rotation.
const MAX_TOKENS: usize = 2;
const RELOAD_INTERVAL: Duration = Duration::from_secs(1);

pub struct Files {
    /// Hashes compare in constant time.
    tokens: Option<Reloaded<Vec<blake3::Hash>>>,
    tls: Option<Reloaded<TlsAcceptor>>,
}

impl Files {
    pub fn read(args: &Args) -> Result<Self> {
        let tokens = args.token_file.clone().map(|path| {
            Reloaded::new("the token file", vec![path.clone()], move || read_tokens(&path).context("--token-file"))
        });
        let tls = args.tls_cert.clone().zip(args.tls_key.clone()).map(|(chain, key)| {
            let client_ca = args.tls_client_ca.clone();
            let paths = [chain.clone(), key.clone()].into_iter().chain(client_ca.clone()).collect();
            Reloaded::new("the TLS files", paths, move || acceptor(&chain, &key, client_ca.as_deref()))
        });
        Ok(Self { tokens: tokens.transpose()?, tls: tls.transpose()? })
    }

    pub async fn follow(self: Arc<Self>) -> Infallible {
        loop {
            tokio::time::sleep(RELOAD_INTERVAL).await;
            let files = self.clone();
            let reload = move || {
                files.tokens.iter().for_each(Reloaded::reload);
                files.tls.iter().for_each(Reloaded::reload);
            };
            let _ = tokio::task::spawn_blocking(reload).await;
        }
    }

    pub fn tls(&self) -> Option<TlsAcceptor> {
        self.tls.as_ref().map(|tls| lock(&tls.value).clone())
    }

    pub fn is_token(&self, text: &[u8]) -> bool {
        self.tokens.as_ref().is_some_and(|tokens| {
            let hash = blake3::hash(text);
            lock(&tokens.value).contains(&hash)
        })
    }
}

/// What some files held when they were last valid.
struct Reloaded<T> {
    name: &'static str,
    paths: Vec<PathBuf>,
    load: Box<dyn Fn() -> Result<T> + Send + Sync>,
    value: Mutex<T>,
    /// Of the contents that were last tried. Times of change miss a swapped link, as Kubernetes makes for a Secret.
    digests: Mutex<Vec<Option<blake3::Hash>>>,
}

impl<T> Reloaded<T> {
    fn new(
        name: &'static str,
        paths: Vec<PathBuf>,
        load: impl Fn() -> Result<T> + Send + Sync + 'static,
    ) -> Result<Self> {
        let digests = digests(&paths).into();
        Ok(Self { name, paths, value: load()?.into(), load: Box::new(load), digests })
    }

    fn reload(&self) {
        // A pipe can be read only once.
        if self.paths.iter().any(|path| path.metadata().is_ok_and(|file| !file.is_file())) {
            return;
        }
        let now = digests(&self.paths);
        if std::mem::replace(&mut *lock(&self.digests), now.clone()) == now {
            return;
        }
        match (self.load)() {
            Ok(value) => {
                *lock(&self.value) = value;
                tracing::info!("reloaded {}", self.name);
            }
            Err(error) => {
                tracing::warn!(error = format!("{error:#}"), "cannot reload {}, so nothing changes", self.name);
            }
        }
    }
}

fn digests(paths: &[PathBuf]) -> Vec<Option<blake3::Hash>> {
    let digest = |path: &PathBuf| Some(blake3::hash(path.is_file().then(|| text::read(path))?.ok()?.as_bytes()));
    paths.iter().map(digest).collect()
}

fn read_tokens(path: &Path) -> Result<Vec<blake3::Hash>> {
    let text = text::read(path)?;
    let tokens: Vec<_> = text.lines().map(|line| line.trim().as_bytes()).filter(|line| !line.is_empty()).collect();
    let is_valid = |token: &&[u8]| token.len() >= MIN_TOKEN_BYTES && token.iter().all(u8::is_ascii_graphic);
    ensure!(
        (1..=MAX_TOKENS).contains(&tokens.len()) && tokens.iter().all(is_valid),
        "{}: expected one line of at least {MIN_TOKEN_BYTES} ASCII characters, without spaces, or two such lines",
        path.display()
    );
    Ok(tokens.into_iter().map(blake3::hash).collect())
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
