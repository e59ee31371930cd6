//! QUIC's settings for a listener.

use std::sync::Arc;
use std::time::Duration;

use quinn::crypto::rustls::QuicServerConfig;
use quinn::{ServerConfig, TransportConfig, VarInt};

use crate::config::Listener;

const MAX_STREAMS: u32 = 128;
const STREAM_WINDOW: u32 = 256 * 1024;

/// The protocol needs three, and browsers open another to see that it is ignored.
const MAX_ONE_WAY_STREAMS: u32 = 8;

/// What a connection holds of its responses until the client acknowledges them.
const SEND_BUFFER: u64 = 2 << 20;

/// A client that has gone without a word is found by its silence, and pings keep one that is only
/// waiting from looking so. `idle_timeout` is another matter, and counts requests.
const MAX_SILENCE: VarInt = VarInt::from_u32(30_000);
const PING_INTERVAL: Duration = Duration::from_secs(10);

/// Connections that no worker has taken yet, and the bytes of further packets that each may hold.
const MAX_WAITING: usize = 1024;
const MAX_WAITING_BYTES: u64 = 16 * 1024;

/// Follows a listener's certificates through reloads.
pub struct Settings {
    tls: Arc<rustls::ServerConfig>,
    quic: Arc<ServerConfig>,
}

impl Settings {
    /// `None` if the listener has no TLS.
    pub fn new(listener: &Listener) -> Option<Self> {
        let tls = listener.tls.as_ref()?.config.clone();
        let mut transport = TransportConfig::default();
        transport
            .max_concurrent_bidi_streams(MAX_STREAMS.into())
            .max_concurrent_uni_streams(MAX_ONE_WAY_STREAMS.into())
            .stream_receive_window(STREAM_WINDOW.into())
            .send_window(SEND_BUFFER)
            .datagram_receive_buffer_size(None)
            .max_idle_timeout(Some(MAX_SILENCE.into()))
            .keep_alive_interval(Some(PING_INTERVAL));
        let mut quic = ServerConfig::with_crypto(crypto(&tls)?);
        quic.transport_config(Arc::new(transport))
            .max_incoming(MAX_WAITING)
            .incoming_buffer_size(MAX_WAITING_BYTES);
        let quic = Arc::new(quic);
        Some(Self { tls, quic })
    }

    /// For a new connection, unless a reload has just turned HTTP/3 off.
    pub fn for_listener(&mut self, listener: &Listener) -> Option<Arc<ServerConfig>> {
        let tls = &listener.tls.as_ref().filter(|_| listener.http3)?.config;
        if !Arc::ptr_eq(tls, &self.tls) {
            Arc::make_mut(&mut self.quic).crypto = crypto(tls)?;
            self.tls = tls.clone();
        }
        Some(self.quic.clone())
    }

    pub fn latest(&self) -> ServerConfig {
        (*self.quic).clone()
    }
}

/// The copy shares its certificate resolver, and so sees renewals.
fn crypto(tls: &rustls::ServerConfig) -> Option<Arc<QuicServerConfig>> {
    let mut tls = tls.clone();
    tls.alpn_protocols = vec![b"h3".into()];
    // Early data can be replayed by whoever records it.
    tls.max_early_data_size = 0;
    QuicServerConfig::try_from(tls).ok().map(Arc::new)
}
