//! The PROXY protocol's header, where the `proxy-header` crate is stricter than its specification.

use proxy_header::{Error, ParseConfig, ProxyHeader};

/// Version 2's signature, and the command for a connection of the balancer's own.
const LOCAL: &[u8] = b"\r\n\r\n\0\r\nQUIT\n\x20";

/// The header at the start of `bytes`, and its length.
pub fn parse(bytes: &[u8]) -> Result<(ProxyHeader<'_>, usize), Error> {
    // A LOCAL header's family is to be ignored, and may come with no addresses.
    if let Some(&[_family, high, low, ..]) = bytes.strip_prefix(LOCAL) {
        let length = LOCAL.len() + 3 + usize::from(u16::from_be_bytes([high, low]));
        return match length <= bytes.len() {
            true => Ok((ProxyHeader::with_local(), length)),
            false => Err(Error::BufferTooShort),
        };
    }
    let config = ParseConfig {
        include_tlvs: false,
        ..ParseConfig::default()
    };
    ProxyHeader::parse(bytes, config)
}
