//! The public placement API: recorded vectors, properties and refusals.

mod faults;
mod properties;
mod vectors;
