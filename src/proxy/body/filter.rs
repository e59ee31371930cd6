//! Lets a layer watch or change a response's body as it streams.

use std::task::{Context, Poll};

use bytes::Bytes;
use http_body::Frame;

use crate::upstream::Cause;

/// Stands between a body and its reader. Nothing is spliced past it.
pub trait Filter<B> {
    fn poll_frame(
        &mut self,
        cx: &mut Context<'_>,
        body: &mut B,
    ) -> Poll<Result<Option<Frame<Bytes>>, Cause>>;

    /// Asked after each frame. If so, the filter is dropped and the rest passes as it is.
    fn is_done(&self) -> bool;
}

pub struct Filtered<B> {
    pub filter: Box<dyn Filter<B>>,
    pub inner: B,
}
