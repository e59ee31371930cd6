//! Passing descriptors over a Unix socket. Each rides on a byte of 1, and a byte of 0 ends them.

use std::io::{self, ErrorKind, IoSlice, IoSliceMut, Write};
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::net::UnixStream;

use rustix::io::{FdFlags, fcntl_setfd, retry_on_intr};
use rustix::net::{
    RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, SendAncillaryBuffer,
    SendAncillaryMessage, SendFlags, recvmsg, sendmsg,
};

/// It blocks while the socket is full.
pub fn send(mut socket: &UnixStream, descriptors: &[OwnedFd]) -> io::Result<()> {
    for descriptor in descriptors {
        let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))];
        let (rights, mut control) = ([descriptor.as_fd()], SendAncillaryBuffer::new(&mut space));
        control.push(SendAncillaryMessage::ScmRights(&rights));
        let byte = [IoSlice::new(&[1])];
        retry_on_intr(|| sendmsg(socket, &byte, &mut control, SendFlags::empty()))?;
    }
    socket.write_all(&[0])
}

/// It blocks until they have all come.
pub fn receive(socket: &UnixStream) -> io::Result<Vec<OwnedFd>> {
    let mut descriptors = Vec::new();
    loop {
        let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))];
        let (mut byte, mut control) = ([0], RecvAncillaryBuffer::new(&mut space));
        let received = retry_on_intr(|| {
            let buffers = &mut [IoSliceMut::new(&mut byte)];
            recvmsg(socket, buffers, &mut control, RecvFlags::empty())
        })?;
        match (received.bytes, byte) {
            (0, _) => return Err(ErrorKind::UnexpectedEof.into()),
            (_, [0]) => return Ok(descriptors),
            _ => {}
        }
        let descriptor = control.drain().find_map(|message| match message {
            RecvAncillaryMessage::ScmRights(mut rights) => rights.next(),
            _ => None,
        });
        let descriptor = descriptor.ok_or_else(|| io::Error::other("a socket did not arrive"))?;
        fcntl_setfd(&descriptor, FdFlags::CLOEXEC)?;
        descriptors.push(descriptor);
    }
}
