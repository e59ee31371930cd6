//! The checks that a request passes before any upstream hears of it, and its route.

use std::net::IpAddr;
use std::rc::Rc;

use http::header::{CONNECTION, HOST, TRANSFER_ENCODING};
use http::{HeaderMap, HeaderValue, Method, Request, Uri, Version};
use hyper::body::Incoming;

use super::Session;
use super::headers::{Kind, Kinds};
use super::problem::{self, Problem};
use super::view::View;
use super::visit::Visit;
use crate::config::Config;
use crate::routing::key::Sources;
use crate::routing::{Unrouted, client};
use crate::upstream::{MAX_HEADERS, hop};

/// A request's head as it arrived.
pub struct Head {
    pub method: Method,
    pub uri: Uri,
    pub version: Version,
    pub headers: HeaderMap,
    pub kinds: Kinds,
    /// The peer is a trusted proxy.
    pub is_trusted: bool,
    pub client: IpAddr,
}

pub struct Call {
    pub head: Head,
    pub visit: Visit,
    pub view: Rc<View>,
    pub verdict: Verdict,
}

#[derive(Clone, Copy)]
pub enum Verdict {
    /// An index into the config's routes.
    Route(usize),
    Redirect,
    Refuse(&'static Problem),
}

pub(super) fn admit(session: &Rc<Session>, request: Request<Incoming>) -> Call {
    let view = session.worker.view();
    let (parts, body) = request.into_parts();
    let head = Head::new(parts, session.peer, &view.snapshot.config);
    let visit = Visit::begin(session.clone(), &view.snapshot, &head, body);
    let verdict = judge(session, &view, &head).unwrap_or_else(Verdict::Refuse);
    Call {
        head,
        visit,
        view,
        verdict,
    }
}

fn judge(session: &Session, view: &View, head: &Head) -> Result<Verdict, &'static Problem> {
    if session.surplus {
        return Err(problem::TOO_MANY_CONNECTIONS);
    }
    head.check()?;
    let host = head.host().unwrap_or_default();
    if session.redirects {
        return if host.is_empty() {
            Err(problem::BAD_HOST)
        } else {
            Ok(Verdict::Redirect)
        };
    }
    match view.snapshot.route(host, head.uri.path()) {
        Ok(route) => Ok(Verdict::Route(route)),
        Err(Unrouted::NoMatch) => Err(problem::NO_ROUTE),
        Err(Unrouted::Ambiguous) => Err(problem::AMBIGUOUS_PATH),
    }
}

impl Head {
    pub fn new(parts: http::request::Parts, peer: IpAddr, config: &Config) -> Self {
        let is_trusted = client::is_trusted(peer, &config.trusted_proxies);
        Self {
            kinds: Kinds::of(&parts.headers),
            client: if is_trusted {
                client::address(peer, &parts.headers, &config.trusted_proxies)
            } else {
                peer
            },
            is_trusted,
            method: parts.method,
            uri: parts.uri,
            version: parts.version,
            headers: parts.headers,
        }
    }

    /// An absolute target or `:authority` outranks `Host` (RFC 9112, 3.2.2).
    pub fn host(&self) -> Option<&[u8]> {
        match self.uri.authority() {
            Some(authority) => Some(authority.as_str().as_bytes()),
            None => match self.headers.iter().next() {
                // It nearly always comes first, which saves hashing its name.
                Some((name, host)) if name == HOST => Some(host.as_bytes()),
                _ => self.headers.get(HOST).map(|host| host.as_bytes()),
            },
        }
    }

    /// The path and query as sent. Of an absolute target with no path, it starts with `?`.
    pub fn target(&self) -> &str {
        self.uri
            .path_and_query()
            .map_or("", |target| target.as_str())
    }

    pub fn sources(&self) -> Sources<'_> {
        Sources {
            uri: &self.uri,
            host: self.host().unwrap_or_default(),
            headers: &self.headers,
            client: self.client,
        }
    }

    /// Whether an HTTP/1 client is sure to get no further request onto the connection.
    pub fn is_last(&self) -> bool {
        if !self.kinds.has(Kind::Connection) {
            return self.version == Version::HTTP_10;
        }
        // hyper reads no token from a value that is not ASCII.
        let mut lists = self
            .headers
            .get_all(CONNECTION)
            .into_iter()
            .filter_map(|list| list.to_str().ok());
        lists.any(|list| hop::has_token(list.as_bytes(), "close"))
    }

    /// What hyper lets through, and a proxy must not.
    pub fn check(&self) -> Result<(), &'static Problem> {
        if self.method == Method::CONNECT {
            return Err(problem::CONNECT);
        }
        if self.headers.len() > MAX_HEADERS {
            return Err(problem::TOO_MANY_FIELDS);
        }
        match self.target().as_bytes() {
            [b'/' | b'?', ..] => {}
            b"*" if self.method == Method::OPTIONS => {}
            _ => return Err(problem::BAD_TARGET),
        }
        // A map yields the values of one name together, and `Host` nearly always first.
        let hosts = self.headers.iter().skip_while(|(name, _)| *name != HOST);
        let mut hosts = hosts.map_while(|(name, host)| (name == HOST).then_some(host));
        let authority = self
            .uri
            .authority()
            .map(|authority| authority.as_str().as_bytes());
        let has_one = match hosts.next() {
            Some(host) => is_host(host.as_bytes()) && hosts.next().is_none(),
            None => {
                self.version == Version::HTTP_10
                    || (self.version == Version::HTTP_2 && authority.is_some())
            }
        };
        if !has_one || !authority.is_none_or(is_host) {
            return Err(problem::BAD_HOST);
        }
        // RFC 9113, 8.2.1 calls this malformed, and `h2` accepts it.
        let is_padded = |value: &HeaderValue| value.as_bytes().trim_ascii().len() != value.len();
        if self.version == Version::HTTP_2 && self.headers.values().any(is_padded) {
            return Err(problem::PADDED_FIELD);
        }
        if self.kinds.has(Kind::TransferEncoding) {
            let codings = self.headers.get_all(TRANSFER_ENCODING).into_iter();
            if !codings
                .map(|coding| coding.as_bytes().eq_ignore_ascii_case(b"chunked"))
                .eq([true])
            {
                return Err(problem::UNKNOWN_CODING);
            }
        }
        Ok(())
    }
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
