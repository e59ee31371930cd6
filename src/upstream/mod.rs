//! Dialling, pooling, and one exchange with one upstream.
//!
//! Nothing here chooses an upstream or retries. An exchange runs inside its caller's task and
//! reports exactly how far it got, which is what the retry rule needs.
//!
//! A [`ConnectionPool`] lends a [`Connection`], on which it starts an [`Exchange`]. That writes a
//! [`RequestHead`] and an [`Upload`], and reads the response. [`Deadline`], [`Pipe`] and the reads
//! in [`http1`] serve client connections too.

mod buffer;
mod deadline;
mod dial;
mod exchange;
mod failure;
mod fetch;
mod head;
pub mod hop;
pub mod http1;
mod http2;
mod memory;
mod pipe;
mod pool;
mod settings;
mod source;
mod target;
mod upload;

pub use deadline::Deadline;
pub use dial::Stream;
pub use exchange::Exchange;
pub use failure::{Cause, Failure, explain_tls};
pub use fetch::{Fetched, check_connect, fetch};
pub use head::{MAX_HEADERS, OwnedHead, RequestHead};
pub use memory::{MemoryLimit, Reservation};
pub use pipe::Pipe;
pub use pool::{Connection, ConnectionPool};
pub use settings::Settings;
pub use source::{Chunk, Source};
pub use target::{FailureCount, SocketAddress, Target};
pub use upload::Upload;
