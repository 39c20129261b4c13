//! The uplink's handshake, on loopback.

use std::net::SocketAddr;
use std::sync::Arc;

use bdisk_net::frame;
use bdisk_net::tls::{Acceptor, Identity, connect};
use rustls::pki_types::PrivatePkcs8KeyDer;
use rustls::sign::{CertifiedKey, SingleCertAndKey};
use tokio::io::AsyncWriteExt;
use tokio::net::{TcpListener, TcpSocket, TcpStream};

/// Hands one connection to `serve`.
async fn listen<F: Future<Output: Send> + Send>(
    serve: impl FnOnce(TcpStream) -> F + Send + 'static,
) -> SocketAddr {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = listener.local_addr().unwrap();
    tokio::spawn(async move {
        serve(listener.accept().await.unwrap().0).await;
    });
    address
}

/// A server that echoes one frame, and then leaves without a goodbye.
async fn echo(identity: &Identity) -> SocketAddr {
    let acceptor = Acceptor::new(identity).unwrap();
    listen(async move |stream| {
        let mut stream = acceptor.accept(stream).await?;
        let mut reply = Vec::new();
        frame::append(&mut reply, &frame::read(&mut stream, 1 << 20).await?.unwrap());
        stream.write_all(&reply).await?;
        stream.flush().await
    })
    .await
}

#[tokio::test]
async fn frames_cross_a_pinned_connection() {
    let identity = Identity::generate().unwrap();
    let mut stream = connect(echo(&identity).await, identity.sha256()).await.unwrap();
    let (body, mut request) = (vec![7; 300_000], Vec::new());
    frame::append(&mut request, &body);
    stream.write_all(&request).await.unwrap();
    stream.flush().await.unwrap();
    assert_eq!(frame::read(&mut stream, 1 << 20).await.unwrap(), Some(body.into()));
    assert_eq!(frame::read(&mut stream, 1 << 20).await.unwrap(), None);

    let (tcp, tls) = stream.get_ref();
    assert_eq!(tls.protocol_version(), Some(rustls::ProtocolVersion::TLSv1_3));
    assert_eq!(tls.tls13_tickets_received(), 0);
    let socket = socket2::SockRef::from(tcp);
    assert!(socket.tcp_nodelay().unwrap() && socket.keepalive().unwrap());
    #[cfg(target_os = "linux")]
    assert_eq!(socket.tcp_user_timeout().unwrap(), Some(std::time::Duration::from_secs(10)));
}

#[tokio::test]
async fn another_certificate_is_refused() {
    let address = echo(&Identity::generate().unwrap()).await;
    let error = connect(address, Identity::generate().unwrap().sha256()).await.unwrap_err();
    assert!(
        error.is_wrong_certificate() && error.to_string().contains(&address.to_string()),
        "{error}"
    );
}

#[tokio::test]
async fn the_right_certificate_without_its_key_is_refused() {
    let (real, other) = (Identity::generate().unwrap(), Identity::generate().unwrap());
    let key =
        rustls::crypto::ring::sign::any_eddsa_type(&PrivatePkcs8KeyDer::from(other.private_key))
            .unwrap();
    let mismatched =
        SingleCertAndKey::from(CertifiedKey::new(vec![real.certificate.clone().into()], key));
    #[expect(deprecated, reason = "the provider under test")]
    let provider = rustls::crypto::ring::default_provider();
    let config = rustls::ServerConfig::builder_with_provider(provider.into())
        .with_safe_default_protocol_versions()
        .unwrap()
        .with_no_client_auth()
        .with_cert_resolver(Arc::new(mismatched));
    let address =
        listen(|stream| tokio_rustls::TlsAcceptor::from(Arc::new(config)).accept(stream)).await;
    assert!(connect(address, real.sha256()).await.unwrap_err().is_wrong_certificate());
}

#[tokio::test]
async fn other_failures_are_told_apart() {
    let closed = TcpSocket::new_v4().unwrap();
    closed.bind(([127, 0, 0, 1], 0).into()).unwrap();
    let web = listen(async |mut stream| {
        stream.write_all(b"HTTP/1.1 400 Bad Request\r\n\r\n").await?;
        tokio::io::copy(&mut stream, &mut tokio::io::sink()).await
    });
    for (address, expected) in
        [(closed.local_addr().unwrap(), "bdisk serve"), (web.await, "no bdisk uplink")]
    {
        let error = connect(address, [0; 32]).await.unwrap_err();
        assert!(!error.is_wrong_certificate() && error.to_string().contains(expected), "{error}");
    }
}

#[test]
fn a_damaged_identity_is_refused() {
    let identity = Identity::generate().unwrap();
    for private_key in [vec![1, 2, 3], Identity::generate().unwrap().private_key] {
        assert!(
            Acceptor::new(&Identity { private_key, ..identity.clone() })
                .unwrap_err()
                .is_bad_input()
        );
    }
}

#[test]
fn an_identity_prints_only_its_hash() {
    let identity = Identity::generate().unwrap();
    assert_eq!(
        format!("{identity:?}"),
        format!("Identity {{ sha256: {:?}, .. }}", hex::encode(identity.sha256()))
    );
}
