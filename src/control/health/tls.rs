//! The end of a TLS 1.3 handshake, which the client does not wait for.
//!
//! The server judges our certificate after we count the handshake as done. Its refusal is the
//! first thing that we would read.

use std::future::poll_fn;
use std::io;
use std::pin::Pin;
use std::task::Poll;
use std::time::Duration;

use rustls::ProtocolVersion;
use tokio::io::{AsyncRead, ReadBuf};

use crate::upstream::Stream;

/// Nearly every server that accepts sends a session ticket at once. For the rest, this much
/// silence is acceptance.
const MAX_WAIT: Duration = Duration::from_millis(500);

/// Fails if the server turns the handshake down within `timeout`.
pub async fn confirm_handshake(stream: Stream, timeout: Duration) -> io::Result<()> {
    let Stream::Tls(mut stream) = stream else {
        return Ok(());
    };
    if stream.get_ref().1.protocol_version() != Some(ProtocolVersion::TLSv1_3) {
        return Ok(());
    }
    let outcome = poll_fn(|cx| {
        let read = Pin::new(&mut stream).poll_read(cx, &mut ReadBuf::new(&mut [0]));
        if stream.get_ref().1.tls13_tickets_received() > 0 {
            return Poll::Ready(Ok(()));
        }
        read
    });
    (tokio::time::timeout(timeout.min(MAX_WAIT), outcome).await).unwrap_or(Ok(()))
}
