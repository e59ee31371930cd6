//! Refuses what an HTTP parser lets through, and a proxy must not.

use http::header::TRANSFER_ENCODING;
use http::{HeaderValue, Method, Version};

use crate::proxy::error::{self, Error};
use crate::proxy::head::Head;
use crate::proxy::headers::HeaderKind;
use crate::proxy::request::Request;
use crate::proxy::response::Response;
use crate::proxy::stages::RequestService;
use crate::upstream::MAX_HEADERS;

pub struct Validate<S>(pub S);

impl<S: RequestService> RequestService for Validate<S> {
    async fn call(&self, request: &Request) -> Box<Response> {
        if request.client.is_over_limit {
            return request.refuse(error::TOO_MANY_CONNECTIONS);
        }
        if let Err(error) = check(&request.head) {
            return request.refuse(error);
        }
        self.0.call(request).await
    }
}

fn check(head: &Head) -> Result<(), &'static Error> {
    if head.method == Method::CONNECT {
        return Err(error::CONNECT);
    }
    if head.headers.len() > MAX_HEADERS {
        return Err(error::TOO_MANY_HEADERS);
    }
    match head.target().as_bytes() {
        [b'/' | b'?', ..] => {}
        b"*" if head.method == Method::OPTIONS => {}
        _ => return Err(error::BAD_TARGET),
    }
    let authority = head
        .uri
        .authority()
        .map(|authority| authority.as_str().as_bytes());
    let has_one = match &head.host_header {
        (Some(host), count) => *count == 1 && is_host(host.as_bytes()),
        (None, _) => {
            head.version == Version::HTTP_10
                || (head.version >= Version::HTTP_2 && authority.is_some())
        }
    };
    if !has_one || !authority.is_none_or(is_host) {
        return Err(error::BAD_HOST);
    }
    // RFC 9113, 8.2.1 calls this malformed, and `h2` accepts it.
    let is_padded = |value: &HeaderValue| value.as_bytes().trim_ascii().len() != value.len();
    if head.version >= Version::HTTP_2 && head.headers.values().any(is_padded) {
        return Err(error::PADDED_HEADER);
    }
    if head.kinds.has(HeaderKind::TransferEncoding) {
        let codings = head.headers.get_all(TRANSFER_ENCODING).into_iter();
        if !codings
            .map(|coding| coding.as_bytes().eq_ignore_ascii_case(b"chunked"))
            .eq([true])
        {
            return Err(error::UNKNOWN_CODING);
        }
    }
    Ok(())
}

/// Whether `value` is `host[:port]` (RFC 3986, 3.2.2), or empty.
fn is_host(value: &[u8]) -> bool {
    let is_plain = |byte: &u8| {
        byte.is_ascii_alphanumeric()
            || matches!(byte, b'.' | b'-')
            || b"_~%!$&'()*+,;=".contains(byte)
    };
    let rest = match value {
        [b'[', literal @ ..] => {
            let length = literal
                .iter()
                .take_while(|byte| is_plain(byte) || **byte == b':')
                .count();
            literal[length..].strip_prefix(b"]")
        }
        name => Some(&name[name.iter().take_while(|byte| is_plain(byte)).count()..]),
    };
    match rest {
        Some([]) => true,
        Some([b':', port @ ..]) => port.iter().all(u8::is_ascii_digit),
        _ => false,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_host_is_a_name_or_literal_and_a_port() {
        for host in ["", "a", "A_b.test.:80", "a:", "[::1]", "[fe80::1%25a]:8"] {
            assert!(is_host(host.as_bytes()), "{host}");
        }
        for host in [
            "a b", "a/b", "u@a", "a:b", "a:1:2", "[::1", "[::1]x", "::1", "a?", "a#", "é",
        ] {
            assert!(!is_host(host.as_bytes()), "{host}");
        }
    }
}
