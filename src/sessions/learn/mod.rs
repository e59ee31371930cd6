//! Finds the ids that a response issues. No I/O.

mod id;

pub use id::{Id, Ids};
