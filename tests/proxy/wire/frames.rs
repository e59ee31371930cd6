//! An HTTP/2 upstream frame by frame, for what the `h2` crate will not send.

use crate::support::{Conn, RawUpstream};

const DATA: u8 = 0;
const HEADERS: u8 = 1;
pub const RST_STREAM: u8 = 3;
const SETTINGS: u8 = 4;
const PING: u8 = 6;
const GOAWAY: u8 = 7;
const WINDOW_UPDATE: u8 = 8;

const END_STREAM: u8 = 1;
const END_HEADERS: u8 = 4;
const ACK: u8 = 1;

pub struct Frames(Conn);

struct Frame {
    kind: u8,
    flags: u8,
    stream: u32,
    payload: Vec<u8>,
}

impl Frames {
    /// The next connection, whose windows hold any test's request.
    pub async fn accept(upstream: &mut RawUpstream) -> Self {
        let mut frames = Self(upstream.accept().await);
        frames.0.bytes(24).await;
        let window = (1_u32 << 30).to_be_bytes();
        let initial_window = [&[0, 4], &window[..]].concat();
        frames.send(SETTINGS, 0, 0, &initial_window).await;
        frames.send(WINDOW_UPDATE, 0, 0, &window).await;
        frames
    }

    pub async fn send(&mut self, kind: u8, flags: u8, stream: u32, payload: &[u8]) {
        let length = (payload.len() as u32).to_be_bytes();
        let frame = [&length[1..], &[kind, flags], &stream.to_be_bytes(), payload];
        self.0.send(frame.concat()).await;
    }

    /// The next frame of this kind. Settings and pings are answered on the way.
    async fn next(&mut self, wanted: u8) -> Frame {
        loop {
            let frame = self.any().await;
            if frame.kind == wanted {
                return frame;
            }
        }
    }

    /// Reads a request to its end, and returns its stream and its body.
    pub async fn request(&mut self) -> (u32, Vec<u8>) {
        let (mut frame, mut body) = (self.next(HEADERS).await, Vec::new());
        while frame.flags & END_STREAM == 0 {
            frame = self.next(DATA).await;
            body.append(&mut frame.payload);
        }
        (frame.stream, body)
    }

    /// An empty 200.
    pub async fn respond(&mut self, stream: u32) {
        self.send(HEADERS, END_HEADERS | END_STREAM, stream, &[0x88])
            .await;
    }

    /// Says in good order that no stream past `last` was processed.
    pub async fn go_away(&mut self, last: u32) {
        let payload = [last.to_be_bytes(), [0; 4]];
        self.send(GOAWAY, 0, 0, payload.as_flattened()).await;
    }

    async fn any(&mut self) -> Frame {
        let head = self.0.bytes(9).await;
        let length = u32::from_be_bytes([0, head[0], head[1], head[2]]);
        let frame = Frame {
            kind: head[3],
            flags: head[4],
            stream: u32::from_be_bytes(head[5..].try_into().unwrap()),
            payload: self.0.bytes(length as usize).await,
        };
        match (frame.kind, frame.flags) {
            (SETTINGS, 0) => self.send(SETTINGS, ACK, 0, &[]).await,
            (PING, 0) => self.send(PING, ACK, 0, &frame.payload).await,
            _ => {}
        }
        frame
    }
}
