//! Dialling, pooling, and one exchange with one upstream.
//!
//! Nothing here chooses an upstream or retries. An exchange runs inside its caller's task and
//! reports exactly how far it got, which is what the retry rule needs.

mod deadline;
mod dial;
mod exchange;
mod failure;
mod fetch;
pub mod hop;
pub mod http1;
mod http2;
mod link;
mod pipe;
mod tap;
mod target;
mod upload;

pub use deadline::Deadline;
pub use dial::Stream;
pub use exchange::{Exchange, MAX_HEADERS, RequestHead, ResponseHead, Settings};
pub use failure::{Cause, Failure, explain_tls};
pub use fetch::{Fetched, OwnedHead, check_connect, fetch};
pub use link::Link;
pub use pipe::Pipe;
pub use tap::Tap;
pub use target::{FailureCount, SocketAddress, Target};
pub use upload::Upload;
