//! TOML text to the file's own types, each value with its place.
//!
//! Every type here both reads itself and describes itself as JSON Schema, and [`file`] declares
//! each key once for both, so the schema cannot drift from the parser.

pub mod acme;
mod document;
pub mod file;
mod foreign;
mod quantity;
mod reader;
pub mod routes;
mod scalar;
mod size;
mod switch;
mod table;
mod url;
mod values;
mod web;

pub use document::{read, schema};
pub use reader::{Field, List, Map};
pub use scalar::{FileName, Text, Word};
pub use size::check_size;
pub use switch::{Switch, Toggle};
pub use values::Computable;
pub use web::{EditableHeader, HostHeader, Lookup};
