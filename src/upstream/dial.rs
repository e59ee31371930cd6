//! Opens a connection to an upstream.

use std::io::{self, IoSlice};
use std::mem::MaybeUninit;
use std::path::Path;
use std::pin::Pin;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use socket2::SockRef;
use tokio::io::{AsyncRead, AsyncWrite, Interest, ReadBuf};
use tokio::net::{TcpStream, UnixStream};
use tokio::time::{Instant, sleep, timeout_at};
use tokio_rustls::{TlsConnector, client::TlsStream};

use super::failure::Cause;
use super::target::{SocketAddress, Target};

/// The longest pause between two tries at a Unix socket whose backlog is full.
const MAX_BACKLOG_PAUSE: Duration = Duration::from_millis(32);

#[derive(Debug)]
pub enum Stream {
    Tcp(TcpStream),
    Unix(UnixStream),
    Tls(Box<TlsStream<Stream>>),
}

/// Connects and shakes hands within `timeout`.
pub(super) async fn dial(target: &Target, timeout: Duration) -> Result<Stream, Cause> {
    let deadline = Instant::now() + timeout;
    let stream = connect_any(&target.addresses, deadline).await?;
    let Some((config, name)) = &target.tls else {
        return Ok(stream);
    };
    let handshake = TlsConnector::from(config.clone()).connect(name.clone(), stream);
    match timeout_at(deadline, handshake).await {
        Ok(stream) => Ok(Stream::Tls(Box::new(stream.map_err(Cause::Tls)?))),
        Err(_) => Err(Cause::ConnectTimeout),
    }
}

async fn connect_any(addresses: &[SocketAddress], deadline: Instant) -> Result<Stream, Cause> {
    let mut cause = Cause::Unresolved;
    for (index, address) in addresses.iter().enumerate() {
        // An address that swallows packets must leave time for the next.
        let now = Instant::now();
        let until = if index + 1 < addresses.len() {
            now + (deadline - now) / 2
        } else {
            deadline
        };
        let failed = match timeout_at(until, connect(address)).await {
            Ok(Ok(stream)) => return Ok(stream),
            Ok(Err(error)) => match (Cause::of_connect(error), address) {
                // A host without IPv6 gives the same error as one that is out of ports.
                (Cause::Exhausted(error), SocketAddress::Tcp(ip))
                    if ip.is_ipv6() && error.kind() == io::ErrorKind::AddrNotAvailable =>
                {
                    Cause::Connect(error)
                }
                (failed, _) => failed,
            },
            Err(_) => Cause::ConnectTimeout,
        };
        if !matches!(cause, Cause::Exhausted(_)) {
            cause = failed;
        }
    }
    Err(cause)
}

async fn connect(address: &SocketAddress) -> io::Result<Stream> {
    match address {
        SocketAddress::Tcp(address) => {
            let stream = TcpStream::connect(address).await?;
            stream.set_nodelay(true)?;
            Ok(Stream::Tcp(stream))
        }
        SocketAddress::Unix(path) => Ok(Stream::Unix(connect_unix(path).await?)),
    }
}

/// A full backlog makes a TCP client wait. Here it fails at once, and no event tells of room.
async fn connect_unix(path: &Path) -> io::Result<UnixStream> {
    let mut pause = Duration::from_millis(1);
    loop {
        match UnixStream::connect(path).await {
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => sleep(pause).await,
            connected => return connected,
        }
        pause = (pause * 2).min(MAX_BACKLOG_PAUSE);
    }
}

impl Stream {
    /// Whether an idle connection is open and silent, as of the event loop's last turn.
    pub(super) fn seems_quiet(&mut self) -> bool {
        // Merely looking at its readiness takes no lock and leaves no waker.
        if let Self::Tcp(stream) = self
            && stream.try_io(Interest::READABLE, || Ok(())).is_err()
        {
            return true;
        }
        let mut cx = Context::from_waker(Waker::noop());
        Pin::new(self)
            .poll_read(&mut cx, &mut ReadBuf::new(&mut [0]))
            .is_pending()
    }

    /// The same as of now, for the price of a system call.
    pub(super) fn is_quiet(&self) -> bool {
        let socket = match self {
            Self::Tcp(stream) => SockRef::from(stream),
            Self::Unix(stream) => SockRef::from(stream),
            Self::Tls(stream) => return stream.get_ref().0.is_quiet(),
        };
        socket
            .peek(&mut [MaybeUninit::uninit()])
            .is_err_and(|error| error.kind() == io::ErrorKind::WouldBlock)
    }
}

macro_rules! delegate {
    ($this:ident.$method:ident($($argument:expr),*)) => {
        match $this.get_mut() {
            Stream::Tcp(stream) => Pin::new(stream).$method($($argument),*),
            Stream::Unix(stream) => Pin::new(stream).$method($($argument),*),
            Stream::Tls(stream) => Pin::new(stream).$method($($argument),*),
        }
    };
}

impl AsyncRead for Stream {
    fn poll_read(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        delegate!(self.poll_read(cx, buf))
    }
}

impl AsyncWrite for Stream {
    fn poll_write(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &[u8],
    ) -> Poll<io::Result<usize>> {
        delegate!(self.poll_write(cx, buf))
    }

    fn poll_write_vectored(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bufs: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        delegate!(self.poll_write_vectored(cx, bufs))
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        delegate!(self.poll_flush(cx))
    }

    fn poll_shutdown(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        delegate!(self.poll_shutdown(cx))
    }
}
