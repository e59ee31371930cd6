//! A proxy that serves HTTP/3, and a client for it.

use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;

use bytes::{Buf, Bytes};
use h3::error::{Code, StreamError};
use http::HeaderMap;
use quinn::crypto::rustls::QuicClientConfig;
use quinn::{ConnectionError, Endpoint};

use crate::support::{Authority, Conn, Message, Ringway, Setup, TlsClient, within};

pub const LISTENER: &str = "[[listeners]]\naddress = '127.0.0.1:0'\nhttp3 = true\n\
                            certificates = [{ cert = 'a.pem', key = 'a.pem' }]\n";

pub type Stream = h3::client::RequestStream<h3_quinn::BidiStream<Bytes>, Bytes>;

/// A proxy, and the authority of its certificate for `a.test`.
pub struct Edge {
    pub proxy: Ringway,
    pub authority: Authority,
}

pub struct H3Client {
    pub endpoint: Endpoint,
    pub quic: quinn::Connection,
    pub sender: h3::client::SendRequest<h3_quinn::OpenStreams, Bytes>,
}

impl Edge {
    /// `preamble` goes before the listener's table, and `rest` after it.
    pub async fn with(preamble: &str, rest: &str) -> Self {
        let authority = Authority::generate();
        let setup = Setup::new(&format!("{preamble}\n{LISTENER}{rest}"))
            .file("a.pem", certificate(&authority))
            .file("ca.pem", authority.pem());
        let proxy = setup.start().await;
        Self { proxy, authority }
    }

    pub async fn start(rest: &str) -> Self {
        Self::with("", rest).await
    }

    pub fn tls(&self) -> TlsClient {
        TlsClient::new(&self.authority, &["h3"], None)
    }

    pub async fn connect(&self) -> H3Client {
        let connected = H3Client::connect(self.proxy.listeners[0], self.tls()).await;
        connected.expect("a handshake")
    }

    pub async fn connect_tcp(&self) -> Conn {
        let tls = TlsClient::new(&self.authority, &[], None);
        tls.secure(self.proxy.connect().await, "a.test").await
    }

    /// A metric that has no labels.
    pub async fn metric(&self, name: &str) -> u64 {
        let text = self.proxy.admin_get("/metrics").await.text();
        let value = |line: &str| line.strip_prefix(name)?.strip_prefix(' ')?.parse().ok();
        text.lines().find_map(value).expect("such a metric")
    }
}

/// A new certificate for `a.test`, with its key.
pub fn certificate(authority: &Authority) -> String {
    let identity = authority.issue(&["a.test"]);
    identity.cert.pem() + &identity.key.serialize_pem()
}

pub fn endpoint(tls: TlsClient) -> Endpoint {
    let crypto = QuicClientConfig::try_from(tls.0).expect("TLS 1.3");
    let mut endpoint = Endpoint::client((Ipv4Addr::LOCALHOST, 0).into()).expect("a socket");
    endpoint.set_default_client_config(quinn::ClientConfig::new(Arc::new(crypto)));
    endpoint
}

impl H3Client {
    pub async fn connect(address: SocketAddr, tls: TlsClient) -> Result<Self, ConnectionError> {
        Self::from(endpoint(tls), address).await
    }

    pub async fn from(endpoint: Endpoint, address: SocketAddr) -> Result<Self, ConnectionError> {
        let connecting = endpoint.connect(address, "a.test").expect("a valid name");
        let quic = within("a handshake", connecting).await?;
        let Ok((mut driver, sender)) =
            h3::client::new(h3_quinn::Connection::new(quic.clone())).await
        else {
            return Err(quic.closed().await);
        };
        tokio::spawn(async move { driver.wait_idle().await });
        Ok(Self {
            endpoint,
            quic,
            sender,
        })
    }

    pub async fn get(&self, target: &str, headers: &[(&str, &str)]) -> Message {
        self.call("GET", target, headers, b"").await
    }

    pub async fn call(
        &self,
        method: &str,
        target: &str,
        headers: &[(&str, &str)],
        body: &[u8],
    ) -> Message {
        let mut stream = self.open(method, target, headers).await;
        send(&mut stream, body).await;
        stream.finish().await.expect("an open stream");
        response(&mut stream).await.expect("a whole response")
    }

    /// Sends a head, and leaves the stream open.
    pub async fn open(&self, method: &str, target: &str, headers: &[(&str, &str)]) -> Stream {
        let opened = self.try_open(method, target, headers).await;
        opened.expect("an open connection")
    }

    pub async fn try_open(
        &self,
        method: &str,
        target: &str,
        headers: &[(&str, &str)],
    ) -> Result<Stream, StreamError> {
        let uri = format!("https://a.test{target}");
        let mut request = http::Request::builder().method(method).uri(uri);
        for (name, value) in headers {
            request = request.header(*name, *value);
        }
        let request = request.body(()).expect("a valid request");
        within("a stream", self.sender.clone().send_request(request)).await
    }

    /// Sends a whole GET.
    pub async fn begin(&self) -> Stream {
        let mut stream = self.open("GET", "/", &[]).await;
        stream.finish().await.expect("an open stream");
        stream
    }

    /// The code with which the proxy closes the connection.
    pub async fn closed(&self) -> Code {
        match within("a close", self.quic.closed()).await {
            ConnectionError::ApplicationClosed(close) => close.error_code.into_inner().into(),
            other => panic!("{other}"),
        }
    }
}

pub async fn send(stream: &mut Stream, data: &[u8]) {
    if !data.is_empty() {
        let sent = within("a window", stream.send_data(Bytes::copy_from_slice(data))).await;
        sent.expect("an open stream");
    }
}

pub async fn response(stream: &mut Stream) -> Result<Message, StreamError> {
    let head = within("a response", stream.recv_response()).await?;
    Ok(Message {
        line: format!("HTTP/3 {}", head.status().as_u16()),
        headers: fields(head.headers()),
        ..body(stream).await?
    })
}

/// Reads what is left of a stream into a message's body and trailers.
pub async fn body<S: h3::quic::RecvStream>(
    stream: &mut h3::client::RequestStream<S, Bytes>,
) -> Result<Message, StreamError> {
    let mut message = Message::default();
    while let Some(mut data) = within("data", stream.recv_data()).await? {
        message
            .body
            .extend_from_slice(&data.copy_to_bytes(data.remaining()));
    }
    let trailers = within("trailers", stream.recv_trailers()).await?;
    message.trailers = fields(&trailers.unwrap_or_default());
    Ok(message)
}

#[track_caller]
pub fn reset_code(outcome: Result<Message, StreamError>) -> Code {
    match outcome {
        Err(StreamError::RemoteTerminate { code, .. }) => code,
        other => panic!("no reset: {other:?}"),
    }
}

fn fields(map: &HeaderMap) -> Vec<(String, Vec<u8>)> {
    (map.iter()
        .map(|(name, value)| (name.to_string(), value.as_bytes().to_vec())))
    .collect()
}
