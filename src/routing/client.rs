//! Who the client is, behind trusted proxies.

use std::net::IpAddr;

use http::{HeaderMap, HeaderName};
use ipnet::IpNet;

pub const X_FORWARDED_FOR: HeaderName = HeaderName::from_static("x-forwarded-for");

/// `address` is canonical.
pub fn is_trusted(address: IpAddr, trusted: &[IpNet]) -> bool {
    trusted.iter().any(|network| network.contains(&address))
}

/// Follows `X-Forwarded-For` leftwards from `peer` for as long as each hop is trusted.
pub fn address(peer: IpAddr, headers: &HeaderMap, trusted: &[IpNet]) -> IpAddr {
    let lines = headers.get_all(X_FORWARDED_FOR).into_iter().rev();
    let entries = lines.flat_map(|line| line.as_bytes().rsplit(|&byte| byte == b','));
    let mut client = peer;
    for entry in entries
        .map(<[u8]>::trim_ascii)
        .filter(|entry| !entry.is_empty())
    {
        match str::from_utf8(entry).ok().and_then(parse) {
            Some(hop) if is_trusted(client, trusted) => client = hop,
            _ => break,
        }
    }
    client
}

/// An address with or without a port, brackets or a zone.
pub fn parse(text: &str) -> Option<IpAddr> {
    let (address, port) = match text.strip_prefix('[') {
        Some(rest) => match rest.split_once(']')? {
            (address, "") => (address, None),
            (address, rest) => (address, Some(rest.strip_prefix(':')?)),
        },
        None => match text.split_once(':') {
            Some((address, port)) if !port.contains(':') => (address, Some(port)),
            _ => (text, None),
        },
    };
    let address = match address.split_once('%') {
        Some((address, _zone)) => IpAddr::V6(address.parse().ok()?),
        None => address.parse().ok()?,
    };
    port.is_none_or(|port| port.parse::<u16>().is_ok())
        .then(|| address.to_canonical())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_spelling_gives_one_address() {
        for (spellings, canonical) in [
            (
                &[
                    "192.0.2.1",
                    "192.0.2.1:80",
                    "::ffff:192.0.2.1",
                    "[::FFFF:c000:201]:1",
                ][..],
                Some("192.0.2.1"),
            ),
            (
                &["fe80::1", "[FE80:0::1]", "[fe80::1]:443", "fe80::1%eth0"],
                Some("fe80::1"),
            ),
            (
                &[
                    "",
                    "unknown",
                    "192.0.2.1:",
                    "192.0.2.1:x",
                    "[::1",
                    "[::1]80",
                    "192.0.2.1%a",
                ],
                None,
            ),
        ] {
            for text in spellings {
                assert_eq!(
                    parse(text).map(|ip| ip.to_string()).as_deref(),
                    canonical,
                    "{text}"
                );
            }
        }
    }
}
