//! Finds the ids that a response issues. No I/O.

mod body;
mod coding;
mod id;

use std::time::SystemTime;

use http::HeaderMap;

pub use self::body::BodyScanner;
use self::coding::Coding;
pub use self::id::{Id, Ids};
use crate::placement::Algorithm;
use crate::value::{ResponseValue, Value};

/// A response with more ids in its headers than this is not issuing sessions with the rest.
const MAX_IDS: usize = 16;

/// Where one pool's or route's upstreams issue ids.
#[derive(Clone, Copy)]
pub struct Learner<'a> {
    key: &'a [Value],
    learn: &'a [ResponseValue],
    algorithm: Algorithm,
}

impl<'a> Learner<'a> {
    /// `None` if no response could issue anything.
    #[inline]
    pub fn new(key: &'a [Value], learn: &'a [ResponseValue], algorithm: Algorithm) -> Option<Self> {
        (key.iter().any(Value::is_issuable) || !learn.is_empty()).then_some(Self {
            key,
            learn,
            algorithm,
        })
    }

    #[inline]
    pub fn headers(&self, headers: &HeaderMap) -> Ids {
        let (mut ids, now) = (Ids::new(), SystemTime::now());
        let mut note = |bytes: std::borrow::Cow<'_, [u8]>| {
            if ids.len() < MAX_IDS && ids.iter().all(|id| id.bytes() != &*bytes) {
                ids.push(Id::in_header(bytes));
            }
        };
        for value in self.key {
            value
                .issued(self.algorithm, headers, now)
                .for_each(&mut note);
        }
        for value in self.learn {
            value
                .issued(self.algorithm, headers, now)
                .for_each(&mut note);
        }
        ids
    }

    /// `None` if nothing is learned from bodies, or this one is in a coding that cannot be read.
    #[inline]
    pub fn body(&self, headers: &HeaderMap) -> Option<BodyScanner> {
        if !self.learn.iter().any(ResponseValue::reads_body) {
            return None;
        }
        let scanners = self.learn.iter().filter_map(ResponseValue::scanner);
        Some(BodyScanner::new(Coding::of(headers)?, scanners.collect()))
    }
}
