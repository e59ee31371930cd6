//! Where a request's body comes from. Each HTTP version that faces clients implements this.

use std::task::{Context, Poll};

use bytes::Bytes;
use http::HeaderMap;
use http_body::Frame;

use super::failure::Cause;
use super::pipe::Pipe;

/// A client's request body. It is dropped as soon as it has ended, or nobody needs the rest.
pub trait Source {
    /// The next chunk, or `None` at the end. A source that can splice may fill `pipe`, which is
    /// empty, in place of returning data.
    fn poll_chunk(
        &mut self,
        cx: &mut Context<'_>,
        pipe: Option<&mut Pipe>,
    ) -> Poll<Result<Option<Chunk>, Cause>>;

    /// Whether the last chunk has been given, as far as is known.
    fn is_end_stream(&self) -> bool;

    fn can_splice(&self) -> bool {
        false
    }
}

pub enum Chunk {
    Data(Bytes),
    /// So many bytes are now in the caller's pipe.
    Spliced(usize),
    Trailers(HeaderMap),
}

impl Chunk {
    /// How many bytes of the body it stands for.
    pub fn size(&self) -> usize {
        match self {
            Self::Data(data) => data.len(),
            Self::Spliced(count) => *count,
            Self::Trailers(_) => 0,
        }
    }

    /// What one poll of an `http_body::Body` gave.
    pub fn from_frame<E>(frame: Option<Result<Frame<Bytes>, E>>) -> Result<Option<Self>, Cause> {
        let frame = frame.transpose().map_err(|_| Cause::ClientBody)?;
        Ok(frame.map(|frame| match frame.into_data() {
            Ok(data) => Self::Data(data),
            Err(frame) => Self::Trailers(frame.into_trailers().unwrap_or_default()),
        }))
    }
}
