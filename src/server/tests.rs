use std::path::Path;

use rustls::server::{ClientHello, ResolvesServerCert};
use rustls::sign::CertifiedKey;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use super::*;
use crate::config;

/// Code that runs inside a connection's task, and that a test can supply.
#[derive(Debug)]
struct Panics;

impl ResolvesServerCert for Panics {
    fn resolve(&self, _: ClientHello<'_>) -> Option<Arc<CertifiedKey>> {
        panic!("on purpose");
    }
}

/// One listener that redirects, and so needs no upstream, and one whose handshakes panic.
fn config(folder: &Path) -> config::Config {
    let identity = rcgen::generate_simple_self_signed(["a.test".into()]).unwrap();
    let pem = identity.cert.pem() + &identity.signing_key.serialize_pem();
    std::fs::write(folder.join("a.pem"), pem).unwrap();
    let text = "
        pools.api = { key = 'ip', upstreams = ['127.0.0.1:1'] }
        listeners = [
            { address = '127.0.0.1:0', redirect_to_https = true },
            { address = '127.0.0.1:0', certificates = [{ cert = 'a.pem', key = 'a.pem' }] },
        ]";
    let mut config = config::parse(text, &folder.join("ringway.toml"), &|_| None).unwrap();
    let tls = config.listeners[1].tls.as_mut().unwrap();
    Arc::make_mut(&mut tls.config).cert_resolver = Arc::new(Panics);
    config
}

async fn assert_answers(client: &mut TcpStream) {
    let request = b"GET / HTTP/1.1\r\nHost: a\r\n\r\n";
    client.write_all(request).await.unwrap();
    let mut head = Vec::new();
    while !head.ends_with(b"\r\n\r\n") {
        head.push(client.read_u8().await.unwrap());
    }
    assert!(head.starts_with(b"HTTP/1.1 308"));
}

async fn cause_a_panic(address: SocketAddr) {
    let provider = Arc::new(rustls::crypto::aws_lc_rs::default_provider());
    let config = rustls::ClientConfig::builder_with_provider(provider)
        .with_safe_default_protocol_versions()
        .unwrap()
        .with_root_certificates(rustls::RootCertStore::empty())
        .with_no_client_auth();
    let stream = TcpStream::connect(address).await.unwrap();
    let handshake = tokio_rustls::TlsConnector::from(Arc::new(config))
        .connect("a.test".try_into().unwrap(), stream);
    // A handshake that merely failed would end in an alert.
    let error = handshake.await.unwrap_err();
    assert_eq!(error.kind(), io::ErrorKind::UnexpectedEof);
}

/// The test plays the control task.
#[tokio::test]
async fn a_panic_ends_one_connection_and_nothing_else() {
    let folder = tempfile::tempdir().unwrap();
    let config = Arc::new(config(folder.path()));
    let snapshot = Snapshot::new(1, config.clone(), Vec::new(), None);
    let stats = Arc::new(ServerStats::new(1));
    let snapshots = Arc::new(ArcSwap::from_pointee(snapshot));
    let mut server = Server::start(1, snapshots, stats.clone(), AccessLog::start()).unwrap();
    let bound = server
        .bind(&config.listeners, &super::Inherited::default())
        .unwrap();
    let addresses = bound.addresses();
    server.serve(bound);

    let story = async {
        let mut neighbour = TcpStream::connect(addresses[0]).await.unwrap();
        for _ in 0..3 {
            cause_a_panic(addresses[1]).await;
            assert_answers(&mut neighbour).await;
            assert_eq!(
                (stats.of(0).open.get(), server.workers.connections.total()),
                (1, 1)
            );
        }

        // The worker still takes commands: a new port, and then a drain that needs no timeout.
        let mut listeners = config.listeners.clone();
        listeners.push(listeners[0].clone());
        let bound = server
            .bind(&listeners, &super::Inherited::default())
            .unwrap();
        let added = bound.added()[0];
        server.serve(bound);
        assert_answers(&mut TcpStream::connect(added).await.unwrap()).await;
        server.shutdown(Duration::from_secs(3600)).await;
    };
    let ended = tokio::time::timeout(Duration::from_secs(60), story).await;
    ended.expect("the worker hangs");
}
