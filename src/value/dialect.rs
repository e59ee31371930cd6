//! How an algorithm that reproduces another proxy reads a key.

use crate::placement::Algorithm;

pub trait Dialect {
    fn decodes_path(self) -> bool;
    fn decodes_query(self) -> bool;
    fn unquotes_cookies(self) -> bool;
    fn hashes_address_bits(self) -> bool;
}

impl Dialect for Algorithm {
    fn decodes_path(self) -> bool {
        !matches!(self, Self::Haproxy | Self::EnvoyRing | Self::Maglev)
    }
    fn decodes_query(self) -> bool {
        self.decodes_path() && self != Self::Nginx
    }
    fn unquotes_cookies(self) -> bool {
        matches!(self, Self::EnvoyRing | Self::Maglev)
    }
    fn hashes_address_bits(self) -> bool {
        self == Self::Haproxy
    }
}
