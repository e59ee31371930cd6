//! Our own HTTP/1.1 client.
//!
//! hyper's client runs each connection as a second task behind a channel, which costs about a
//! third more CPU for each request and hides whether a failed request was written. The price of
//! doing without it is that framing is ours, so `encode` and `decode` are strict and do no I/O.

mod chunked;
mod connection;
pub mod decode;
mod encode;
mod head;
mod read;
mod sender;

pub(super) use connection::Connection;
pub use encode::write_header;
pub use read::{poll_read, poll_read_head, poll_read_up_to};
