//! What is hashed.

use std::{fmt, io::Write, net::IpAddr};

/// The bytes or the client address to place. Made from a string or a byte slice with `into`.
#[derive(Clone, Copy)]
pub struct Key<'a>(Form<'a>);

#[derive(Clone, Copy)]
enum Form<'a> {
    Bytes(&'a [u8]),
    Address(IpAddr),
}

/// Room for the longest text form of an address.
pub(super) type AddressText = [u8; 45];

impl<'a> Key<'a> {
    /// A client's address, placed as the proxy's `ip` source places it: by its canonical text,
    /// except that HAProxy's two algorithms and [`NginxIpHash`](super::Algorithm::NginxIpHash) hash
    /// the address itself.
    ///
    /// ```
    /// # use ringway::placement::{Algorithm, Key, Member, Placement};
    /// let placement = Placement::new(Algorithm::default(), &["a", "b", "c"].map(Member::new))?;
    /// let client = Key::address("::ffff:127.0.0.1".parse()?);
    /// assert_eq!(placement.owner(client), placement.owner("127.0.0.1"));
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn address(address: IpAddr) -> Self {
        Self(Form::Address(address.to_canonical()))
    }

    /// Calls `read` with the key's bytes, which for an address are its canonical text.
    #[inline]
    pub(crate) fn with_bytes<T>(self, read: impl FnOnce(&[u8]) -> T) -> T {
        let mut buffer;
        read(match self.0 {
            Form::Bytes(bytes) => bytes,
            Form::Address(address) => {
                buffer = [0; _];
                text(address, &mut buffer)
            }
        })
    }

    pub(super) fn as_address(self) -> Option<IpAddr> {
        match self.0 {
            Form::Bytes(_) => None,
            Form::Address(address) => Some(address),
        }
    }
}

impl<'a> From<&'a [u8]> for Key<'a> {
    #[inline]
    fn from(bytes: &'a [u8]) -> Self {
        Self(Form::Bytes(bytes))
    }
}

impl<'a, const N: usize> From<&'a [u8; N]> for Key<'a> {
    fn from(bytes: &'a [u8; N]) -> Self {
        Self(Form::Bytes(bytes))
    }
}

impl<'a> From<&'a str> for Key<'a> {
    #[inline]
    fn from(text: &'a str) -> Self {
        Self(Form::Bytes(text.as_bytes()))
    }
}

impl<'a> From<&'a String> for Key<'a> {
    #[inline]
    fn from(text: &'a String) -> Self {
        Self(Form::Bytes(text.as_bytes()))
    }
}

/// Shows nothing of the key: it is often a session's secret.
impl fmt::Debug for Key<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Key").finish_non_exhaustive()
    }
}

fn text(address: IpAddr, buffer: &mut AddressText) -> &[u8] {
    let mut length = 0;
    match address {
        // By hand, since `fmt` takes longer than the lookup that follows.
        IpAddr::V4(address) => {
            for octet in address.octets() {
                for &digit in itoa::Buffer::new().format(octet).as_bytes() {
                    buffer[length] = digit;
                    length += 1;
                }
                buffer[length] = b'.';
                length += 1;
            }
            length -= 1;
        }
        IpAddr::V6(address) => {
            let mut rest = &mut buffer[..];
            write!(rest, "{address}").expect("the buffer holds the longest address");
            length = size_of::<AddressText>() - rest.len();
        }
    }
    &buffer[..length]
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn addresses_read_as_canonical_text() {
        for (written, canonical) in [
            ("0.10.200.255", "0.10.200.255"),
            ("::ffff:127.0.0.1", "127.0.0.1"),
            ("2001:0DB8:0:0:1:0:0:1", "2001:db8::1:0:0:1"),
            (
                "ffff:ffff:ffff:ffff:ffff:ffff:255.255.255.255",
                "ffff:ffff:ffff:ffff:ffff:ffff:ffff:ffff",
            ),
        ] {
            let key = Key::address(written.parse().unwrap());
            assert_eq!(key.with_bytes(<[u8]>::to_vec), canonical.as_bytes());
        }
    }
}
