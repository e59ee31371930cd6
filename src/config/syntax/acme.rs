//! The keys of `[acme]`, and the names that a listener asks certificates for.

use serde_json::Value as Json;

use super::reader::{Field, Node, Reader, Value};
use super::scalar::{FileName, Text};
use super::table::{Key, Table, tables};
use super::url::Url;
use crate::config::address;

tables! {
    struct Acme {
        /// Must be true, to accept the certificate authority's terms of service.
        agree_to_terms: bool = required,
        /// A folder for the account and the certificates.
        storage: FileName = required,
        /// A contact email address for the certificate authority.
        email: Email,
        /// The URL of the ACME directory. By default, Let's Encrypt.
        directory: Url = "https://acme-v02.api.letsencrypt.org/directory",
        /// A PEM file of CA certificates to trust for a private ACME directory, instead of the system's.
        ca: FileName,
    }
}

pub struct DomainName(pub String);
pub struct Email(pub String);

impl Text for DomainName {
    const EXPECTED: &str = "a host name such as \"api.example.test\"";

    fn parse(text: &str) -> Result<Self, String> {
        let name = text.trim();
        let refusal = if name.contains('*') {
            "a wildcard needs the DNS-01 challenge, which ringway does not support; list each name"
        } else if name
            .trim_matches(['[', ']'])
            .parse::<std::net::IpAddr>()
            .is_ok()
        {
            "expected a host name, not an IP address"
        } else if name.contains([':', '/']) {
            "write the name alone, with no scheme, port or path"
        } else if name.contains([',', ' ']) {
            "write each name as its own entry"
        } else {
            return address::host_name(name.strip_suffix('.').unwrap_or(name)).map(Self);
        };
        Err(refusal.into())
    }
}

impl Text for Email {
    const EXPECTED: &str = "one address such as \"ops@example.test\"";

    fn parse(text: &str) -> Result<Self, String> {
        let text = text.trim().trim_start_matches("mailto:");
        let is_plain = |b: u8| b.is_ascii_graphic() && !b",;<>?".contains(&b);
        match text.split_once('@') {
            Some((user, domain))
                if !user.is_empty()
                    && user.bytes().all(is_plain)
                    && address::host_name(domain).is_ok() =>
            {
                Ok(Self(text.to_owned()))
            }
            _ => Err(format!("expected {}", Self::EXPECTED)),
        }
    }
}
