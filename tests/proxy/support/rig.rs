//! A proxy before one scripted upstream, so that a test plays both ends.

use super::{Conn, Message, RawUpstream, Ringway, pool};

pub const CHUNKED_POST: &str = "POST / HTTP/1.1\r\nHost: a\r\nTransfer-Encoding: chunked\r\n\r\n";
pub const CHUNKED_REPLY: &str = "HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n";

pub struct Rig {
    pub proxy: Ringway,
    pub upstream: RawUpstream,
}

impl Rig {
    /// `settings` go into the pool's table.
    pub async fn start(settings: &str) -> Self {
        Self::with("", settings).await
    }

    /// `preamble` goes before the pool's table.
    pub async fn with(preamble: &str, settings: &str) -> Self {
        let upstream = RawUpstream::start();
        let proxy = Ringway::start(&format!("{preamble}{}", pool([&upstream], settings))).await;
        Self { proxy, upstream }
    }

    /// Sends `request` on a new connection. Returns it, and the new upstream connection it caused.
    pub async fn open(&mut self, request: impl AsRef<[u8]>) -> (Conn, Conn) {
        let mut client = self.proxy.connect().await;
        client.send(request).await;
        (client, self.upstream.accept().await)
    }

    /// Like [`Rig::open`], with a GET that the upstream has already read.
    pub async fn get(&mut self) -> (Conn, Conn) {
        let (client, mut server) = self.open("GET / HTTP/1.1\r\nHost: a\r\n\r\n").await;
        server.request().await;
        (client, server)
    }

    /// What a client receives when the upstream answers its GET with `reply`.
    pub async fn relay(&mut self, reply: impl AsRef<[u8]>) -> Message {
        let (mut client, mut server) = self.get().await;
        server.send(reply).await;
        client.response().await
    }
}
