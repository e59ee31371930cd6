//! Addresses and host names, in every way that people write them.

use std::fmt;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::path::PathBuf;

/// Where an upstream is dialled.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Address {
    Socket(SocketAddr),
    /// A name to resolve, in lower case.
    Host { host: String, port: u16 },
    Unix(PathBuf),
}

/// A DNS name whose records are upstreams.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Discover {
    pub records: Records,
    /// The weight of each upstream found.
    pub weight: u32,
    pub drain: bool,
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
    /// An IPv6 address keeps its brackets, as in a `Host` field.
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
