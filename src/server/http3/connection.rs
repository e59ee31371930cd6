//! One QUIC connection: its handshake, its requests, and an orderly close.

use std::rc::Rc;
use std::time::Duration;

use bytes::Bytes;
use quinn::ConnectionError;
use rustls::pki_types::CertificateDer;
use tokio::sync::watch;
use tokio::task::{spawn_local, yield_now};
use tokio::time::{sleep, timeout};

use super::stream;
use super::streams::Streams;
use super::transport::Transport;
use crate::proxy::Client;
use crate::server::connection::{Connections, Counted};
use crate::server::preamble::DRAIN_GRACE;
use crate::server::workers::AcceptedQuic;
use crate::telemetry::stats::Refusal;

/// `h3` panics on a head with more than 24,576 headers, each of which counts for 32 bytes at least.
const MAX_HEAD: usize = 512 * 1024;

/// quinn and `h3` each keep a few bytes for an aborted stream until its connection closes.
const MAX_ABORTED: u64 = 10_000;

/// The first GOAWAY names a stream this far ahead, so it refuses no request that is on its way.
const FAR_AHEAD: usize = 1 << 20;

/// Added to two round trips, for a client to act on what it was sent.
const REACTION_TIME: Duration = Duration::from_millis(50);

/// How long a client may leave no room for a GOAWAY.
const GOAWAY_TIMEOUT: Duration = Duration::from_secs(5);

struct Connection {
    h3: h3::server::Connection<Transport, Bytes>,
    quic: quinn::Connection,
    client: Rc<Client>,
    streams: Rc<Streams>,
}

pub fn spawn(connections: &Rc<Connections>, accepted: Box<AcceptedQuic>) {
    let counted = Counted::new(connections.clone(), accepted.slot);
    let worker = connections.worker.clone();
    spawn_local(async move {
        let limit = worker.limits().header_timeout;
        let mut port_is_closing = accepted.port_is_closing.clone();
        let peer = accepted.incoming.remote_address().ip();
        let mut client = Client::new(worker, peer, accepted.local_port, accepted.listener.clone());
        client.is_over_limit = accepted.slot.is_over_limit;
        let opened = tokio::select! {
            opened = timeout(limit, Connection::open(*accepted, client)) => opened.ok().flatten(),
            () = async {
                closing(&mut port_is_closing).await;
                sleep(DRAIN_GRACE).await;
            } => None,
        };
        if let Some(connection) = opened {
            connection.run(&mut port_is_closing).await;
        }
        // quinn's task sends the close, and must do so before this worker counts as idle.
        yield_now().await;
        drop(counted);
    });
}

impl Connection {
    async fn open(accepted: AcceptedQuic, mut client: Client) -> Option<Self> {
        // This starts the connection's own task, on this worker.
        let handshake = async { accepted.incoming.accept_with(accepted.config)?.await };
        let quic = match handshake.await {
            Ok(quic) => quic,
            Err(ConnectionError::TimedOut) => return None,
            Err(error) => {
                (client.worker).refused(Refusal::TlsHandshake, client.peer, error);
                return None;
            }
        };
        drop(accepted.unproven);
        let chain =
            (quic.peer_identity()).and_then(|any| any.downcast::<Vec<CertificateDer>>().ok());
        if let Some(certificate) = chain.as_ref().and_then(|chain| chain.first()) {
            client.set_certificate(certificate);
        }
        let max_head = client.worker.limits().max_header_size.min(MAX_HEAD);
        let mut builder = h3::server::builder();
        builder.max_field_section_size(max_head as u64);
        // Its extra stream would hold up the client's control frames while there is no room for it.
        builder.send_grease(false);
        let h3 = builder.build(Transport::new(&quic, max_head)).await.ok()?;
        client.worker.counters().http3.open.increment();
        Some(Self {
            h3,
            quic,
            client: Rc::new(client),
            streams: Rc::default(),
        })
    }

    /// Ends early, with `None`, if the client closes or breaks the protocol.
    async fn run(mut self, port_is_closing: &mut watch::Receiver<bool>) -> Option<()> {
        let (client, streams) = (self.client.clone(), self.streams.clone());
        self.serve_until(async {
            tokio::select! {
                () = closing(port_is_closing) => {}
                () = spent(&client, &streams) => {}
            }
        })
        .await?;

        // RFC 9114, 5.2. Before the first request, `h3` can only send the final GOAWAY.
        let round_trips = (2 * self.quic.rtt() + REACTION_TIME).min(GOAWAY_TIMEOUT);
        if streams.is_idle() && streams.ended.get() == 0 {
            self.serve_until(sleep(DRAIN_GRACE)).await?;
        } else {
            self.go_away(FAR_AHEAD).await?;
            self.serve_until(sleep(round_trips)).await?;
        }
        self.h3.inner.conn.rejects_requests = true;
        self.go_away(1).await?;
        self.serve_until(async {
            while !streams.is_idle() {
                streams.changed.notified().await;
            }
            sleep(round_trips).await;
        })
        .await
    }

    async fn serve_until(&mut self, end: impl Future<Output = ()>) -> Option<()> {
        tokio::pin!(end);
        loop {
            let resolver = tokio::select! {
                biased;
                () = &mut end => return Some(()),
                accepted = self.h3.accept() => accepted.ok()??,
            };
            let (sender, open) = (self.h3.inner.conn.newest.take()?, self.streams.open());
            spawn_local(stream::serve(self.client.clone(), resolver, sender, open));
        }
    }

    /// Refuses the streams from `ahead` past the latest one on.
    async fn go_away(&mut self, ahead: usize) -> Option<()> {
        timeout(GOAWAY_TIMEOUT, self.h3.shutdown(ahead))
            .await
            .ok()?
            .ok()
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        self.client.worker.counters().http3.open.decrement();
    }
}

async fn closing(port_is_closing: &mut watch::Receiver<bool>) {
    let _ = port_is_closing.wait_for(|&is_closing| is_closing).await;
}

/// Ends once the connection should take no further request.
async fn spent(client: &Client, streams: &Streams) {
    loop {
        let has_served = streams.ended.get() > 0;
        if (client.is_over_limit && has_served) || streams.aborted.get() >= MAX_ABORTED {
            return;
        }
        let limits = client.worker.limits();
        let limit = match has_served {
            true => limits.idle_timeout,
            false => limits.idle_timeout.min(limits.header_timeout),
        };
        if timeout(limit, streams.changed.notified()).await.is_err() && streams.is_idle() {
            return;
        }
    }
}
