//! Both ends of HTTP/2, stream by stream.

use std::fmt;
use std::future::poll_fn;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use bytes::Bytes;
use h2::client::{ResponseFuture, SendRequest};
use h2::server::SendResponse;
use h2::{RecvStream, SendStream};
use http::{HeaderMap, Request, Response};
use rustls::ServerConfig;
use tokio::sync::{Notify, mpsc};
use tokio::task::JoinHandle;

use super::upstream::Serving;
use super::{Conn, Message, Port, within};

/// Far above a stream's window, so that one unread stream stalls no other at our end.
const CONNECTION_WINDOW: u32 = 1 << 30;

pub struct H2Client {
    pub sender: SendRequest<Bytes>,
    /// Ends when the connection does.
    pub connection: JoinHandle<Result<(), h2::Error>>,
}

/// Hands the test each stream. Displays as an entry of `upstreams`.
pub struct H2Upstream {
    streams: mpsc::UnboundedReceiver<H2Stream>,
    connections: Arc<AtomicUsize>,
    leave: Arc<Notify>,
    _serving: Serving,
    pub port: Port,
}

pub struct H2Stream {
    pub request: Request<RecvStream>,
    pub respond: SendResponse<Bytes>,
}

impl H2Client {
    /// Connects by prior knowledge.
    pub async fn connect(address: SocketAddr) -> Self {
        Self::over(Conn::connect(address).await).await
    }

    pub async fn over(conn: Conn) -> Self {
        let handshake = h2::client::Builder::new()
            .initial_connection_window_size(CONNECTION_WINDOW)
            .handshake(conn.into_io());
        let (sender, connection) = handshake.await.expect("a handshake");
        let connection = tokio::spawn(connection);
        Self { sender, connection }
    }

    pub async fn get(&self, target: &str, headers: &[(&str, &str)]) -> Message {
        let (response, _) = self.open("GET", target, headers, true).await;
        Self::response(response).await.expect("a whole response")
    }

    /// Starts a stream. A `target` that is only a path goes to `example.test`.
    pub async fn open(
        &self,
        method: &str,
        target: &str,
        headers: &[(&str, &str)],
        end_of_stream: bool,
    ) -> (ResponseFuture, SendStream<Bytes>) {
        let origin = match target.starts_with('/') {
            true => "http://example.test",
            false => "",
        };
        let mut request = Request::builder()
            .method(method)
            .uri(format!("{origin}{target}"));
        for (name, value) in headers {
            request = request.header(*name, value.as_bytes());
        }
        let request = request.body(()).expect("a valid request");
        let sender = within("a free stream", self.sender.clone().ready()).await;
        let sent = sender.and_then(|mut sender| sender.send_request(request, end_of_stream));
        sent.expect("an open connection")
    }

    /// Reads a response to its end.
    pub async fn response(response: ResponseFuture) -> Result<Message, h2::Error> {
        let (head, mut body) = within("a response", response).await?.into_parts();
        Ok(Message {
            line: format!("HTTP/2 {}", head.status.as_u16()),
            headers: fields(&head.headers),
            ..h2_body(&mut body).await?
        })
    }
}

impl H2Upstream {
    pub fn start() -> Self {
        Self::with(1000, None)
    }

    pub fn with(max_streams: u32, tls: Option<Arc<ServerConfig>>) -> Self {
        let port = Port::reserve();
        let (sender, streams) = mpsc::unbounded_channel();
        let connections = Arc::new(AtomicUsize::new(0));
        let leave = Arc::new(Notify::new());
        let shared = (sender, connections.clone(), leave.clone());
        let handle = move |conn| {
            let (sender, count, leave) = shared.clone();
            serve(conn, max_streams, sender, count, leave)
        };
        Self {
            streams,
            connections,
            leave,
            _serving: port.serve(tls, handle),
            port,
        }
    }

    pub async fn accept(&mut self) -> H2Stream {
        let stream = within("an upstream stream", self.streams.recv()).await;
        stream.expect("the listener is open")
    }

    /// Sends GOAWAY on the open connections, whose streams go on.
    pub fn go_away(&self) {
        self.leave.notify_waiters();
    }

    /// Connections that carried a stream.
    pub fn connections(&self) -> usize {
        self.connections.load(Ordering::Relaxed)
    }
}

impl H2Stream {
    /// Reads the request to its end. Its target is the absolute URI.
    pub async fn message(&mut self) -> Message {
        let body = h2_body(self.request.body_mut()).await;
        Message {
            line: format!("{} {} HTTP/2", self.request.method(), self.request.uri()),
            headers: fields(self.request.headers()),
            ..body.expect("a whole request")
        }
    }

    /// Sends a response head.
    pub fn head(
        &mut self,
        status: u16,
        headers: &[(&str, &str)],
        end_of_stream: bool,
    ) -> SendStream<Bytes> {
        let mut response = Response::builder().status(status);
        for (name, value) in headers {
            response = response.header(*name, value.as_bytes());
        }
        let response = response.body(()).expect("a valid response");
        let sent = self.respond.send_response(response, end_of_stream);
        sent.expect("an open stream")
    }

    /// Sends a 200 with this body.
    pub fn reply(&mut self, body: &str) {
        let body = Bytes::copy_from_slice(body.as_bytes());
        let sent = self.head(200, &[], false).send_data(body, true);
        sent.expect("an open stream");
    }
}

impl fmt::Display for H2Upstream {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.port.fmt(f)
    }
}

/// Reads what is left of a stream into a message's body and trailers.
pub async fn h2_body(stream: &mut RecvStream) -> Result<Message, h2::Error> {
    let mut message = Message::default();
    while let Some(data) = within("data", stream.data()).await {
        let data = data?;
        stream.flow_control().release_capacity(data.len())?;
        message.body.extend_from_slice(&data);
    }
    let trailers = within("trailers", stream.trailers()).await?;
    message.trailers = fields(&trailers.unwrap_or_default());
    Ok(message)
}

/// Sends `data` as the peer's window allows. False if the stream was closed first.
pub async fn h2_send(stream: &mut SendStream<Bytes>, mut data: &[u8]) -> bool {
    while !data.is_empty() {
        stream.reserve_capacity(data.len());
        if stream.capacity() == 0 {
            let Some(Ok(_)) = within("a window", poll_fn(|cx| stream.poll_capacity(cx))).await
            else {
                return false;
            };
            continue;
        }
        let (now, later) = data.split_at(stream.capacity().min(data.len()));
        if stream
            .send_data(Bytes::copy_from_slice(now), false)
            .is_err()
        {
            return false;
        }
        data = later;
    }
    true
}

async fn serve(
    conn: Conn,
    max_streams: u32,
    streams: mpsc::UnboundedSender<H2Stream>,
    connections: Arc<AtomicUsize>,
    leave: Arc<Notify>,
) {
    let handshake = h2::server::Builder::new()
        .max_concurrent_streams(max_streams)
        .initial_connection_window_size(CONNECTION_WINDOW)
        .handshake(conn.into_io());
    let Ok(mut connection) = handshake.await else {
        return;
    };
    let mut counted = false;
    loop {
        let accepted = tokio::select! {
            biased;
            () = leave.notified() => {
                connection.graceful_shutdown();
                continue;
            }
            accepted = connection.accept() => accepted,
        };
        let Some(Ok((request, respond))) = accepted else {
            return;
        };
        if !std::mem::replace(&mut counted, true) {
            connections.fetch_add(1, Ordering::Relaxed);
        }
        let _ = streams.send(H2Stream { request, respond });
    }
}

fn fields(map: &HeaderMap) -> Vec<(String, Vec<u8>)> {
    map.iter()
        .map(|(name, value)| (name.to_string(), value.as_bytes().to_vec()))
        .collect()
}
