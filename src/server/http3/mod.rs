//! HTTP/3, on quinn and `h3`.
//!
//! One worker reads a listener's UDP port (`accept`), and quinn passes each packet on by its
//! connection id. A client that changes its address therefore still reaches its connection, which
//! `SO_REUSEPORT` could not promise. Each `connection` lives on the worker that had fewest, which
//! decrypts and sends its packets. Each `stream` is a task there, and calls the proxy.

mod accept;
mod connection;
mod frames;
mod request_body;
mod settings;
mod stream;
mod streams;
mod transport;

pub use accept::spawn as spawn_acceptor;
pub use connection::spawn as spawn_connection;
