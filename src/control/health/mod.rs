//! Whether each upstream is up: a `monitor`'s `check_loop` runs each `check`, and `state` weighs
//! the results.

mod check;
mod check_loop;
mod monitor;
mod state;
mod tls;

pub use monitor::{Context, Destination, Monitor, Settings};
