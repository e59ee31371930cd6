//! Sessions through `ringway upgrade`.
//!
//! The old process sends the new one its tables. For as long as it still has connections, it then
//! treats the new one as its store: it asks about keys that it does not know, and reports an id
//! before the client has it. It also passes on use, so that a session with an open tunnel lives.

mod message;
mod receiver;
mod sender;

pub use receiver::receive;
pub use sender::Sender;
