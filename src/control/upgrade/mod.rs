//! `ringway upgrade`: a running process starts the binary that is now on disk, and hands over.
//!
//! | The old process (`successor`) | The new one (`predecessor`) |
//! |---|---|
//! | starts it, and sends its sockets and a `Hello` | loads the config, checks health, says `Ready` |
//! | copies its sessions, and says `Go` | begins to accept, and says `Serving` |
//! | stops accepting, and finishes its connections | answers for the sessions until the old one has gone |
//!
//! The old process serves throughout, and gives up nothing before `Serving`. So any failure until
//! then only ends the new one.

mod descriptors;
mod message;
mod predecessor;
mod successor;
mod supervisor;

pub use predecessor::Predecessor;
pub use successor::{DEFAULT_TIMEOUT, Successor, UpgradeError, Upgraded};
