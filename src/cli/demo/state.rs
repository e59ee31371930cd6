//! What the demo's user has changed so far.

use std::net::SocketAddr;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use crate::cli::client::local;
use crate::control::Handle;

/// The last one joins the pool when it is asked to.
pub const NAMES: [&str; 4] = ["a", "b", "c", "d"];

#[derive(Default)]
pub struct State {
    /// Which upstreams fail their health check.
    pub down: [AtomicBool; NAMES.len()],
    pub sessions: AtomicBool,
    pub scaled_up: AtomicBool,
    /// Set once the proxy runs.
    pub handle: OnceLock<Handle>,
}

impl State {
    /// Whether the config has `sessions`, and the last upstream.
    pub fn settings(&self) -> (bool, bool) {
        (self.sessions.load(Relaxed), self.scaled_up.load(Relaxed))
    }

    /// Changes one of the two settings, and reloads. Says what changed.
    pub async fn set(&self, setting: &AtomicBool, value: bool) -> Result<String, String> {
        setting.store(value, Relaxed);
        match self.handle()?.reload().await {
            Ok(summary) if summary.changes.is_empty() => Ok("nothing changed".into()),
            Ok(summary) => Ok(summary.changes.join("\n")),
            Err(error) => Err(error.lines().join("\n")),
        }
    }

    pub fn proxy(&self) -> Result<SocketAddr, String> {
        Ok(local(self.handle()?.report().listeners[0]))
    }

    fn handle(&self) -> Result<&Handle, &'static str> {
        self.handle.get().ok_or("the proxy is still starting")
    }
}
