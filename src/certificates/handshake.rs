//! A listener's TLS handshake, which may be a CA's TLS-ALPN-01 challenge (RFC 8737).

use std::io;

use rustls::server::Acceptor;
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt};
use tokio_rustls::server::TlsStream;
use tokio_rustls::{LazyConfigAcceptor, TlsAcceptor};

use crate::config::ServerTls;

/// The stream to speak HTTP on. `None` after a challenge, which has been answered and closed.
pub async fn accept<S>(tls: &ServerTls, socket: S) -> io::Result<Option<TlsStream<S>>>
where
    S: AsyncRead + AsyncWrite + Unpin,
{
    if !tls.has_challenge() {
        let acceptor = TlsAcceptor::from(tls.config.clone());
        return acceptor.accept(socket).await.map(Some);
    }
    let start = LazyConfigAcceptor::new(Acceptor::default(), socket).await?;
    let Some(challenge) = tls.challenge_for(&start.client_hello()) else {
        return start.into_stream(tls.config.clone()).await.map(Some);
    };
    // This asked for no client certificate, so it must never carry a request.
    let _ = start.into_stream(challenge).await?.shutdown().await;
    Ok(None)
}
