//! W3C Trace Context: which trace a span is in, and whether that is being recorded.

use std::fmt;

use http::{HeaderMap, HeaderName};

pub static TRACEPARENT: HeaderName = HeaderName::from_static("traceparent");
pub static TRACESTATE: HeaderName = HeaderName::from_static("tracestate");

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Context {
    /// Neither id is 0.
    pub trace: u128,
    pub span: u64,
    pub is_sampled: bool,
}

impl Context {
    /// The start of a new trace.
    pub fn root() -> Self {
        Self {
            trace: fastrand::u128(1..),
            span: fastrand::u64(1..),
            is_sampled: false,
        }
    }

    pub fn child(self) -> Self {
        Self {
            span: fastrand::u64(1..),
            ..self
        }
    }

    /// `None` unless there is exactly one valid `traceparent`.
    pub fn of(headers: &HeaderMap) -> Option<Self> {
        let mut values = headers.get_all(&TRACEPARENT).into_iter();
        let text = values.next().filter(|_| values.next().is_none())?;
        Self::parse(text.to_str().ok()?)
    }

    fn parse(text: &str) -> Option<Self> {
        let mut parts = text.split('-');
        let mut hex = |digits: usize| {
            let is_digit = |byte: u8| matches!(byte, b'0'..=b'9' | b'a'..=b'f');
            let part =
                (parts.next()).filter(|part| part.len() == digits && part.bytes().all(is_digit))?;
            u128::from_str_radix(part, 16).ok()
        };
        let (version, trace, span, flags) = (hex(2)?, hex(32)?, hex(16)? as u64, hex(2)?);
        // A later version may add fields.
        let is_whole = version != 0xff && (version > 0 || parts.next().is_none());
        (is_whole && trace != 0 && span != 0).then_some(Self {
            trace,
            span,
            is_sampled: flags & 1 == 1,
        })
    }
}

/// As `traceparent` carries it.
impl fmt::Display for Context {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "00-{:032x}-{:016x}-0{}",
            self.trace,
            self.span,
            u8::from(self.is_sampled)
        )
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const VALID: &str = "00-0123456789abcdef0123456789abcdef-00000000000000ab-01";

    #[test]
    fn only_a_well_formed_parent_is_followed() {
        assert_eq!(Context::parse(VALID).unwrap().to_string(), VALID);
        let later = format!("01{}-more", &VALID[2..]);
        assert_eq!(Context::parse(&later), Context::parse(VALID));
        for text in [
            format!("{VALID}-more"),
            format!("ff{}", &VALID[2..]),
            VALID.to_uppercase(),
            VALID.replace("00ab", "0000"),
            VALID.replace("0123456789abcdef", "0000000000000000"),
            VALID.replace("-01", "-+1"),
        ] {
            assert_eq!(Context::parse(&text), None, "{text}");
        }
        assert!((0..VALID.len()).all(|end| Context::parse(&VALID[..end]).is_none()));
    }
}
