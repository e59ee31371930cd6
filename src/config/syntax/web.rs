//! Strings from HTTP and the network: addresses, paths, headers, cookie attributes.

use std::net::{IpAddr, SocketAddr};
use std::ops::RangeInclusive;

use http::uri::{Authority, PathAndQuery};
use http::{HeaderName, HeaderValue, Method};
use ipnet::{IpNet, Ipv4Net};
use rustls::pki_types::ServerName;

use super::scalar::{FileName, Text};
use crate::config::address::{self, Target};
use crate::config::{AccessLog, HostPattern, RedisNode, Service, suggest};

pub struct ListenAddress(pub SocketAddr);
pub struct DnsServer(pub SocketAddr);
pub struct RoutePath(pub String);
pub struct HostHeader(pub HeaderValue);
pub struct Statuses(pub Vec<RangeInclusive<u16>>);
pub struct CookieName(pub String);
pub struct CookiePath(pub String);
pub struct CookieDomain(pub String);

/// The name of a header that the config may set or remove.
pub struct EditableHeader(pub HeaderName);

impl Text for ListenAddress {
    const EXPECTED: &str = "an address such as \"127.0.0.1:8080\" or \":8080\"";
    const EXAMPLES: &[&str] = &["127.0.0.1:8080", ":8080"];

    fn parse(text: &str) -> Result<Self, String> {
        address::listen_address(text).map(Self)
    }
}

impl Text for DnsServer {
    const EXPECTED: &str = "an IP address with an optional port, such as \"127.0.0.1:53\"";

    fn parse(text: &str) -> Result<Self, String> {
        let text = text.trim();
        let bare = text
            .trim_matches(['[', ']'])
            .parse()
            .map(|ip| SocketAddr::new(ip, 53));
        match text.parse().or(bare) {
            Ok(server) if server.port() != 0 => Ok(Self(server)),
            _ => Err(format!("expected {}", Self::EXPECTED)),
        }
    }
}

impl Text for IpNet {
    const EXPECTED: &str = "an IP address or a network such as \"10.0.0.0/8\"";

    fn parse(text: &str) -> Result<Self, String> {
        let text = text.trim();
        let single = text
            .trim_matches(['[', ']'])
            .parse::<IpAddr>()
            .map(IpNet::from);
        let network = text
            .parse()
            .or(single)
            .map_err(|_| format!("expected {}", Self::EXPECTED))?;
        // Clients' addresses are compared as IPv4, so `::ffff:10.0.0.1` would never match.
        let mapped = match network {
            IpNet::V6(v6) => v6
                .addr()
                .to_ipv4_mapped()
                .zip(v6.prefix_len().checked_sub(96)),
            IpNet::V4(_) => None,
        };
        let v4 = mapped.and_then(|(ip, prefix)| Ipv4Net::new(ip, prefix).ok());
        Ok(v4.map_or(network, IpNet::V4).trunc())
    }
}

impl Text for Target {
    const EXPECTED: &str = "an address such as \"127.0.0.1:9001\"";

    fn parse(text: &str) -> Result<Self, String> {
        text.parse()
    }
}

impl Text for RedisNode {
    const EXPECTED: &str = "a URL such as \"redis://127.0.0.1:6379/0\"";

    fn parse(text: &str) -> Result<Self, String> {
        text.parse()
    }
}

impl Text for HostPattern {
    const EXPECTED: &str = "a host such as \"api.example.test\" or \"*.example.test\"";

    fn parse(text: &str) -> Result<Self, String> {
        address::host_pattern(text)
    }
}

impl Text for ServerName<'static> {
    const EXPECTED: &str = "a host name or IP address, without a port";

    fn parse(text: &str) -> Result<Self, String> {
        let name = text.trim().trim_matches(['[', ']']).to_ascii_lowercase();
        name.try_into()
            .map_err(|_| format!("expected {}", Self::EXPECTED))
    }
}

impl Text for AccessLog {
    const EXPECTED: &str = "\"stdout\", \"off\" or the name of a file";
    const EXAMPLES: &[&str] = &["stdout", "off"];

    fn parse(text: &str) -> Result<Self, String> {
        let word = text.trim().to_ascii_lowercase();
        let near = |keyword| strsim::osa_distance(&word, keyword) <= 1;
        let is_keyword = ["stderr", "none", "false", "true", "on", "no", "yes"].contains(&&*word);
        match word.as_str() {
            "off" => Ok(Self::Off),
            "stdout" => Ok(Self::Stdout),
            // A slip here would quietly fill a file of that name.
            _ if is_keyword || near("stdout") || near("off") => {
                let meant = suggest::closest(&word, ["stdout", "off"]);
                let meant = meant.map_or("expected `stdout` or `off`.".into(), |meant| {
                    format!("did you mean `{meant}`?")
                });
                Err(format!("{meant} For a file of this name, start with `./`"))
            }
            _ => FileName::parse(text).map(|name| Self::File(name.0)),
        }
    }
}

impl Text for RoutePath {
    const EXPECTED: &str = "a path such as \"/v1\"";

    fn parse(text: &str) -> Result<Self, String> {
        let path = PathAndQuery::parse(text)?;
        if path.query().is_some() {
            return Err("a route matches the path alone, not the query".into());
        }
        let path = path.as_str().strip_suffix('/').unwrap_or(path.as_str());
        let mut segments = path
            .split('/')
            .skip(1)
            .map(|segment| segment.to_ascii_lowercase().replace("%2e", "."));
        if segments.any(|segment| matches!(&*segment, "" | "." | "..")) {
            Err("the path must not contain `//`, or a `.` or `..` segment".into())
        } else if path.ends_with('*') {
            Err("a route's path is already a prefix; leave out the `*`".into())
        } else {
            Ok(Self(path.to_owned()))
        }
    }
}

impl Text for PathAndQuery {
    const EXPECTED: &str = "a path such as \"/health\"";

    fn parse(text: &str) -> Result<Self, String> {
        let text = text.trim();
        if !text.starts_with('/') {
            return Err("a path must start with `/`".into());
        }
        let path = text
            .parse()
            .ok()
            .filter(|_| text.is_ascii() && !text.contains('#'));
        path.ok_or_else(|| {
            "write spaces, `#`, quotes and non-ASCII text percent-encoded, as clients send them"
                .into()
        })
    }
}

impl Text for HostHeader {
    const EXPECTED: &str = "a host with an optional port, such as \"api.example.test\"";

    fn parse(text: &str) -> Result<Self, String> {
        let text = text.trim();
        match (text.parse::<Authority>(), text.parse()) {
            (Ok(_), Ok(value)) if !text.contains('@') => Ok(Self(value)),
            _ => Err(format!("expected {}", Self::EXPECTED)),
        }
    }
}

impl Text for Statuses {
    const EXPECTED: &str = "statuses from 200 to 599, such as \"200-399\" or \"200,204\"";
    const NUMERIC: bool = true;

    fn parse(text: &str) -> Result<Self, String> {
        let range = |part: &str| {
            let part = part.trim().to_ascii_lowercase();
            let (low, high) = match part.strip_suffix("xx") {
                Some(class) => (format!("{class}00"), format!("{class}99")),
                None => part
                    .split_once('-')
                    .map_or((part.clone(), part.clone()), |(a, b)| (a.into(), b.into())),
            };
            let (low, high) = (low.trim().parse().ok()?, high.trim().parse().ok()?);
            (200 <= low && low <= high && high <= 599).then_some(low..=high)
        };
        let ranges: Option<_> = text.split(',').map(range).collect();
        ranges
            .map(Self)
            .ok_or_else(|| format!("expected {}", Self::EXPECTED))
    }
}

impl Text for Method {
    const EXPECTED: &str = "a method such as \"PUT\"";
    const EXAMPLES: &[&str] = &["PUT", "DELETE", "POST", "PATCH", "GET", "HEAD", "OPTIONS"];

    fn parse(text: &str) -> Result<Self, String> {
        let name = text.trim().to_ascii_uppercase();
        let mut known = Self::EXAMPLES
            .iter()
            .filter(|_| !Self::EXAMPLES.contains(&&*name));
        // Any token is a method, so only a near miss can be told from an extension.
        if let Some(meant) = known.find(|known| strsim::osa_distance(known, &name) == 1) {
            return Err(format!("unknown method; did you mean `{meant}`?"));
        }
        match name.parse() {
            Ok(Method::CONNECT) => Err("CONNECT is never forwarded".into()),
            method => method.map_err(|_| format!("expected {}", Self::EXPECTED)),
        }
    }
}

impl Text for EditableHeader {
    const EXPECTED: &str = "a header name such as \"X-Upstream\"";

    fn parse(text: &str) -> Result<Self, String> {
        let name: HeaderName = text
            .trim()
            .parse()
            .map_err(|_| format!("expected {}", Self::EXPECTED))?;
        match name.as_str() {
            "connection" | "content-length" | "keep-alive" | "proxy-connection" | "te"
            | "trailer" | "transfer-encoding" | "upgrade" | "http2-settings" | "expect" => {
                Err(format!(
                    "`{name}` is a hop-by-hop or framing header, so only ringway may set or remove it"
                ))
            }
            _ => Ok(Self(name)),
        }
    }
}

impl Text for HeaderValue {
    const EXPECTED: &str = "a header value";
    const NUMERIC: bool = true;

    fn parse(text: &str) -> Result<Self, String> {
        let value = HeaderValue::from_bytes(text.trim().as_bytes());
        let mut value = value.map_err(
            |_| "a header value must not contain line breaks or other control characters",
        )?;
        // It may be a credential, and this keeps it out of `Debug`.
        value.set_sensitive(true);
        Ok(value)
    }
}

impl Text for CookieName {
    const EXPECTED: &str = "a cookie name of letters, digits and punctuation such as `-` or `_`";

    fn parse(text: &str) -> Result<Self, String> {
        // Cookie names and header names are both HTTP tokens.
        match text.trim().parse::<HeaderName>() {
            Ok(_) => Ok(Self(text.trim().to_owned())),
            Err(_) => Err(format!("expected {}", Self::EXPECTED)),
        }
    }
}

impl Text for CookiePath {
    const EXPECTED: &str = "a path such as \"/\"";

    fn parse(text: &str) -> Result<Self, String> {
        let path = PathAndQuery::parse(text)?.to_string();
        match path.contains([';', '?']) {
            true => Err("a cookie's path must not contain `;` or `?`".into()),
            false => Ok(Self(path)),
        }
    }
}

impl Text for CookieDomain {
    const EXPECTED: &str = "a domain such as \"example.test\"";

    fn parse(text: &str) -> Result<Self, String> {
        address::host_name(text.trim().trim_matches('.')).map(Self)
    }
}

/// The value of `discover`, before the pool's default port is known.
pub enum Lookup {
    Hosts(Target),
    Srv(String),
    Kubernetes(Service),
}

impl Text for Lookup {
    const EXPECTED: &str = "a name such as \"api:8080\" or \"srv:_http._tcp.api\"";

    fn parse(text: &str) -> Result<Self, String> {
        if let Some(service) = address::strip_kind(text, "kubernetes") {
            return service.parse().map(Self::Kubernetes);
        }
        match address::strip_kind(text, "srv") {
            Some(name) => address::host_name(name).map(Self::Srv),
            None => text.parse().map(Self::Hosts),
        }
    }
}
