//! The spans that wait to be exported. A request never waits for room.
#![cfg_attr(not(feature = "otlp"), allow(dead_code))]

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, SystemTime};

use tokio::sync::{mpsc, oneshot};

use super::span::Span;

pub static EXPORTED: AtomicU64 = AtomicU64::new(0);
/// For want of room, or because the receiver did not take them.
pub static DROPPED: AtomicU64 = AtomicU64::new(0);

/// How many spans have come to each end.
pub fn outcomes() -> [(&'static str, u64); 2] {
    [
        ("exported", EXPORTED.load(Relaxed)),
        ("dropped", DROPPED.load(Relaxed)),
    ]
}

pub enum Message {
    Span(Span),
    /// Export what has come so far, and then answer.
    Flush(oneshot::Sender<()>),
}

#[derive(Clone)]
pub struct Queue(pub mpsc::Sender<Message>);

impl Queue {
    pub fn end(&self, mut span: Span) {
        span.end = SystemTime::now().max(span.start);
        if self.0.try_send(Message::Span(span)).is_err() {
            DROPPED.fetch_add(1, Relaxed);
        }
    }

    pub async fn flush(&self, timeout: Duration) {
        let (done, flushed) = oneshot::channel();
        let flush = async {
            let _ = self.0.send(Message::Flush(done)).await;
            let _ = flushed.await;
        };
        let _ = tokio::time::timeout(timeout, flush).await;
    }
}
