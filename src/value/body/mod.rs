//! Values inside a body, found while it is still arriving.
//!
//! Each scanner is shown all of the body so far, again and again, and goes on from where it
//! stopped. So the work is linear, and the answer does not depend on how the body was split.

mod chat;
mod field;
mod form;
mod growth;
mod json;
mod peek;
mod scan;

pub use field::{FieldPath, FieldScanner};
pub use growth::Growth;
pub use peek::{BodyField, NeedsBody, Peek};
pub use scan::Scan;
