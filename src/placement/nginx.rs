//! nginx's `hash KEY consistent`: a CRC-32 ring whose points are chained.

use super::{
    Key, Lookup, Member,
    point::{Point, widen},
    points::Points,
};

pub(super) const POINTS_PER_WEIGHT: u32 = 160;

pub(super) struct Nginx(pub(super) Points);

impl Nginx {
    pub(super) fn new(members: &[Member]) -> Self {
        let mut points = Vec::new();
        for (index, member) in members.iter().enumerate() {
            let (host, port) = split(member.name());
            let mut base = crc32fast::Hasher::new();
            base.update(&[host.as_bytes(), &[0], port.as_bytes()].concat());
            let mut hash = 0u32;
            for _ in 0..POINTS_PER_WEIGHT * member.weight() {
                let mut hasher = base.clone();
                hasher.update(&hash.to_le_bytes());
                hash = hasher.finalize();
                points.push(Point::new(widen(hash), index));
            }
        }
        Self(Points::new(&points, members))
    }
}

impl Lookup for Nginx {
    fn first(&self, key: Key<'_>, usable: &impl Fn(usize) -> bool) -> Option<usize> {
        self.0.first(widen(key.with_bytes(crc32fast::hash)), usable)
    }

    fn memory(&self) -> usize {
        self.0.memory()
    }
}

/// The host and port that nginx reads from a `server` line.
fn split(name: &str) -> (&str, &str) {
    if let Some((scheme, path)) = name.split_once(':')
        && scheme.eq_ignore_ascii_case("unix")
    {
        return (path, "");
    }
    name.rsplit_once(':')
        .filter(|(_, port)| port.bytes().all(|byte| byte.is_ascii_digit()))
        .unwrap_or((name, ""))
}

#[cfg(test)]
mod tests {
    use super::split;

    #[test]
    fn only_digits_make_a_port() {
        assert_eq!(split("api:8080"), ("api", "8080"));
        assert_eq!(split("[::1]:80"), ("[::1]", "80"));
        assert_eq!(split("[::1]"), ("[::1]", ""));
        assert_eq!(split("api"), ("api", ""));
        assert_eq!(split("unix:/run/a:1"), ("/run/a:1", ""));
    }
}
