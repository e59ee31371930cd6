//! The one writer: reloads, health and discovery.
//!
//! Everything here runs on one thread that serves no client. A task for each upstream (`monitor`)
//! and for each DNS name (`dns`) keeps its own findings and rings one bell. The `writer` answers
//! the bell and reloads, one at a time: it reads the findings through the `roster`, has a whole
//! snapshot built on another thread, and swaps it in (`publish`).

mod describe;
mod dns;
mod handle;
mod health;
mod lifecycle;
mod monitor;
mod pace;
mod probe;
mod publish;
mod reload;
mod report;
mod roster;
mod signals;
mod source;
mod task;
mod watch;
mod writer;

pub use handle::{Handle, ReloadError, Summary};
pub use lifecycle::run;
pub use report::{Cause, Change, PoolReport, Reloads, Report};
pub use source::Source;

use crate::config::Config;

/// A part of the process above this module that follows the config: the admin listener.
pub trait Companion {
    type Prepared;

    /// Does whatever can fail, and changes nothing. Dropping the result abandons it.
    fn prepare(&self, config: &Config) -> Result<Self::Prepared, String>;

    fn commit(&mut self, prepared: Self::Prepared);
}
