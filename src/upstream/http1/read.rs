//! Reads through one buffer for each thread, so that a waiting connection holds none.

use std::cell::RefCell;
use std::io;
use std::pin::pin;
use std::task::{Context, Poll, ready};

use bytes::{Bytes, BytesMut};
use tokio::io::{AsyncRead, AsyncReadExt};

const BUFFER: usize = 256 * 1024;

/// Shorter reads are copied out, so that a few bytes never keep the whole buffer alive.
const COPY_BELOW: usize = BUFFER / 8;

thread_local! {
    static SHARED: RefCell<BytesMut> = RefCell::new(BytesMut::new());
}

/// The next bytes, or none at the end of the stream.
pub fn poll_read(
    stream: &mut (impl AsyncRead + Unpin),
    cx: &mut Context<'_>,
) -> Poll<io::Result<Bytes>> {
    SHARED.with_borrow_mut(|buffer| {
        if !buffer.try_reclaim(BUFFER) {
            *buffer = BytesMut::with_capacity(BUFFER);
        }
        let length = ready!(pin!(stream.read_buf(buffer)).poll(cx))?;
        if length >= COPY_BELOW {
            return Poll::Ready(Ok(buffer.split().freeze()));
        }
        let bytes = Bytes::copy_from_slice(buffer);
        buffer.clear();
        Poll::Ready(Ok(bytes))
    })
}
