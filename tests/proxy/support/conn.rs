//! One end of an HTTP/1 connection, client's or upstream's, byte by byte.

use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::time::Duration;

use bytes::{Buf, BytesMut};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::{TcpStream, UnixStream};

use super::{Message, within};

pub struct Conn {
    io: Box<dyn Io>,
    unread: BytesMut,
}

pub trait Io: AsyncRead + AsyncWrite + Unpin + Send + 'static {
    fn tcp(&self) -> Option<&TcpStream> {
        None
    }
}

impl Conn {
    pub async fn connect(address: SocketAddr) -> Self {
        Self::new(TcpStream::connect(address).await.expect("connect"))
    }

    pub fn new(io: impl Io) -> Self {
        if let Some(tcp) = io.tcp() {
            let _ = tcp.set_nodelay(true);
        }
        Self {
            io: Box::new(io),
            unread: BytesMut::new(),
        }
    }

    pub async fn get(&mut self, target: &str, headers: &[(&str, &str)]) -> Message {
        self.call("GET", target, headers, b"").await
    }

    /// Sends a well-formed request and reads its response. `Host` defaults to `example.test`.
    pub async fn call(
        &mut self,
        method: &str,
        target: &str,
        headers: &[(&str, &str)],
        body: &[u8],
    ) -> Message {
        self.begin(method, target, headers, body).await;
        match method {
            "HEAD" => self.head().await,
            _ => self.response().await,
        }
    }

    /// Sends a well-formed request, leaving its response unread.
    pub async fn begin(
        &mut self,
        method: &str,
        target: &str,
        headers: &[(&str, &str)],
        body: &[u8],
    ) {
        let mut head = format!("{method} {target} HTTP/1.1\r\n");
        if !headers.iter().any(|(n, _)| n.eq_ignore_ascii_case("host")) {
            head += "Host: example.test\r\n";
        }
        for (name, value) in headers {
            head += &format!("{name}: {value}\r\n");
        }
        if !body.is_empty() {
            head += &format!("Content-Length: {}\r\n", body.len());
        }
        self.send([head.as_bytes(), b"\r\n", body].concat()).await;
    }

    /// Sends raw bytes and reads the response.
    pub async fn ask(&mut self, request: impl AsRef<[u8]>) -> Message {
        self.send(request).await;
        self.response().await
    }

    /// Sends a 200 with this body.
    pub async fn reply(&mut self, body: &str) {
        let length = body.len();
        let reply = format!("HTTP/1.1 200 OK\r\nContent-Length: {length}\r\n\r\n{body}");
        self.send(reply).await;
    }

    pub async fn send(&mut self, bytes: impl AsRef<[u8]>) {
        let sent = within("a write", self.try_send(bytes.as_ref())).await;
        sent.expect("write");
    }

    pub async fn send_chunk(&mut self, data: impl AsRef<[u8]>) {
        let data = data.as_ref();
        let size = format!("{:x}\r\n", data.len());
        self.send([size.as_bytes(), data, b"\r\n"].concat()).await;
    }

    pub async fn try_send(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.io.write_all(bytes).await?;
        self.io.flush().await
    }

    pub async fn request(&mut self) -> Message {
        let request = within("a request", self.try_request()).await;
        request.expect("a whole request")
    }

    pub async fn try_request(&mut self) -> io::Result<Message> {
        let mut request = self.try_head().await?;
        self.body(&mut request).await?;
        Ok(request)
    }

    /// The next response, interim ones included. After HEAD, use [`Conn::head`].
    pub async fn response(&mut self) -> Message {
        self.try_response().await.expect("a whole response")
    }

    pub async fn try_response(&mut self) -> io::Result<Message> {
        within("a response", async {
            let mut response = self.try_head().await?;
            if !matches!(response.status(), 100..200 | 204 | 304) {
                self.body(&mut response).await?;
            }
            Ok(response)
        })
        .await
    }

    /// The next head, leaving its body unread.
    pub async fn head(&mut self) -> Message {
        within("a head", self.try_head()).await.expect("a head")
    }

    /// Reads what is left of the body that `message` announced.
    pub async fn try_body(&mut self, message: &mut Message) -> io::Result<()> {
        within("a body", self.body(message)).await
    }

    async fn body(&mut self, message: &mut Message) -> io::Result<()> {
        if let Some(coding) = message.header("transfer-encoding") {
            assert_eq!(coding, "chunked");
            assert_eq!(message.header("content-length"), None, "framed twice");
            while let Some(chunk) = self.try_chunk().await? {
                message.body.extend(chunk);
            }
            message.trailers = self.fields().await?;
        } else if let Some(length) = message.header("content-length") {
            message.body = self.take(length.parse().expect("a length")).await?;
        } else if message.line.starts_with("HTTP/") {
            while self.fill().await? {}
            message.body = self.unread.split().to_vec();
        }
        Ok(())
    }

    /// The data of the next chunk, which must not be the last.
    pub async fn chunk(&mut self) -> Vec<u8> {
        let chunk = within("a chunk", self.try_chunk()).await;
        chunk.expect("a chunk").expect("more than the last chunk")
    }

    pub async fn bytes(&mut self, len: usize) -> Vec<u8> {
        within("bytes", self.take(len)).await.expect("more bytes")
    }

    /// Waits for the peer to close or reset, and returns what was still unread.
    pub async fn rest(&mut self) -> Vec<u8> {
        within("a close", async {
            while let Ok(true) = self.fill().await {}
        })
        .await;
        self.unread.split().to_vec()
    }

    /// Waits for the peer to close, with nothing more said.
    pub async fn closed(&mut self) {
        assert_eq!(self.rest().await.escape_ascii().to_string(), "");
    }

    /// Closes the sending half.
    pub async fn finish(&mut self) {
        self.io.shutdown().await.expect("shutdown");
    }

    /// Closes with a TCP reset.
    pub fn reset(self) {
        let tcp = socket2::SockRef::from(self.io.tcp().expect("a TCP connection"));
        tcp.set_linger(Some(Duration::ZERO)).expect("linger");
    }

    pub fn into_io(self) -> Box<dyn Io> {
        assert!(self.unread.is_empty(), "bytes would be lost");
        self.io
    }

    /// Reads once. False at the end of the stream.
    pub(super) async fn fill(&mut self) -> io::Result<bool> {
        self.unread.reserve(16 << 10);
        Ok(self.io.read_buf(&mut self.unread).await? > 0)
    }

    pub async fn try_head(&mut self) -> io::Result<Message> {
        Ok(Message {
            line: String::from_utf8_lossy(&self.line().await?).into_owned(),
            headers: self.fields().await?,
            ..Message::default()
        })
    }

    async fn try_chunk(&mut self) -> io::Result<Option<Vec<u8>>> {
        let size = String::from_utf8(self.line().await?).expect("a chunk size");
        let size = usize::from_str_radix(&size, 16).expect("a chunk size");
        if size == 0 {
            return Ok(None);
        }
        let data = self.take(size).await?;
        assert_eq!(self.take(2).await?, b"\r\n");
        Ok(Some(data))
    }

    async fn fields(&mut self) -> io::Result<Vec<(String, Vec<u8>)>> {
        let mut fields = Vec::new();
        loop {
            let line = self.line().await?;
            if line.is_empty() {
                return Ok(fields);
            }
            let colon = memchr::memchr(b':', &line).expect("a colon in a field");
            let name = String::from_utf8_lossy(&line[..colon]).into_owned();
            fields.push((name, line[colon + 1..].trim_ascii().to_vec()));
        }
    }

    async fn line(&mut self) -> io::Result<Vec<u8>> {
        loop {
            if let Some(end) = memchr::memmem::find(&self.unread, b"\r\n") {
                let line = self.unread.split_to(end).to_vec();
                self.unread.advance(2);
                return Ok(line);
            }
            self.more().await?;
        }
    }

    async fn take(&mut self, len: usize) -> io::Result<Vec<u8>> {
        while self.unread.len() < len {
            self.more().await?;
        }
        Ok(self.unread.split_to(len).to_vec())
    }

    async fn more(&mut self) -> io::Result<()> {
        match self.fill().await? {
            true => Ok(()),
            false => Err(ErrorKind::UnexpectedEof.into()),
        }
    }
}

impl Io for TcpStream {
    fn tcp(&self) -> Option<&TcpStream> {
        Some(self)
    }
}

impl Io for UnixStream {}
impl Io for tokio_rustls::client::TlsStream<Box<dyn Io>> {}
impl Io for tokio_rustls::server::TlsStream<Box<dyn Io>> {}
