//! Reads through one buffer for each thread, so that a waiting connection holds none.

use std::cell::RefCell;
use std::io;
use std::pin::pin;
use std::task::{Context, Poll, ready};

use bytes::{BufMut, Bytes, BytesMut};
use tokio::io::{AsyncRead, AsyncReadExt};

const BUFFER: usize = 256 * 1024;

/// Reads up to this size are copied out, so that a few bytes never keep the whole buffer alive.
const SMALL: usize = BUFFER / 8;

/// What comes with a head is passed on with it. Twice this much at the start of a spliced download
/// kept a Linux client's receive window from growing, and the download took a fifth longer.
const WITH_HEAD: usize = 16 * 1024;

thread_local! {
    static SHARED: RefCell<BytesMut> = RefCell::new(BytesMut::new());
}

/// The next bytes, or none at the end of the stream.
pub fn poll_read(
    stream: &mut (impl AsyncRead + Unpin),
    cx: &mut Context<'_>,
) -> Poll<io::Result<Bytes>> {
    poll_read_up_to(stream, cx, BUFFER)
}

/// The same where a head is due: a large body behind it may have a better way to go.
pub fn poll_read_head(
    stream: &mut (impl AsyncRead + Unpin),
    cx: &mut Context<'_>,
) -> Poll<io::Result<Bytes>> {
    poll_read_up_to(stream, cx, WITH_HEAD)
}

/// The same, with at most `most` bytes.
pub fn poll_read_up_to(
    stream: &mut (impl AsyncRead + Unpin),
    cx: &mut Context<'_>,
    most: usize,
) -> Poll<io::Result<Bytes>> {
    let most = most.min(BUFFER);
    SHARED.with_borrow_mut(|buffer| {
        if !buffer.try_reclaim(most) {
            *buffer = BytesMut::with_capacity(BUFFER);
        }
        let length = ready!(pin!(stream.read_buf(&mut buffer.limit(most))).poll(cx))?;
        if length > SMALL {
            return Poll::Ready(Ok(buffer.split().freeze()));
        }
        let bytes = Bytes::copy_from_slice(buffer);
        buffer.clear();
        Poll::Ready(Ok(bytes))
    })
}
