//! Dialling, pooling, and one exchange with one upstream.
//!
//! Nothing here chooses an upstream or retries. An exchange runs inside its caller's task and
//! reports exactly how far it got, which is what the retry rule needs.

mod ask;
mod deadline;
mod dial;
mod exchange;
mod failure;
pub mod hop;
pub mod http1;
mod http2;
mod link;
mod pipe;
mod tap;
mod target;
mod upload;

pub use ask::{Answer, Plain, ask, reach};
pub use deadline::Deadline;
pub use dial::Stream;
pub use exchange::{Exchange, MAX_FIELDS, RequestHead, ResponseHead, Terms};
pub use failure::{Cause, Failure, explain_tls};
pub use link::Link;
pub use pipe::Pipe;
pub use tap::Tap;
pub use target::{Peer, Strikes, Target};
pub use upload::Upload;
