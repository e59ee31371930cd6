//! What the tests of this folder share.

use std::sync::Arc;
use std::sync::mpsc;
use std::time::Duration;

use super::clock::Millis;
use super::entries::Entries;
use crate::config;

pub const IDLE: Millis = 60_000;

pub fn entries(max: usize) -> Arc<Entries> {
    let limits = config::Sessions {
        idle: Duration::from_millis(IDLE),
        max,
        learn: Vec::new(),
    };
    Arc::new(Entries::new("api", &limits, mpsc::sync_channel(1).0))
}
