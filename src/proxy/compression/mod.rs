//! Compressing responses: which ones, in which encoding, and how as they stream.

mod encoder;
pub mod headers;
mod stream;

pub use stream::Compressor;
