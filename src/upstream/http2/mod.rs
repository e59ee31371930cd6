//! HTTP/2 to upstreams, on `h2` directly: hyper's client says neither how many streams are free
//! nor whether a failed stream was processed.

mod call;
mod connections;

pub(super) use call::Call;
pub(super) use connections::{Connections, Seat};

use super::Cause;

fn broken(error: h2::Error) -> Cause {
    if error.is_library() {
        return Cause::Malformed("a breach of HTTP/2, or a head over max_header_size");
    }
    if let Some(reason) = error.reason().filter(|_| error.is_reset()) {
        return Cause::Reset(reason);
    }
    Cause::Closed(Some(std::io::Error::other(error)))
}
