//! Addresses and host names, in every way that people write them.

use std::fmt;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::path::{Path, PathBuf};
use std::str::FromStr;

use crate::value::suggest::ONE_EACH;

/// Where an upstream is dialled.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Address {
    Socket(SocketAddr),
    /// A name to resolve, in lower case.
    Host {
        host: String,
        port: u16,
    },
    Unix(PathBuf),
}

/// A DNS name whose records are upstreams.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Discover {
    pub records: Records,
    /// The weight of each upstream found.
    pub weight: u32,
    pub drain: bool,
    pub backup: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Records {
    /// One upstream for each A or AAAA record, named `ip:port`.
    Addresses { host: String, port: u16 },
    /// One upstream for each SRV record, named `target:port`.
    Srv { name: String },
}

/// A route's `host`, in lower case, with no port and no trailing dot.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum HostPattern {
    /// An IPv6 address keeps its brackets, as in a `Host` header.
    Exact(String),
    /// The suffix, with its leading dot.
    Wildcard(String),
}

/// Parses an address to listen on: `IP:PORT`, `localhost:PORT`, or `:PORT` for every address.
pub fn listen_address(text: &str) -> Result<SocketAddr, String> {
    let text = text.trim();
    if text.contains("://") {
        return Err("write the address without a scheme, as in `127.0.0.1:8080`".into());
    }
    if let Ok(port) = text.parse::<u16>() {
        return Err(format!(
            "a port alone is ambiguous; write `127.0.0.1:{port}` for this machine, or `:{port}` for every address"
        ));
    }
    let (host, port) = split_port(text)?;
    let port = port.ok_or("a port is needed, as in `127.0.0.1:8080`")?;
    let ip = match host {
        "" | "*" => Ipv6Addr::UNSPECIFIED.into(),
        _ if host.eq_ignore_ascii_case("localhost") => Ipv4Addr::LOCALHOST.into(),
        _ => ip_literal(host).ok_or("expected an IP address, `localhost`, or only `:PORT`")?,
    };
    Ok(SocketAddr::new(ip, port))
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Socket(address) => address.fmt(f),
            Self::Host { host, port } => write!(f, "{host}:{port}"),
            Self::Unix(path) => write!(f, "unix:{}", path.display()),
        }
    }
}

impl fmt::Display for Records {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Addresses { host, port } => write!(f, "{host}:{port}"),
            Self::Srv { name } => write!(f, "srv:{name}"),
        }
    }
}

impl fmt::Display for HostPattern {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Exact(host) => f.write_str(host),
            Self::Wildcard(suffix) => write!(f, "*{suffix}"),
        }
    }
}

/// An upstream's address as written, before the pool's default port is known.
pub(super) enum Target {
    Unix(String),
    Tcp {
        /// Whether the URL said `https`, if it was a URL.
        https: Option<bool>,
        /// As written, since it becomes the upstream's name.
        host: String,
        port: Option<u16>,
    },
}

impl FromStr for Target {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        if let Some(path) = strip_kind(text, "unix") {
            // `unix:///run/a.sock` is the same socket as `unix:/run/a.sock`.
            let path = path
                .strip_prefix("//")
                .filter(|path| path.starts_with('/'))
                .unwrap_or(path);
            return match path.is_empty() || path.contains(char::is_control) {
                true => Err("expected a socket's path, as in `unix:/run/api.sock`".into()),
                false => Ok(Self::Unix(path.to_owned())),
            };
        }
        let (https, rest) = match text.trim().split_once("://") {
            Some((scheme, rest)) if scheme.eq_ignore_ascii_case("http") => (Some(false), rest),
            Some((scheme, rest)) if scheme.eq_ignore_ascii_case("https") => (Some(true), rest),
            Some(_) => return Err("the scheme must be `http` or `https`; WebSockets use these too, and gRPC needs `protocol = \"http2\"`".into()),
            None => (None, text.trim()),
        };
        let rest = rest.strip_suffix('/').unwrap_or(rest);
        let refusal = match rest {
            _ if rest.contains('@') => {
                "an upstream's address must not include a user or password; set an `Authorization` header on the route"
            }
            _ if rest.starts_with('/') => "a Unix socket is written `unix:/run/api.sock`",
            _ if rest.contains(['/', '?', '#']) => {
                "an upstream's address must not include a path or query, because each request keeps its own; write only `host:port`"
            }
            _ if rest.contains(',') => ONE_EACH,
            _ => "",
        };
        if !refusal.is_empty() {
            return Err(refusal.into());
        }
        let (host, port) = host_and_port(rest)?;
        Ok(Self::Tcp {
            https,
            host: host.to_owned(),
            port,
        })
    }
}

impl Target {
    pub(super) fn https(&self) -> Option<bool> {
        match self {
            Self::Tcp { https, .. } => *https,
            Self::Unix(_) => None,
        }
    }

    /// The default name, and the address. A socket's path starts at `folder`.
    pub(super) fn complete(&self, default_port: u16, folder: &Path) -> (String, Address) {
        match self {
            Self::Unix(path) => (format!("unix:{path}"), Address::Unix(folder.join(path))),
            Self::Tcp { host, port, .. } => {
                let port = port.unwrap_or(default_port);
                let address = match ip_literal(host) {
                    Some(ip) => Address::Socket(SocketAddr::new(ip, port)),
                    None => Address::Host {
                        host: host.to_ascii_lowercase(),
                        port,
                    },
                };
                (format!("{host}:{port}"), address)
            }
        }
    }
}

pub(super) fn host_pattern(text: &str) -> Result<HostPattern, String> {
    let text = text.trim();
    if text.contains('/') {
        return Err("a route's host must not include a scheme or path".into());
    }
    match split_port(text)? {
        (_, Some(_)) => Err(
            "a route's host must not include a port; to limit a route to one port, use `listener`"
                .into(),
        ),
        ("*", _) => Err("to match every host, leave `host` out".into()),
        (host, _) if ip_literal(host).is_some() => {
            Ok(HostPattern::Exact(host.to_ascii_lowercase()))
        }
        (host, _) => match host.strip_suffix('.').unwrap_or(host) {
            host if host.strip_prefix("*.").unwrap_or(host).contains('*') => {
                Err("`*` may only be the whole first label, as in `*.example.test`".into())
            }
            host => match host.strip_prefix("*.") {
                Some(suffix) => Ok(HostPattern::Wildcard(format!(".{}", host_name(suffix)?))),
                None => host_name(host).map(HostPattern::Exact),
            },
        },
    }
}

/// Something to connect to, with its host as written.
pub(super) fn host_and_port(text: &str) -> Result<(&str, Option<u16>), String> {
    // nginx and HAProxy put a server's options after its address.
    if text.trim().contains(' ') {
        return Err("an address cannot contain a space; `weight`, `drain` and the like are settings of their own".into());
    }
    let (host, port) = split_port(text)?;
    if port == Some(0) {
        return Err("ringway cannot connect to port 0".into());
    }
    if ip_literal(host).is_none() {
        host_name(host)?;
    }
    Ok((host, port))
}

/// A DNS name in lower case. Underscores pass, since SRV and Compose names have them.
pub(super) fn host_name(text: &str) -> Result<String, String> {
    let name = text.strip_suffix('.').unwrap_or(text);
    let is_label = |label: &str| {
        let plain = |b: u8| b.is_ascii_alphanumeric() || b == b'-' || b == b'_';
        (1..=63).contains(&label.len()) && label.bytes().all(plain)
    };
    if name.is_empty() {
        Err("the host is missing".into())
    } else if !name.is_ascii() {
        Err("write an international name in its ASCII form, `xn--…`".into())
    } else if name.bytes().all(|b| b.is_ascii_digit()) {
        Err("a number alone is not a host; write `host:port`, as in `127.0.0.1:9001`".into())
    } else if name.starts_with('[') || name.bytes().all(|b| b.is_ascii_digit() || b == b'.') {
        Err("this is not a valid IP address".into())
    } else if name.len() > 253 || !name.split('.').all(is_label) {
        Err("a host name may contain only letters, digits, `-` and `_`, with 1 to 63 characters between dots".into())
    } else {
        Ok(text.to_ascii_lowercase())
    }
}

/// What follows `kind:`, unless that is a port and so `kind` is a host.
pub(super) fn strip_kind<'a>(text: &'a str, kind: &str) -> Option<&'a str> {
    let (before, rest) = text.split_once(':')?;
    let rest = rest.trim();
    (before.trim().eq_ignore_ascii_case(kind) && rest.parse::<u16>().is_err()).then_some(rest)
}

fn split_port(text: &str) -> Result<(&str, Option<u16>), String> {
    let (host, port) = match text.rsplit_once(':') {
        Some((host, port)) if !text.ends_with(']') => (host, port),
        _ => return Ok((text, None)),
    };
    if host.contains(':') && !host.starts_with('[') {
        return Err("an IPv6 address goes in brackets, as in `[::1]:8080`".into());
    }
    match port.parse() {
        Ok(number) if !port.starts_with('+') => Ok((host, Some(number))),
        _ => Err("the port must be a number up to 65535".into()),
    }
}

fn ip_literal(host: &str) -> Option<IpAddr> {
    match host.strip_prefix('[') {
        Some(rest) => rest.strip_suffix(']')?.parse().map(IpAddr::V6).ok(),
        None => host.parse().map(IpAddr::V4).ok(),
    }
}
