//! HTTP/2 to upstreams, on `h2` directly: hyper's client says neither how many streams are free
//! nor whether a failed stream was processed.

mod connection;
mod pool;
mod stream;

pub(super) use connection::Permit;
pub(super) use pool::Pool;
pub(super) use stream::Stream;
