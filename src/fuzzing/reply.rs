//! The HTTP/1 reply codec.

use bytes::Bytes;
use http::{HeaderMap, StatusCode};

use crate::upstream::hop;
use crate::upstream::http1::decode::Decoder;

/// Small, so that short inputs reach the limit.
const MAX_HEAD: usize = 512;

#[derive(Debug, Default, PartialEq)]
pub(super) struct Decoded {
    pub status: StatusCode,
    pub headers: HeaderMap,
    pub body: Vec<u8>,
    pub trailers: Option<HeaderMap>,
    pub is_whole: bool,
    pub is_reusable: bool,
    /// Bytes past the reply's end.
    pub surplus: usize,
}

/// The result is the same however the bytes are split, and holds nothing that frames a message.
pub fn reply(data: &[u8]) {
    let mut rng = fastrand::Rng::with_seed(xxhash_rust::xxh64::xxh64(data, 0));
    for was_head in [false, true] {
        let whole = decode(data, was_head, || usize::MAX);
        assert_eq!(whole, decode(data, was_head, || 1));
        assert_eq!(whole, decode(data, was_head, || rng.usize(1..40)));
        let Some(reply) = whole else { continue };
        let is_switch = |name| reply.status == StatusCode::SWITCHING_PROTOCOLS && name == "upgrade";
        for (name, value) in reply.headers.iter().chain(reply.trailers.iter().flatten()) {
            assert!(!hop::is_hop_by_hop(name) || is_switch(name));
            assert!(
                !value
                    .as_bytes()
                    .iter()
                    .any(|byte| matches!(byte, b'\r' | b'\n' | 0))
            );
        }
        let lengths: Vec<_> = reply.headers.get_all("content-length").iter().collect();
        assert!(lengths.len() <= 1);
        if let Some(length) = lengths.first().filter(|_| reply.is_whole && !was_head) {
            assert_eq!(length.to_str().unwrap().parse(), Ok(reply.body.len()));
        }
    }
}

/// Feeds `data` in pieces, then ends the stream. `None` if the final response's headers never came.
pub(super) fn decode(
    data: &[u8],
    was_head: bool,
    mut piece: impl FnMut() -> usize,
) -> Option<Decoded> {
    let (mut decoder, mut reply) = (Decoder::new(MAX_HEAD, was_head), Decoded::default());
    let mut rest = Bytes::copy_from_slice(data);
    let mut read =
        |rest: &mut Bytes| (!rest.is_empty()).then(|| rest.split_to(piece().min(rest.len())));
    let mut input;
    reply.status = loop {
        input = read(&mut rest)?;
        if let Some(head) = decoder.head(&mut input, &mut reply.headers).ok()? {
            break head.status;
        }
    };
    while !decoder.is_done() {
        match decoder
            .body(&mut input)
            .map(|frame| frame.map(|frame| frame.into_data()))
        {
            Ok(Some(Ok(data))) => reply.body.extend_from_slice(&data),
            Ok(Some(Err(frame))) => reply.trailers = frame.into_trailers().ok(),
            Ok(None) if decoder.is_done() => {}
            Ok(None) => match read(&mut rest) {
                Some(more) => input = more,
                None => break,
            },
            Err(_) => return Some(reply),
        }
    }
    (reply.is_whole, reply.is_reusable) = (decoder.end(), decoder.is_reusable());
    reply.surplus = input.len() + rest.len();
    Some(reply)
}
