//! The value language: what to read from a request or a response. No I/O.
//!
//! A [`Value`] is read from a [`Request`], and is either some bytes or absent. One that lies in
//! the body answers [`NeedsBody`] until a [`Peek`] has seen enough of it. `docs/reference/values.md` is the
//! manual.

mod body;
pub mod certificate;
mod condition;
pub mod cookie;
mod expression;
mod jwt;
mod mask;
pub mod path;
mod pattern;
pub mod prefix;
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
mod url;

pub use body::{BodyField, FieldPath, NeedsBody, Peek, Scan};
pub use condition::{Condition, Test};
pub use expression::{Input, Value};
pub use mask::{PathMask, QueryMask};
pub use pattern::Pattern;
pub use request::{Request, host_name};
pub use response::{ResponseScanner, ResponseSource, ResponseValue};
pub use source::{Source, network};
pub use template::Template;
pub use transform::Transform;
pub use url::{Redirect, Rewrite, Unbuilt};
