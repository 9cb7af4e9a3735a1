//! TLS settings that prove one Ed25519 key, and learn the other end's.

use std::fmt;
use std::sync::Arc;

use hamava_protocol::{PublicKey, SecretKey, Version};
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{AlwaysResolvesClientRawPublicKeys, Resumption};
use rustls::crypto::ring::{self, cipher_suite};
use rustls::crypto::{CryptoProvider, WebPkiSupportedAlgorithms, verify_tls13_signature_with_raw_key};
use rustls::pki_types::{CertificateDer, PrivatePkcs8KeyDer, ServerName, SubjectPublicKeyInfoDer, UnixTime};
use rustls::server::AlwaysResolvesServerRawPublicKeys;
use rustls::server::danger::{ClientCertVerified, ClientCertVerifier};
use rustls::sign::CertifiedKey;
use rustls::version::TLS13;
use rustls::{CertificateError, ClientConfig, DigitallySignedStruct, DistinguishedName, ServerConfig, SignatureScheme};
use tokio_rustls::{TlsAcceptor, TlsConnector};

/// The DER that precedes the 32 bytes of an Ed25519 private key (RFC 8410, section 7).
const PRIVATE_PREFIX: &[u8] = b"\x30\x2e\x02\x01\x00\x30\x05\x06\x03\x2b\x65\x70\x04\x22\x04\x20";
/// The DER that precedes the 32 bytes of an Ed25519 public key (RFC 8410, section 4).
const PUBLIC_PREFIX: &[u8] = b"\x30\x2a\x30\x05\x06\x03\x2b\x65\x70\x03\x21\x00";

/// With a version's number, the name by which TLS negotiates it.
const ALPN_PREFIX: &str = "hamava/";

/// The version that a handshake agreed on, given the name that it negotiated.
pub(crate) fn agreed_version(negotiated: Option<&[u8]>) -> Version {
    let number = negotiated.and_then(|name| str::from_utf8(name).ok()?.strip_prefix(ALPN_PREFIX)?.parse().ok());
    number.map_or(Version::V1, Version)
}

/// One key's means to dial and to accept. Cheap to clone.
#[derive(Clone)]
pub struct Identity {
    key: PublicKey,
    pub(crate) connector: TlsConnector,
    pub(crate) acceptor: TlsAcceptor,
}

impl Identity {
    pub fn new(key: &SecretKey) -> Self {
        Self::claiming(key.public(), key).expect("ring supports TLS 1.3, and every seed is an Ed25519 key")
    }

    /// The public key that this identity proves.
    pub fn key(&self) -> PublicKey {
        self.key
    }

    /// Presents `key` and signs with `signer`. Only a test lets the two differ.
    pub(crate) fn claiming(key: PublicKey, signer: &SecretKey) -> Result<Self, rustls::Error> {
        Self::speaking(key, signer, Version::LATEST)
    }

    /// Offers the versions up to `latest`.
    pub(crate) fn speaking(key: PublicKey, signer: &SecretKey, latest: Version) -> Result<Self, rustls::Error> {
        #[allow(deprecated, reason = "ring lacks post-quantum key exchange, but builds with a C compiler alone")]
        let provider = Arc::new(CryptoProvider {
            // AES-128 is the cheapest of these on a processor with AES instructions.
            cipher_suites: vec![
                cipher_suite::TLS13_AES_128_GCM_SHA256,
                cipher_suite::TLS13_AES_256_GCM_SHA384,
                cipher_suite::TLS13_CHACHA20_POLY1305_SHA256,
            ],
            ..ring::default_provider()
        });
        let private = PrivatePkcs8KeyDer::from([PRIVATE_PREFIX, &signer.seed()].concat());
        let public = CertificateDer::from([PUBLIC_PREFIX, &key.0].concat());
        let ours = Arc::new(CertifiedKey::new(vec![public], ring::sign::any_eddsa_type(&private)?));
        let verifier = Arc::new(AnyHeldKey(provider.signature_verification_algorithms));

        let mut client = ClientConfig::builder_with_provider(provider.clone())
            .with_protocol_versions(&[&TLS13])?
            .dangerous()
            .with_custom_certificate_verifier(verifier.clone())
            .with_client_cert_resolver(Arc::new(AlwaysResolvesClientRawPublicKeys::new(ours.clone())));
        // Links last long, so each one may as well prove both keys afresh.
        client.resumption = Resumption::disabled();
        client.enable_sni = false;

        let mut server = ServerConfig::builder_with_provider(provider)
            .with_protocol_versions(&[&TLS13])?
            .with_client_cert_verifier(verifier)
            .with_cert_resolver(Arc::new(AlwaysResolvesServerRawPublicKeys::new(ours)));
        server.send_tls13_tickets = 0;

        // The server picks the first of its own that the client offers. Version 1 offers none, and picks none.
        let versions = (Version::V1.0..=latest.0).rev().filter(|_| latest > Version::V1);
        client.alpn_protocols = versions.map(|version| format!("{ALPN_PREFIX}{version}").into()).collect();
        server.alpn_protocols.clone_from(&client.alpn_protocols);

        Ok(Self { key, connector: Arc::new(client).into(), acceptor: Arc::new(server).into() })
    }
}

impl fmt::Debug for Identity {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Identity({:?})", self.key)
    }
}

/// The key that the other end presented in place of a certificate.
pub(crate) fn presented_key(presented: &CertificateDer<'_>) -> Result<PublicKey, rustls::Error> {
    let key = presented.strip_prefix(PUBLIC_PREFIX).and_then(|key| key.try_into().ok());
    key.map(PublicKey).ok_or(CertificateError::BadEncoding.into())
}

/// Accepts any Ed25519 key, provided that it signed this handshake.
#[derive(Debug)]
struct AnyHeldKey(WebPkiSupportedAlgorithms);

/// The methods that rustls asks of both verifiers.
macro_rules! proof_of_possession {
    () => {
        fn verify_tls12_signature(
            &self,
            _message: &[u8],
            _presented: &CertificateDer<'_>,
            _signature: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid, rustls::Error> {
            Err(rustls::PeerIncompatible::Tls12NotOffered.into())
        }

        fn verify_tls13_signature(
            &self,
            message: &[u8],
            presented: &CertificateDer<'_>,
            signature: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid, rustls::Error> {
            verify_tls13_signature_with_raw_key(
                message,
                &SubjectPublicKeyInfoDer::from(&**presented),
                signature,
                &self.0,
            )
        }

        fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
            vec![SignatureScheme::ED25519]
        }

        fn requires_raw_public_keys(&self) -> bool {
            true
        }
    };
}

impl ServerCertVerifier for AnyHeldKey {
    fn verify_server_cert(
        &self,
        presented: &CertificateDer<'_>,
        _intermediates: &[CertificateDer<'_>],
        _name: &ServerName<'_>,
        _ocsp: &[u8],
        _now: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        presented_key(presented).map(|_| ServerCertVerified::assertion())
    }

    proof_of_possession!();
}

impl ClientCertVerifier for AnyHeldKey {
    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        &[]
    }

    fn verify_client_cert(
        &self,
        presented: &CertificateDer<'_>,
        _intermediates: &[CertificateDer<'_>],
        _now: UnixTime,
    ) -> Result<ClientCertVerified, rustls::Error> {
        presented_key(presented).map(|_| ClientCertVerified::assertion())
    }

    proof_of_possession!();
}
