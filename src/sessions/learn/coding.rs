//! Decodes the start of a compressed body.

use std::io::Read;

use flate2::bufread::{DeflateDecoder, MultiGzDecoder, ZlibDecoder};
use http::HeaderMap;
use http::header::CONTENT_ENCODING;

/// 8 MiB, the most that HTTP allows zstd (RFC 9659).
const ZSTD_WINDOW_LOG: u32 = 23;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Coding {
    Identity,
    Gzip,
    Deflate,
    Brotli,
    Zstd,
}

impl Coding {
    /// `None` for one that is unknown, and for several.
    pub fn of(headers: &HeaderMap) -> Option<Self> {
        let lines = headers.get_all(CONTENT_ENCODING).into_iter();
        let names = lines.flat_map(|line| line.as_bytes().split(|&byte| byte == b','));
        names
            .map(<[u8]>::trim_ascii)
            .try_fold(Self::Identity, |coding, name| {
                match (coding, &name.to_ascii_lowercase()[..]) {
                    (_, b"" | b"identity") => Some(coding),
                    (Self::Identity, b"gzip" | b"x-gzip") => Some(Self::Gzip),
                    (Self::Identity, b"deflate") => Some(Self::Deflate),
                    (Self::Identity, b"br") => Some(Self::Brotli),
                    (Self::Identity, b"zstd") => Some(Self::Zstd),
                    _ => None,
                }
            })
    }

    /// As much as `input` yields, up to `limit` bytes, and whether that is the whole of it.
    pub fn decode(self, input: &[u8], limit: usize) -> (Vec<u8>, bool) {
        let mut text = Vec::new();
        let read =
            (self.decoder(input)).map(|decoder| decoder.take(limit as u64).read_to_end(&mut text));
        (text, matches!(read, Some(Ok(length)) if length < limit))
    }

    fn decoder(self, input: &[u8]) -> Option<Box<dyn Read + '_>> {
        Some(match self {
            Self::Identity => Box::new(input),
            Self::Gzip => Box::new(MultiGzDecoder::new(input)),
            // Some servers leave out the zlib wrapper, and browsers put up with it.
            Self::Deflate => match *input.first_chunk()? {
                head @ [method, _] if method & 0x0f == 8 && u16::from_be_bytes(head) % 31 == 0 => {
                    Box::new(ZlibDecoder::new(input))
                }
                _ => Box::new(DeflateDecoder::new(input)),
            },
            // This start asks for a window of up to 1 GiB, an extension that HTTP does not have.
            Self::Brotli if input.first()? & 0x7f == 0x11 => return None,
            Self::Brotli => Box::new(brotli::Decompressor::new(input, 4096)),
            Self::Zstd => {
                let mut decoder = zstd::Decoder::with_buffer(input).ok()?;
                decoder.window_log_max(ZSTD_WINDOW_LOG).ok()?;
                Box::new(decoder)
            }
        })
    }
}
