//! Moves a large body from socket to socket through a kernel pipe, without copying it.
//!
//! This is only ever an optimisation: where no pipe is to be had, the body is read and written.

use std::cell::RefCell;
use std::io::{self, PipeReader, PipeWriter};
use std::os::fd::{AsFd, BorrowedFd};
use std::task::{Context, Poll, ready};

use tokio::io::Interest;
use tokio::net::TcpStream;

/// With less than this left of a body, the extra system calls cost more than the copies.
pub const MIN_SPLICE: u64 = 96 * 1024;

/// For each worker. A slow transfer holds its pipe throughout.
const MAX_PIPES: usize = 32;

const CAPACITY: usize = 512 * 1024;

thread_local! {
    static PIPES: RefCell<Pipes> = RefCell::default();
}

#[derive(Default)]
struct Pipes {
    empty: Vec<(PipeReader, PipeWriter)>,
    in_use: usize,
}

#[derive(Debug)]
pub struct Pipe {
    /// `None` only while it is dropped.
    ends: Option<(PipeReader, PipeWriter)>,
    held: usize,
}

impl Pipe {
    pub fn acquire() -> Option<Self> {
        PIPES.with_borrow_mut(|pipes| {
            let ends = pipes
                .empty
                .pop()
                .or_else(|| (pipes.in_use < MAX_PIPES).then(open)?.ok())?;
            pipes.in_use += 1;
            Some(Self {
                ends: Some(ends),
                held: 0,
            })
        })
    }

    /// Gives up the descriptors of this thread's unused pipes.
    pub fn close_idle() {
        PIPES.with_borrow_mut(|pipes| pipes.empty.clear());
    }

    pub fn is_empty(&self) -> bool {
        self.held == 0
    }

    /// Takes in up to `most` bytes, or none at the end of the stream. Only when it is empty, since
    /// a full pipe and a silent socket give the same error.
    pub fn poll_fill(
        &mut self,
        cx: &mut Context<'_>,
        from: &TcpStream,
        most: u64,
    ) -> Poll<io::Result<usize>> {
        let (_, inlet) = self.ends.as_ref().ok_or(io::ErrorKind::BrokenPipe)?;
        let most = most.min(CAPACITY as u64) as usize;
        self.held = ready!(poll_io(cx, from, Interest::READABLE, || splice(
            from.as_fd(),
            inlet.as_fd(),
            most
        )))?;
        Poll::Ready(Ok(self.held))
    }

    /// Writes some of what it holds, and says how much.
    pub fn poll_drain(&mut self, cx: &mut Context<'_>, to: &TcpStream) -> Poll<io::Result<usize>> {
        let (outlet, _) = self.ends.as_ref().ok_or(io::ErrorKind::BrokenPipe)?;
        let count = ready!(poll_io(cx, to, Interest::WRITABLE, || splice(
            outlet.as_fd(),
            to.as_fd(),
            self.held
        )))?;
        self.held -= count;
        Poll::Ready(if count == 0 {
            Err(io::ErrorKind::WriteZero.into())
        } else {
            Ok(count)
        })
    }
}

impl Drop for Pipe {
    fn drop(&mut self) {
        // What one transfer left behind must never reach another.
        let ends = self.ends.take().filter(|_| self.is_empty());
        let _ = PIPES.try_with(|pipes| {
            let pipes = &mut *pipes.borrow_mut();
            pipes.in_use -= 1;
            pipes.empty.extend(ends);
        });
    }
}

/// Makes a system call of our own on `stream`, once it is ready for one.
fn poll_io(
    cx: &mut Context<'_>,
    stream: &TcpStream,
    interest: Interest,
    mut call: impl FnMut() -> io::Result<usize>,
) -> Poll<io::Result<usize>> {
    loop {
        ready!(if interest.is_readable() {
            stream.poll_read_ready(cx)
        } else {
            stream.poll_write_ready(cx)
        })?;
        match stream.try_io(interest, &mut call) {
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
            result => return Poll::Ready(result),
        }
    }
}

#[cfg(target_os = "linux")]
fn open() -> io::Result<(PipeReader, PipeWriter)> {
    let (outlet, inlet) = io::pipe()?;
    // Past the user's allowance a pipe has two pages, and copying is faster.
    rustix::pipe::fcntl_setpipe_size(&inlet, CAPACITY)?;
    Ok((outlet, inlet))
}

#[cfg(target_os = "linux")]
fn splice(from: BorrowedFd<'_>, to: BorrowedFd<'_>, most: usize) -> io::Result<usize> {
    Ok(rustix::pipe::splice(
        from,
        None,
        to,
        None,
        most,
        rustix::pipe::SpliceFlags::NONBLOCK,
    )?)
}

#[cfg(not(target_os = "linux"))]
fn open() -> io::Result<(PipeReader, PipeWriter)> {
    Err(io::ErrorKind::Unsupported.into())
}

#[cfg(not(target_os = "linux"))]
fn splice(_: BorrowedFd<'_>, _: BorrowedFd<'_>, _: usize) -> io::Result<usize> {
    Err(io::ErrorKind::Unsupported.into())
}
