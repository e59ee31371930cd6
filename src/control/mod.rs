//! The control plane, and the only writer of snapshots: reloads, health and discovery.
//!
//! Everything here runs on one thread that serves no client. A task for each upstream (`health`)
//! and for each name or Service (`discovery`) keeps its own results, and notifies the `controller`.
//! That applies those changes and reloads, one at a time: the `updater` reads the results through
//! the `membership`, has a whole snapshot built on another thread, and swaps it in (`publish`).

pub mod upgrade;

mod analysis;
mod build;
mod controller;
mod describe;
mod discovery;
mod handle;
mod health;
mod lifecycle;
mod membership;
mod publish;
mod rate_limit;
mod reload;
mod report;
mod signals;
mod source;
mod systemd;
mod task;
mod updater;
mod watch;

pub use handle::Handle;
pub use lifecycle::run;
pub use reload::{ReloadError, Reloadable};
pub use report::{Change, PoolReport, Report};
pub use source::Source;
