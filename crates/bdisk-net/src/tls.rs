//! The uplink's transport: TLS 1.3 to a server whose certificate the ticket pins.
//!
//! The streams buffer what is written, so flush them.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;
use std::{fmt, io};

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{Resumption, WantsClientCert};
use rustls::crypto::{self, CryptoProvider, WebPkiSupportedAlgorithms};
use rustls::pki_types::{
    CertificateDer, PrivatePkcs8KeyDer, ServerName, SubjectPublicKeyInfoDer, UnixTime,
};
use rustls::server::{NoServerSessionStorage, ParsedCertificate};
use rustls::version::TLS13;
use rustls::{
    CertificateError, ClientConfig, ConfigBuilder, DigitallySignedStruct, ServerConfig,
    SignatureScheme,
};
use socket2::{SockRef, TcpKeepalive};
use tokio::net::TcpStream;
use tokio_rustls::{TlsAcceptor, TlsConnector};

use crate::Error;

/// How long a peer may fail to answer, in a handshake or afterwards.
const PEER_TIMEOUT: Duration = Duration::from_secs(10);
/// The most that the server holds encrypted for a peer that is slow to read: one full record.
const SERVER_BUFFER_BYTES: usize = 16 << 10;

/// The server's end of an uplink.
pub type ServerStream = tokio_rustls::server::TlsStream<TcpStream>;
/// The agent's end of an uplink.
pub type ClientStream = tokio_rustls::client::TlsStream<TcpStream>;

/// A server's certificate and key. `Debug` does not show the key.
#[derive(Clone)]
pub struct Identity {
    /// A self-signed X.509 certificate in DER.
    pub certificate: Vec<u8>,
    /// Its key in PKCS #8 DER.
    pub private_key: Vec<u8>,
}

impl Identity {
    /// Makes a new Ed25519 key and its certificate.
    #[cfg(feature = "generate-identity")]
    pub fn generate() -> Result<Self, Error> {
        let generate = || {
            let key = rcgen::KeyPair::generate_for(&rcgen::PKCS_ED25519)?;
            let certificate =
                rcgen::CertificateParams::new(["bdisk".to_owned()])?.self_signed(&key)?;
            Ok(Self { certificate: certificate.der().to_vec(), private_key: key.serialize_der() })
        };
        generate().map_err(|error: rcgen::Error| {
            Error::failed(format!("cannot make the uplink's certificate: {error}"))
        })
    }

    /// The hash by which tickets pin the certificate.
    pub fn sha256(&self) -> [u8; 32] {
        sha256(&self.certificate)
    }
}

impl fmt::Debug for Identity {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Identity")
            .field("sha256", &hex::encode(self.sha256()))
            .finish_non_exhaustive()
    }
}

/// Performs the server's half of handshakes. It remembers nothing of them, and is cheap to clone.
#[derive(Clone)]
pub struct Acceptor(TlsAcceptor);

impl Acceptor {
    /// Fails if the identity is damaged, or its key is not its certificate's.
    pub fn new(identity: &Identity) -> Result<Self, Error> {
        let chain = vec![identity.certificate.clone().into()];
        let key = PrivatePkcs8KeyDer::from(identity.private_key.clone());
        let mut config = ServerConfig::builder_with_provider(provider())
            .with_protocol_versions(&[&TLS13])
            .and_then(|builder| builder.with_no_client_auth().with_single_cert(chain, key.into()))
            .map_err(|error| {
                Error::bad_input(format!("the uplink's certificate or key is damaged: {error}; restore the server's keys from a copy"))
            })?;
        config.send_tls13_tickets = 0;
        config.session_storage = Arc::new(NoServerSessionStorage {});
        Ok(Self(Arc::new(config).into()))
    }

    /// Shakes hands, giving up after 10 seconds.
    pub async fn accept(&self, stream: TcpStream) -> io::Result<ServerStream> {
        tune(&stream)?;
        let handshake = self.0.accept_with(stream, |connection| {
            connection.set_buffer_limit(Some(SERVER_BUFFER_BYTES))
        });
        in_time(handshake).await
    }
}

impl fmt::Debug for Acceptor {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Acceptor").finish_non_exhaustive()
    }
}

/// Connects to the server that holds the key of the pinned certificate, giving up after 10 seconds.
pub async fn connect(
    address: SocketAddr,
    certificate_sha256: [u8; 32],
) -> Result<ClientStream, Error> {
    let handshake = async {
        let connector = connector(certificate_sha256).map_err(io::Error::other)?;
        let stream = TcpStream::connect(address).await?;
        tune(&stream)?;
        connector.connect(address.ip().into(), stream).await
    };
    in_time(handshake).await.map_err(|error| match error.get_ref().and_then(|inner| inner.downcast_ref()) {
        Some(rustls::Error::InvalidCertificate(_)) => Error::wrong_certificate(format!(
            "the server at {address} does not have the certificate that the ticket pins, so it is another server \
             or its data directory was made anew; get a ticket from the server that you mean"
        )),
        Some(_) => Error::failed(format!(
            "what answers at {address} is no bdisk uplink: {error}; check the address in the ticket"
        )),
        None => Error::failed(format!(
            "cannot reach the server's uplink at {address}: {error}; check that `bdisk serve` is running there \
             and that no firewall is in the way"
        )),
    })
}

fn connector(certificate_sha256: [u8; 32]) -> Result<TlsConnector, rustls::Error> {
    let mut config = client_trusting(Pinned { certificate_sha256 })?.with_no_client_auth();
    config.resumption = Resumption::disabled();
    Ok(Arc::new(config).into())
}

/// Begins the configuration of a client of TLS 1.3 that accepts the servers which `trust` does.
pub fn client_trusting(
    trust: impl Trust,
) -> Result<ConfigBuilder<ClientConfig, WantsClientCert>, rustls::Error> {
    let provider = provider();
    let verifier = Verifier { trust, algorithms: provider.signature_verification_algorithms };
    let builder =
        ClientConfig::builder_with_provider(provider).with_protocol_versions(&[&TLS13])?;
    Ok(builder.dangerous().with_custom_certificate_verifier(Arc::new(verifier)))
}

/// Named outright, since a program that embeds an agent may have another default, or none.
#[expect(deprecated, reason = "ring has no post-quantum key exchange, but keeps the agent light")]
pub fn provider() -> Arc<CryptoProvider> {
    Arc::new(crypto::ring::default_provider())
}

async fn in_time<T>(handshake: impl Future<Output = io::Result<T>>) -> io::Result<T> {
    tokio::time::timeout(PEER_TIMEOUT, handshake).await.map_err(|_| io::ErrorKind::TimedOut)?
}

/// Sends small messages at once, and notices a peer that vanished without closing.
fn tune(stream: &TcpStream) -> io::Result<()> {
    stream.set_nodelay(true)?;
    let socket = SockRef::from(stream);
    // Idle time and three unanswered probes add up to the timeout.
    let keepalive = TcpKeepalive::new().with_time(PEER_TIMEOUT * 2 / 5);
    #[cfg(any(target_os = "linux", target_os = "macos", target_os = "freebsd", windows))]
    let keepalive = keepalive.with_interval(PEER_TIMEOUT / 5).with_retries(3);
    // Keepalive does not run while sent data waits to be acknowledged.
    #[cfg(target_os = "linux")]
    socket.set_tcp_user_timeout(Some(PEER_TIMEOUT))?;
    socket.set_tcp_keepalive(&keepalive)
}

fn sha256(bytes: &[u8]) -> [u8; 32] {
    let mut hash = [0; 32];
    hash.copy_from_slice(ring::digest::digest(&ring::digest::SHA256, bytes).as_ref());
    hash
}

/// Which certificates a client accepts. The handshake then proves that the server has the certificate's key.
pub trait Trust: fmt::Debug + Send + Sync + 'static {
    /// Fails unless the server may show this certificate.
    fn check(
        &self,
        certificate: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        now: UnixTime,
    ) -> Result<(), rustls::Error>;

    /// The key in a certificate that has passed.
    fn public_key(
        &self,
        certificate: &CertificateDer<'_>,
    ) -> Result<SubjectPublicKeyInfoDer<'static>, rustls::Error> {
        Ok(ParsedCertificate::try_from(certificate)?.subject_public_key_info())
    }
}

/// Trusts one certificate, whatever its names and dates: a handheld's clock may be years out.
#[derive(Debug)]
struct Pinned {
    certificate_sha256: [u8; 32],
}

impl Trust for Pinned {
    fn check(
        &self,
        certificate: &CertificateDer<'_>,
        _intermediates: &[CertificateDer<'_>],
        _now: UnixTime,
    ) -> Result<(), rustls::Error> {
        if sha256(certificate) == self.certificate_sha256 {
            Ok(())
        } else {
            Err(CertificateError::ApplicationVerificationFailure.into())
        }
    }
}

#[derive(Debug)]
struct Verifier<T> {
    trust: T,
    algorithms: WebPkiSupportedAlgorithms,
}

impl<T: Trust> ServerCertVerifier for Verifier<T> {
    fn verify_server_cert(
        &self,
        certificate: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        _name: &ServerName<'_>,
        _ocsp_response: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        self.trust.check(certificate, intermediates, now).map(|()| ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        _message: &[u8],
        _certificate: &CertificateDer<'_>,
        _signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        Err(rustls::PeerIncompatible::Tls12NotOffered.into())
    }

    /// Anyone can show the certificate. This is the proof that the peer has its key.
    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        let key = self.trust.public_key(certificate)?;
        crypto::verify_tls13_signature_with_raw_key(message, &key, signature, &self.algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}
