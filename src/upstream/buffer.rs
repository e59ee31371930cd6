//! Part of a request's body, held in memory.

use bytes::Bytes;
use http::HeaderMap;

use super::source::Chunk;

#[derive(Default)]
pub(super) struct Buffer {
    /// Most bodies are one chunk, which needs no copy.
    first: Bytes,
    /// A copy, since each chunk may hold on to a far larger buffer.
    rest: Vec<u8>,
    pub trailers: Option<HeaderMap>,
}

impl Buffer {
    pub fn size(&self) -> usize {
        self.first.len() + self.rest.len()
    }

    pub fn is_empty(&self) -> bool {
        self.size() == 0 && self.trailers.is_none()
    }

    pub fn data(&self) -> [&[u8]; 2] {
        [&self.first, &self.rest]
    }

    /// Spliced bytes never reach memory, so they cannot be held.
    pub fn push(&mut self, chunk: &Chunk) {
        match chunk {
            Chunk::Data(data) if self.size() == 0 => self.first = data.clone(),
            Chunk::Data(data) => self.rest.extend_from_slice(data),
            Chunk::Trailers(trailers) => self.trailers = Some(trailers.clone()),
            Chunk::Spliced(_) => {}
        }
    }

    pub fn pop(&mut self) -> Option<Chunk> {
        if !self.first.is_empty() {
            Some(Chunk::Data(std::mem::take(&mut self.first)))
        } else if !self.rest.is_empty() {
            Some(Chunk::Data(std::mem::take(&mut self.rest).into()))
        } else {
            self.trailers.take().map(Chunk::Trailers)
        }
    }
}
