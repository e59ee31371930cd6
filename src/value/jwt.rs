//! Claims of a JSON Web Token. Nothing is verified: placement is not authentication.

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use serde::de::IgnoredAny;

use super::body::FieldPath;

/// The token in `Bearer TOKEN`.
pub fn bearer(credentials: &[u8]) -> Option<&[u8]> {
    let (scheme, token) = credentials.split_at_checked("Bearer ".len())?;
    scheme
        .eq_ignore_ascii_case(b"Bearer ")
        .then(|| token.trim_ascii())
}

/// Only the middle of the token's three parts is read, so it may still have its `Bearer`.
pub fn claim(token: &[u8], claim: &FieldPath) -> Option<Vec<u8>> {
    let mut parts = token.split(|&byte| byte == b'.');
    let (mut payload, _signature) = (parts.nth(1)?, parts.next()?);
    if parts.next().is_some() {
        return None;
    }
    // RFC 7515 forbids padding, and some issuers add it all the same.
    while let [rest @ .., b'='] = payload {
        payload = rest;
    }
    let payload = URL_SAFE_NO_PAD.decode(payload).ok()?;
    serde_json::from_slice::<IgnoredAny>(&payload).ok()?;
    claim.find(&payload)
}
