//! A quinn connection as `h3` sees it.
//!
//! `h3_quinn` serves for our own one-way streams. The client's streams go through `frames`, and a
//! request's task keeps a hold on its stream, since `h3` does not tell when a client cancels.

use std::cell::{Cell, RefCell};
use std::pin::{Pin, pin};
use std::rc::Rc;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::{Buf, Bytes};
use futures_util::stream::{Stream, unfold};
use h3::error::Code;
use h3::quic::{self, ConnectionErrorIncoming, StreamErrorIncoming, StreamId, WriteBuf};
use quinn::{ConnectionError, VarInt};
use tokio::time::timeout;

use super::frames::FrameFilter;
use crate::upstream::http1::poll_read_head;

/// A client that owes an acknowledgement and sends nothing for this long has probably gone.
const MAX_SILENCE: Duration = Duration::from_secs(2);

type Accepting<T> = Pin<Box<dyn Stream<Item = Result<T, ConnectionError>>>>;
type StreamResult<T> = Result<T, StreamErrorIncoming>;

pub struct Transport {
    /// The sending half of the stream that `h3` accepted last.
    pub newest: Option<Rc<Sender>>,
    /// Set by the final GOAWAY. `h3` would still accept the very stream that it names.
    pub rejects_requests: bool,
    quic: quinn::Connection,
    requests: Accepting<(quinn::SendStream, quinn::RecvStream)>,
    one_way: Accepting<quinn::RecvStream>,
    opener: Opener,
    max_head: usize,
}

#[derive(Clone)]
pub struct Opener(h3_quinn::OpenStreams);

pub struct RequestStream {
    send: SendHalf,
    receive: ReceiveHalf,
}

pub struct SendHalf {
    sender: Rc<Sender>,
    unwritten: Option<WriteBuf<Bytes>>,
}

/// Dropping it unfinished resets the stream, where quinn would make a cut response look whole.
pub struct Sender {
    quic: quinn::Connection,
    stream: RefCell<quinn::SendStream>,
    is_finished: Cell<bool>,
}

pub struct ReceiveHalf {
    stream: quinn::RecvStream,
    input: Bytes,
    filter: FrameFilter,
}

impl Transport {
    pub fn new(quic: &quinn::Connection, max_head: usize) -> Self {
        let requests = |quic: quinn::Connection| async { Some((quic.accept_bi().await, quic)) };
        let one_way = |quic: quinn::Connection| async { Some((quic.accept_uni().await, quic)) };
        let library = h3_quinn::Connection::new(quic.clone());
        Self {
            newest: None,
            rejects_requests: false,
            quic: quic.clone(),
            requests: Box::pin(unfold(quic.clone(), requests)),
            one_way: Box::pin(unfold(quic.clone(), one_way)),
            opener: Opener(quic::Connection::<Bytes>::opener(&library)),
            max_head,
        }
    }
}

impl Sender {
    /// Ready once the client has cancelled the response, has acknowledged all of it, or has gone.
    pub fn ended(&self) -> impl Future + use<> {
        self.stream.borrow().stopped()
    }

    /// The same behind `finish`, but also once the client falls silent. Some exit without a close.
    pub async fn delivered(&self) {
        let (mut ended, mut heard) = (pin!(self.ended()), None);
        while timeout(MAX_SILENCE, &mut ended).await.is_err() {
            let packets = self.quic.stats().udp_rx.datagrams;
            if heard.replace(packets) == Some(packets) {
                return;
            }
        }
    }

    pub fn finish(&self) {
        self.is_finished.set(true);
        let _ = self.stream.borrow_mut().finish();
    }

    pub fn reset(&self, code: Code) {
        let _ = self.stream.borrow_mut().reset(varint(code.value()));
    }
}

impl Drop for Sender {
    fn drop(&mut self) {
        if !self.is_finished.get() {
            self.reset(Code::H3_INTERNAL_ERROR);
        }
    }
}

impl ReceiveHalf {
    fn new(stream: quinn::RecvStream, filter: FrameFilter) -> Self {
        Self {
            stream,
            input: Bytes::new(),
            filter,
        }
    }
}

impl Drop for ReceiveHalf {
    fn drop(&mut self) {
        let _ = self.stream.stop(varint(Code::H3_NO_ERROR.value()));
    }
}

impl quic::Connection<Bytes> for Transport {
    type RecvStream = ReceiveHalf;
    type OpenStreams = Opener;

    fn poll_accept_recv(
        &mut self,
        cx: &mut Context<'_>,
    ) -> Poll<Result<ReceiveHalf, ConnectionErrorIncoming>> {
        poll_accept(&mut self.one_way, cx)
            .map_ok(|stream| ReceiveHalf::new(stream, FrameFilter::one_way()))
    }

    fn poll_accept_bidi(
        &mut self,
        cx: &mut Context<'_>,
    ) -> Poll<Result<RequestStream, ConnectionErrorIncoming>> {
        loop {
            let (mut send, mut receive) = ready!(poll_accept(&mut self.requests, cx))?;
            if self.rejects_requests {
                let code = varint(Code::H3_REQUEST_REJECTED.value());
                let _ = (send.reset(code), receive.stop(code));
                continue;
            }
            let sender = self.newest.insert(Rc::new(Sender {
                quic: self.quic.clone(),
                stream: send.into(),
                is_finished: false.into(),
            }));
            // Past `max_head`, so that `h3` can answer a head that is merely too large with 431.
            let filter = FrameFilter::request(4 * self.max_head as u64);
            return Poll::Ready(Ok(RequestStream {
                send: SendHalf {
                    sender: sender.clone(),
                    unwritten: None,
                },
                receive: ReceiveHalf::new(receive, filter),
            }));
        }
    }

    fn opener(&self) -> Opener {
        self.opener.clone()
    }
}

impl quic::OpenStreams<Bytes> for Transport {
    type BidiStream = RequestStream;
    type SendStream = h3_quinn::SendStream<Bytes>;

    fn poll_open_bidi(&mut self, cx: &mut Context<'_>) -> Poll<StreamResult<RequestStream>> {
        self.opener.poll_open_bidi(cx)
    }

    fn poll_open_send(&mut self, cx: &mut Context<'_>) -> Poll<StreamResult<Self::SendStream>> {
        self.opener.poll_open_send(cx)
    }

    fn close(&mut self, code: Code, reason: &[u8]) {
        self.opener.close(code, reason);
    }
}

impl quic::OpenStreams<Bytes> for Opener {
    type BidiStream = RequestStream;
    type SendStream = h3_quinn::SendStream<Bytes>;

    fn poll_open_bidi(&mut self, _: &mut Context<'_>) -> Poll<StreamResult<RequestStream>> {
        Poll::Ready(Err(unknown("a server opens no request")))
    }

    fn poll_open_send(&mut self, cx: &mut Context<'_>) -> Poll<StreamResult<Self::SendStream>> {
        self.0.poll_open_send(cx)
    }

    fn close(&mut self, code: Code, reason: &[u8]) {
        quic::OpenStreams::<Bytes>::close(&mut self.0, code, reason);
    }
}

impl quic::RecvStream for ReceiveHalf {
    type Buf = Bytes;

    fn poll_data(&mut self, cx: &mut Context<'_>) -> Poll<StreamResult<Option<Bytes>>> {
        loop {
            if let Some(piece) = self.filter.next(&mut self.input).map_err(unknown)? {
                return Poll::Ready(Ok(Some(piece)));
            }
            // A copy joins the packets, each of which would otherwise be a write to the upstream.
            self.input = ready!(poll_read_head(&mut self.stream, cx)).map_err(unknown)?;
            if self.input.is_empty() {
                return Poll::Ready(self.filter.end().map(|()| None).map_err(unknown));
            }
        }
    }

    fn stop_sending(&mut self, code: u64) {
        let _ = self.stream.stop(varint(code));
    }

    fn recv_id(&self) -> StreamId {
        stream_id(self.stream.id())
    }
}

impl quic::SendStream<Bytes> for SendHalf {
    fn poll_ready(&mut self, cx: &mut Context<'_>) -> Poll<StreamResult<()>> {
        let stream = &mut *self.sender.stream.borrow_mut();
        while let Some(data) = self.unwritten.as_mut().filter(|data| data.has_remaining()) {
            let written = ready!(Pin::new(&mut *stream).poll_write(cx, data.chunk()));
            data.advance(written.map_err(unknown)?);
        }
        self.unwritten = None;
        Poll::Ready(Ok(()))
    }

    fn send_data<T: Into<WriteBuf<Bytes>>>(&mut self, data: T) -> StreamResult<()> {
        self.unwritten = Some(data.into());
        Ok(())
    }

    fn poll_finish(&mut self, _: &mut Context<'_>) -> Poll<StreamResult<()>> {
        self.sender.finish();
        Poll::Ready(Ok(()))
    }

    fn reset(&mut self, code: u64) {
        self.sender.reset(code.into());
    }

    fn send_id(&self) -> StreamId {
        stream_id(self.sender.stream.borrow().id())
    }
}

impl quic::BidiStream<Bytes> for RequestStream {
    type SendStream = SendHalf;
    type RecvStream = ReceiveHalf;

    fn split(self) -> (SendHalf, ReceiveHalf) {
        (self.send, self.receive)
    }
}

impl quic::RecvStream for RequestStream {
    type Buf = Bytes;

    fn poll_data(&mut self, cx: &mut Context<'_>) -> Poll<StreamResult<Option<Bytes>>> {
        self.receive.poll_data(cx)
    }

    fn stop_sending(&mut self, code: u64) {
        self.receive.stop_sending(code);
    }

    fn recv_id(&self) -> StreamId {
        self.receive.recv_id()
    }
}

impl quic::SendStream<Bytes> for RequestStream {
    fn poll_ready(&mut self, cx: &mut Context<'_>) -> Poll<StreamResult<()>> {
        self.send.poll_ready(cx)
    }

    fn send_data<T: Into<WriteBuf<Bytes>>>(&mut self, data: T) -> StreamResult<()> {
        self.send.send_data(data)
    }

    fn poll_finish(&mut self, cx: &mut Context<'_>) -> Poll<StreamResult<()>> {
        self.send.poll_finish(cx)
    }

    fn reset(&mut self, code: u64) {
        self.send.reset(code);
    }

    fn send_id(&self) -> StreamId {
        self.send.send_id()
    }
}

fn poll_accept<T>(
    streams: &mut Accepting<T>,
    cx: &mut Context<'_>,
) -> Poll<Result<T, ConnectionErrorIncoming>> {
    let next = ready!(streams.as_mut().poll_next(cx));
    Poll::Ready(next.unwrap_or(Err(ConnectionError::LocallyClosed)))
        .map_err(|error| ConnectionErrorIncoming::Undefined(Arc::new(error)))
}

fn unknown(error: impl Into<Box<dyn std::error::Error + Send + Sync>>) -> StreamErrorIncoming {
    StreamErrorIncoming::Unknown(error.into())
}

fn varint(code: u64) -> VarInt {
    VarInt::from_u64(code).unwrap_or(VarInt::MAX)
}

fn stream_id(id: quinn::StreamId) -> StreamId {
    StreamId::try_from(u64::from(id)).expect("both crates take any id of 62 bits")
}
