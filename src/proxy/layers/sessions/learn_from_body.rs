//! Records the ids in a response's body. Only a frame that completes one waits, for the store.

use std::cell::RefCell;
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use http_body::Frame;

use crate::proxy::body::{Body, Filter};
use crate::sessions::{BodyScanner, Pending, Session};
use crate::upstream::Cause;

pub struct LearnFromBody {
    scanner: BodyScanner,
    session: Rc<RefCell<Session>>,
    upstream: usize,
    /// What the client gets once the store has the id.
    withheld: Option<(Pending, Option<Frame<Bytes>>)>,
}

impl LearnFromBody {
    pub fn new(scanner: BodyScanner, session: Rc<RefCell<Session>>, upstream: usize) -> Self {
        Self {
            scanner,
            session,
            upstream,
            withheld: None,
        }
    }
}

impl Filter<Body> for LearnFromBody {
    fn poll_frame(
        &mut self,
        cx: &mut Context<'_>,
        body: &mut Body,
    ) -> Poll<Result<Option<Frame<Bytes>>, Cause>> {
        let (store, _) = match &mut self.withheld {
            Some(withheld) => withheld,
            empty => {
                let frame = ready!(body.poll_frame(cx))?;
                let ids = match frame.as_ref().and_then(Frame::data_ref) {
                    Some(data) => self.scanner.feed(data, body.is_end_stream()),
                    None => self.scanner.feed(&[], true),
                };
                match self.session.borrow_mut().learn(&ids, self.upstream) {
                    Some(store) => empty.insert((store, frame)),
                    None => return Poll::Ready(Ok(frame)),
                }
            }
        };
        ready!(Pin::new(store).poll(cx));
        Poll::Ready(Ok(self.withheld.take().and_then(|(_, frame)| frame)))
    }

    fn is_done(&self) -> bool {
        self.scanner.is_done()
    }
}
