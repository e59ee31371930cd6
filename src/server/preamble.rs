//! What may come before HTTP on a connection: a PROXY header, then a TLS handshake.

use std::future::poll_fn;
use std::net::IpAddr;
use std::time::Duration;

use bytes::Buf;
use tokio_rustls::TlsAcceptor;

use super::proxy_protocol;
use super::socket::Socket;
use crate::config::Listener;
use crate::proxy::Worker;
use crate::routing::client;
use crate::telemetry::stats::Refusal;
use crate::upstream::{Deadline, explain_tls};

/// How long a new connection has for its first bytes once shutdown has begun.
pub const DRAIN_GRACE: Duration = Duration::from_millis(500);

/// The socket to speak HTTP on and the client's address, unless the client leaves, is refused or
/// takes longer than `header_timeout`.
pub async fn read(
    worker: &Worker,
    socket: Socket,
    peer: IpAddr,
    listener: &Listener,
) -> Option<(Socket, IpAddr)> {
    let (mut deadline, mut grace) = (Deadline::default(), Deadline::default());
    let timeout = worker.local().snapshot.config.limits.header_timeout;
    let expiry = poll_fn(|cx| match worker.is_draining.get() {
        true => grace.poll(cx, DRAIN_GRACE),
        false => deadline.poll(cx, timeout),
    });
    tokio::select! {
        biased;
        opened = open(worker, socket, peer, listener) => opened,
        () = expiry => None,
    }
}

async fn open(
    worker: &Worker,
    mut socket: Socket,
    mut peer: IpAddr,
    listener: &Listener,
) -> Option<(Socket, IpAddr)> {
    if listener.proxy_protocol {
        peer = proxy_header(worker, &mut socket, peer).await?;
    }
    let Some(tls) = &listener.tls else {
        return Some((socket, peer));
    };
    // A load balancer's bare connect is no failed handshake, and until now no buffer is needed.
    if socket.ahead.is_empty() && !poll_fn(|cx| socket.poll_ahead(cx)).await {
        return None;
    }
    match TlsAcceptor::from(tls.config.clone()).accept(socket).await {
        Ok(stream) => Some((Socket::tls(stream), peer)),
        Err(error) => {
            worker.refused(Refusal::TlsHandshake, peer, explain_tls(&error));
            None
        }
    }
}

async fn proxy_header(worker: &Worker, socket: &mut Socket, peer: IpAddr) -> Option<IpAddr> {
    let mut has_unparsed = !socket.ahead.is_empty();
    while std::mem::take(&mut has_unparsed) || poll_fn(|cx| socket.poll_ahead(cx)).await {
        if !client::is_trusted(peer, &worker.local().snapshot.config.trusted_proxies) {
            worker.refused(
                Refusal::ProxyProtocol,
                peer,
                "the peer is not in trusted_proxies",
            );
            break;
        }
        match proxy_protocol::parse(&socket.ahead) {
            Ok((header, length)) => {
                let client = header
                    .proxied_address()
                    .map_or(peer, |address| address.source.ip());
                socket.ahead.advance(length);
                return Some(client.to_canonical());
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
