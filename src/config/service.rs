//! Kubernetes Services whose endpoints are upstreams.

use std::fmt;
use std::str::FromStr;

/// One `discover = "kubernetes:…"` entry.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct DiscoverService {
    pub service: Service,
    /// The weight of each upstream found.
    pub weight: u32,
    pub drain: bool,
    pub backup: bool,
}

/// `[NAMESPACE/]SERVICE[:PORT]`. `Display` adds the `kubernetes:` in front.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Service {
    /// `None` means the namespace of the service account or the kubeconfig's context.
    pub namespace: Option<String>,
    pub name: String,
    /// `None` means the Service's only port.
    pub port: Option<ServicePort>,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum ServicePort {
    Name(String),
    Number(u16),
}

impl FromStr for Service {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let (namespace, rest) = match text.split_once('/') {
            Some((namespace, rest)) => (Some(label(namespace)?), rest),
            None => (None, text),
        };
        let (name, port) = match rest.split_once(':') {
            Some((name, port)) => (name, Some(port.parse()?)),
            None => (rest, None),
        };
        Ok(Self {
            namespace,
            name: label(name)?,
            port,
        })
    }
}

impl fmt::Display for Service {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("kubernetes:")?;
        if let Some(namespace) = &self.namespace {
            write!(f, "{namespace}/")?;
        }
        f.write_str(&self.name)?;
        match &self.port {
            Some(ServicePort::Name(name)) => write!(f, ":{name}"),
            Some(ServicePort::Number(number)) => write!(f, ":{number}"),
            None => Ok(()),
        }
    }
}

impl FromStr for ServicePort {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match text.parse() {
            Ok(number @ 1..) => Ok(Self::Number(number)),
            _ if text.contains(char::is_alphabetic) => label(text).map(Self::Name),
            _ => Err("the port must be a name, or a number from 1 to 65535".into()),
        }
    }
}

/// What Kubernetes allows as the name of a namespace, a Service or a port (RFC 1123).
fn label(text: &str) -> Result<String, String> {
    let is_plain = |b: u8| b.is_ascii_lowercase() || b.is_ascii_digit() || b == b'-';
    if (1..=63).contains(&text.len())
        && text.bytes().all(is_plain)
        && text.trim_matches('-') == text
    {
        return Ok(text.to_owned());
    }
    Err("expected `kubernetes:[NAMESPACE/]SERVICE[:PORT]`, where each part has only lower-case letters, digits and `-`".into())
}
