//! Frames and heads that a library's client will not send.

use h3::error::Code;
use quinn::{ReadError, ReadToEndError, RecvStream, SendStream};

use super::client::{Edge, H3Client, endpoint};
use crate::support::{Echo, RawUpstream, noise, pool, within};

const DATA: u8 = 0;
const HEADERS: u8 = 1;
const UNKNOWN: u8 = 0x21;

fn frame_header(kind: u8, length: usize) -> Vec<u8> {
    [&[kind][..], &(length as u64 | 0b11 << 62).to_be_bytes()].concat()
}

fn frame(kind: u8, payload: &[u8]) -> Vec<u8> {
    [&frame_header(kind, payload.len()), payload].concat()
}

/// A POST's HEADERS frame, in QPACK's plainest form. Names and values are short.
fn head(headers: &[(&str, &str)]) -> Vec<u8> {
    let pseudo = [
        (":method", "POST"),
        (":scheme", "https"),
        (":authority", "a.test"),
        (":path", "/"),
    ];
    let mut block = vec![0, 0];
    for (name, value) in pseudo.iter().chain(headers) {
        match name.len() as u8 {
            length @ ..7 => block.push(0x20 | length),
            length => block.extend([0x27, length - 7]),
        }
        block.extend([name.as_bytes(), &[value.len() as u8], value.as_bytes()].concat());
    }
    frame(HEADERS, &block)
}

async fn open(client: &H3Client, bytes: &[u8]) -> (SendStream, RecvStream) {
    let (mut send, receive) = client.quic.open_bi().await.unwrap();
    let _ = within("a window", send.write_all(bytes)).await;
    (send, receive)
}

/// The response's frames, or the code of its reset.
async fn outcome(mut receive: RecvStream) -> Result<Vec<u8>, Code> {
    match within("a response", receive.read_to_end(1 << 20)).await {
        Ok(frames) => Ok(frames),
        Err(ReadToEndError::Read(ReadError::Reset(code))) => Err(code.into_inner().into()),
        Err(other) => panic!("{other}"),
    }
}

async fn ask(client: &H3Client, frames: &[Vec<u8>]) -> Result<Vec<u8>, Code> {
    let (send, receive) = open(client, &frames.concat()).await;
    drop(send);
    outcome(receive).await
}

#[tokio::test]
async fn empty_tiny_and_unknown_frames_leave_a_body_whole() {
    let echo = Echo::start("a");
    let edge = Edge::start(&pool([&echo], "")).await;
    let mut frames = vec![frame(UNKNOWN, &noise(1 << 20)), head(&[]), frame(DATA, b"")];
    for byte in noise(2000) {
        frames.extend([frame(DATA, &[byte]), frame(UNKNOWN, b"?"), frame(DATA, b"")]);
    }
    ask(&edge.connect().await, &frames).await.unwrap();
    assert!(echo.last().body == noise(2000));
}

#[tokio::test]
async fn a_malformed_head_reaches_no_upstream_and_spares_the_connection() {
    let echo = Echo::start("a");
    let edge = Edge::start(&pool([&echo], "")).await;
    let client = edge.connect().await;
    let heads: [&[_]; 11] = [
        &[("connection", "close")],
        &[("transfer-encoding", "chunked")],
        &[("upgrade", "websocket")],
        &[("te", "gzip")],
        &[("content-length", "+1")],
        &[("content-length", "1"), ("content-length", "2")],
        &[("content-length", "0")],
        &[("Capital", "1")],
        &[("x", "a\r\nb: c")],
        &[("host", "other.test")],
        &[(":unknown", "1")],
    ];
    for headers in heads {
        let refused = ask(&client, &[head(headers), frame(DATA, b"x")]).await;
        assert_eq!(refused, Err(Code::H3_MESSAGE_ERROR), "{headers:?}");
    }
    assert_eq!(ask(&client, &[]).await, Err(Code::H3_REQUEST_INCOMPLETE));
    let cut = frame_header(HEADERS, 9);
    assert_eq!(ask(&client, &[cut]).await, Err(Code::H3_FRAME_ERROR));
    assert_eq!(client.get("/", &[("x", " padded")]).await.status(), 400);
    assert!(echo.seen().requests.is_empty());
    assert_eq!(client.get("/", &[]).await.status(), 200);
}

#[tokio::test]
async fn a_body_that_is_cut_or_belies_its_length_never_completes_upstream() {
    let mut upstream = RawUpstream::start();
    let edge = Edge::start(&pool([&upstream], "")).await;
    let client = edge.connect().await;
    let sized = [("content-length", "5")];
    let sized_in_chunks = [("content-length", "5"), ("trailer", "x")];
    for (headers, rest) in [
        (&[][..], frame_header(DATA, 9)),
        (&[], vec![DATA]),
        (&sized, vec![]),
        (&sized, frame(DATA, b"and GET /hidden HTTP/1.1\r\n\r\n")),
        (&sized_in_chunks, vec![]),
    ] {
        let (mut send, _receive) =
            open(&client, &[head(headers), frame(DATA, b"ab")].concat()).await;
        let mut server = upstream.accept().await;
        let mut request = server.head().await;
        send.write_all(&rest).await.unwrap();
        drop(send);
        assert!(server.try_body(&mut request).await.is_err(), "{request:?}");
    }
}

#[tokio::test]
async fn a_head_past_the_limit_is_431_and_one_far_past_it_is_not_read() {
    let echo = Echo::start("a");
    let edge = Edge::with("[limits]\nmax_header_size = '16KiB'", &pool([&echo], "")).await;
    let client = edge.connect().await;
    let value = "v".repeat(100);
    let answer = ask(&client, &[head(&[("x", &*value); 200])]).await;
    assert_eq!(answer.unwrap()[0], HEADERS);
    edge.proxy.stdout.wait_for(" 431 ").await;

    let (_send, receive) = open(&client, &frame_header(HEADERS, 1 << 40)).await;
    assert_eq!(outcome(receive).await, Err(Code::H3_EXCESSIVE_LOAD));
    let refusals = edge
        .proxy
        .counted("ringway_refusals_total", "head_too_large");
    assert_eq!(refusals.await, 2);
    assert!(echo.seen().requests.is_empty());
}

#[tokio::test]
async fn a_head_that_is_never_finished_ends_after_header_timeout() {
    let echo = Echo::start("a");
    let edge = Edge::with("[limits]\nheader_timeout = '3s'", &pool([&echo], "")).await;
    let client = edge.connect().await;
    let (_send, receive) = open(&client, &frame_header(HEADERS, 9)).await;
    assert_eq!(outcome(receive).await, Err(Code::H3_REQUEST_INCOMPLETE));
    let refusals = edge
        .proxy
        .counted("ringway_refusals_total", "header_timeout");
    assert_eq!(refusals.await, 1);
}

#[tokio::test]
async fn an_endless_control_frame_closes_the_connection() {
    let echo = Echo::start("a");
    let edge = Edge::start(&pool([&echo], "")).await;
    let connecting = endpoint(edge.tls()).connect(edge.proxy.listeners[0], "a.test");
    let quic = within("a handshake", connecting.unwrap()).await.unwrap();
    let mut control = quic.open_uni().await.unwrap();
    let settings = [vec![0], frame_header(4, 1 << 40)].concat();
    control.write_all(&settings).await.unwrap();
    let closed = within("a close", quic.closed()).await;
    assert!(matches!(
        closed,
        quinn::ConnectionError::ApplicationClosed(_)
    ));
}

/// The harness fails a test in which the proxy panics.
#[tokio::test]
async fn damaged_streams_cause_no_panic() {
    let echo = Echo::start("a");
    let edge = Edge::start(&pool([&echo], "")).await;
    let whole = [
        head(&[("x", "y")]),
        frame(DATA, b"ab"),
        frame(HEADERS, b"\0\0\x21t\x01v"),
    ]
    .concat();
    let mut rng = fastrand::Rng::with_seed(3);
    for _ in 0..100 {
        let mut damaged = whole.clone();
        let start = rng.usize(..damaged.len());
        for byte in damaged[start..].iter_mut().take(rng.usize(1..12)) {
            *byte = if rng.bool() { 0xff } else { rng.u8(..) };
        }
        // Many of them are errors of the whole connection.
        let client = edge.connect().await;
        let (send, mut receive) = open(&client, &damaged).await;
        drop(send);
        let _ = within("an end", receive.read_to_end(1 << 20)).await;
    }
    assert_eq!(edge.connect().await.get("/", &[]).await.status(), 200);
}
