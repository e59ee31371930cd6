//! Why an attempt failed, and what that means for the next.

use std::fmt;
use std::time::{Instant, SystemTime};

use instant_acme::{Error, Problem};

use super::challenge::Method;
use crate::printable::escape;

const MAX_MESSAGE: usize = 600;

#[derive(Debug, Default)]
pub struct Failure {
    pub message: String,
    /// The CA asks not to be tried before this.
    pub retry_after: Option<SystemTime>,
    /// Any other name would meet it too.
    pub is_general: bool,
    /// The CA could not validate the name in this way.
    pub failed_method: Option<Method>,
}

/// The CA's own words, and its error's short name.
pub fn describe(problem: &Problem) -> String {
    let parts = problem.subproblems.iter().map(|part| &part.detail);
    let details = [&problem.detail].into_iter().chain(parts).flatten();
    let details = details.map(String::as_str).collect::<Vec<_>>().join("; ");
    match problem.r#type.as_deref() {
        Some(kind) => format!("{details} ({})", kind.rsplit(':').next().unwrap_or(kind)),
        None => details,
    }
}

impl From<String> for Failure {
    fn from(message: String) -> Self {
        let start = &message[..message.floor_char_boundary(MAX_MESSAGE)];
        Self {
            message: escape(start).into_owned(),
            ..Self::default()
        }
    }
}

impl From<&str> for Failure {
    fn from(message: &str) -> Self {
        message.to_owned().into()
    }
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        match error {
            Error::Api(problem) => format!("the CA refused: {}", describe(&problem)).into(),
            Error::Timeout(next) => Self {
                retry_after: next.map(|next| SystemTime::now() + (next - Instant::now())),
                .."the CA did not finish the order in time".into()
            },
            Error::Json(error) => format!("the CA's answer is not ACME: {error}").into(),
            // Our own HTTP client's.
            Error::Other(other) => match other.downcast::<Self>() {
                Ok(failure) => *failure,
                Err(other) => other.to_string().into(),
            },
            other => format!("the order failed: {other}").into(),
        }
    }
}

impl fmt::Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.message)
    }
}

impl std::error::Error for Failure {}
