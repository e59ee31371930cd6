//! `match` and `jwt`: the steps that turn a source's bytes into a value.

use std::borrow::Cow;
use std::fmt;

use super::body::FieldPath;
use super::jwt;
use super::pattern::Pattern;

/// `match` is applied first, so it can cut out the token that `jwt` then reads.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Transform {
    pub pattern: Option<Pattern>,
    pub claim: Option<FieldPath>,
}

impl Transform {
    pub fn is_empty(&self) -> bool {
        self.pattern.is_none() && self.claim.is_none()
    }

    pub fn apply<'a>(&self, mut bytes: Cow<'a, [u8]>) -> Option<Cow<'a, [u8]>> {
        if let Some(pattern) = &self.pattern {
            let range = pattern.find(&bytes)?;
            bytes = match bytes {
                Cow::Borrowed(bytes) => bytes[range].into(),
                Cow::Owned(bytes) => bytes[range].to_vec().into(),
            };
        }
        if let Some(claim) = &self.claim {
            bytes = jwt::claim(&bytes, claim)?.into();
        }
        (!bytes.is_empty()).then_some(bytes)
    }
}

/// The further keys of a TOML table, each after its comma.
impl fmt::Display for Transform {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let Some(pattern) = &self.pattern {
            write!(f, ", match = {pattern}")?;
        }
        match &self.claim {
            Some(claim) => write!(f, ", jwt = {:?}", claim.to_string()),
            None => Ok(()),
        }
    }
}
