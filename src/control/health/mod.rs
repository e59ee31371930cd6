//! Whether each upstream is up: a `monitor` runs each `check`, and `state` weighs the results.

mod check;
mod monitor;
mod state;
mod tls;

pub use monitor::{Context, Destination, Monitor, Settings};
