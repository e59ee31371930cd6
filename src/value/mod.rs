//! The value language: what to read from a request or a response. No I/O.
//!
//! A [`Value`] is read from a [`Request`], and is either some bytes or absent. One that lies in
//! the body answers [`NeedsBody`] until a [`Peek`] has seen enough of it. `docs/values.md` is the
//! manual.
#![allow(dead_code, unused_imports)]

mod body;
pub mod certificate;
pub mod cookie;
pub mod dialect;
mod expression;
mod jwt;
mod mask;
pub mod path;
mod pattern;
pub mod query;
mod request;
mod response;
mod set_cookie;
mod source;
pub mod suggest;
mod template;
#[cfg(test)]
mod tests;
mod transform;

pub use body::{BodyField, FieldPath, NeedsBody, Peek, Scan};
pub use expression::{Input, Value};
pub use mask::{PathMask, QueryMask};
pub use pattern::Pattern;
pub use request::{Request, host_name};
pub use response::{ResponseScanner, ResponseSource, ResponseValue};
pub use source::{Read, Source, network};
pub use template::Template;
pub use transform::Transform;
