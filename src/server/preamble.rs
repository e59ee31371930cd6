//! What may come before HTTP on a connection: a PROXY header, then a TLS handshake.

use std::future::poll_fn;
use std::time::Duration;

use bytes::Buf;

use super::proxy_protocol;
use super::socket::Socket;
use crate::certificates;
use crate::proxy::Client;
use crate::routing::client::is_trusted;
use crate::telemetry::stats::Refusal;
use crate::upstream::{Deadline, explain_tls};

/// How long a new connection has for its first bytes once shutdown has begun.
pub const DRAIN_GRACE: Duration = Duration::from_millis(500);

/// The socket to speak HTTP on, unless the client leaves, is refused or takes longer than
/// `header_timeout`. It adds what it learns to `client`.
pub async fn read(socket: Socket, client: &mut Client) -> Option<Socket> {
    let worker = client.worker.clone();
    let (mut deadline, mut grace) = (Deadline::default(), Deadline::default());
    let timeout = worker.limits().header_timeout;
    let expiry = poll_fn(|cx| match worker.is_draining.get() {
        true => grace.poll(cx, DRAIN_GRACE),
        false => deadline.poll(cx, timeout),
    });
    tokio::select! {
        biased;
        opened = open(socket, client) => opened,
        () = expiry => None,
    }
}

async fn open(mut socket: Socket, client: &mut Client) -> Option<Socket> {
    if client.listener.proxy_protocol {
        proxy_header(&mut socket, client).await?;
    }
    let Some(tls) = &client.listener.tls else {
        return Some(socket);
    };
    // A load balancer's bare connect is no failed handshake, and until now no buffer is needed.
    if socket.ahead.is_empty() && !poll_fn(|cx| socket.poll_ahead(cx)).await {
        return None;
    }
    match certificates::accept(tls, socket).await {
        Ok(None) => None,
        Ok(Some(stream)) => {
            if let Some([certificate, ..]) = stream.get_ref().1.peer_certificates() {
                client.set_certificate(certificate);
            }
            Some(Socket::tls(stream))
        }
        Err(error) => {
            (client.worker).refused(Refusal::TlsHandshake, client.peer, explain_tls(&error));
            None
        }
    }
}

async fn proxy_header(socket: &mut Socket, client: &mut Client) -> Option<()> {
    let (worker, peer) = (&client.worker, client.peer);
    let mut has_unparsed = !socket.ahead.is_empty();
    while std::mem::take(&mut has_unparsed) || poll_fn(|cx| socket.poll_ahead(cx)).await {
        if !is_trusted(peer, &worker.local().snapshot.config.trusted_proxies) {
            worker.refused(
                Refusal::ProxyProtocol,
                peer,
                "the sender is not in trusted_proxies",
            );
            break;
        }
        match proxy_protocol::parse(&socket.ahead) {
            Ok((header, length)) => {
                if let Some(address) = header.proxied_address() {
                    client.peer = address.source.ip().to_canonical();
                    client.local_port = address.destination.port();
                }
                socket.ahead.advance(length);
                return Some(());
            }
            Err(proxy_header::Error::BufferTooShort) => {}
            Err(error) => {
                worker.refused(Refusal::ProxyProtocol, peer, error);
                break;
            }
        }
    }
    None
}
