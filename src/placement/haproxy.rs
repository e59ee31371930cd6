//! HAProxy's `hash-type consistent`: points come from server ids, and the nearest either way wins.

use std::{collections::HashMap, net::IpAddr};

use super::{
    Error, Key, Lookup, Member,
    point::{Point, widen},
    points::Points,
};

pub(super) const POINTS_PER_WEIGHT: u32 = 16;
/// Above this, a member's points would run into those of the next id.
const MAX_WEIGHT: u32 = 256;

pub(super) struct Haproxy(pub(super) Points);

impl Haproxy {
    pub(super) fn new(members: &[Member]) -> Self {
        let mut points = Vec::new();
        for (index, member) in members.iter().enumerate() {
            let base = id(index, member).wrapping_mul(MAX_WEIGHT * POINTS_PER_WEIGHT);
            points.extend(
                (0..POINTS_PER_WEIGHT * member.weight())
                    .map(|point| Point::new(widen(mix(base.wrapping_add(point))), index)),
            );
        }
        Self(Points::new(&points, members))
    }
}

impl Lookup for Haproxy {
    fn first(&self, key: Key<'_>, usable: &impl Fn(usize) -> bool) -> Option<usize> {
        let position = widen(mix(hash(key)));
        let usable = |point: &Point| usable(point.member());
        let after = self.0.clockwise(position).find(usable)?;
        let before = self.0.clockwise(position).rfind(usable)?;
        let back = position.wrapping_sub(before.position());
        let forth = after.position().wrapping_sub(position);
        Some(if back <= forth { before } else { after }.member())
    }

    fn memory(&self) -> usize {
        self.0.memory()
    }
}

pub(super) fn validate(members: &[Member], errors: &mut Vec<Error>) {
    let mut holders = HashMap::new();
    for (index, member) in members.iter().enumerate() {
        let (name, id) = (member.name(), id(index, member));
        errors.extend(check_weight(index, member));
        if id == 0 {
            let message = format!("`{name}` has id 0, but ids start at 1");
            errors.push(Error::in_member(index, "id", message));
        } else if let Some(holder) = holders.insert(id, member) {
            let mut message = format!("`{}` and `{name}` both have id {id}", holder.name());
            if holder.id().is_none() || member.id().is_none() {
                message += " (without `id`, it is the upstream's position, from 1)";
            }
            errors.push(Error::in_member(index, "id", message));
        }
    }
}

pub(super) fn check_weight(index: usize, member: &Member) -> Option<Error> {
    (member.weight() > MAX_WEIGHT).then(|| {
        let name = member.name();
        let message = format!("`{name}` weighs more than HAProxy's limit of {MAX_WEIGHT}");
        Error::in_member(index, "weight", message)
    })
}

/// A key's hash under either hash type, before any mixing.
pub(super) fn hash(key: Key<'_>) -> u32 {
    match key.as_address() {
        Some(address) => fold(address),
        None => key.with_bytes(sdbm),
    }
}

fn id(index: usize, member: &Member) -> u32 {
    member.id().unwrap_or(index as u32 + 1)
}

fn sdbm(bytes: &[u8]) -> u32 {
    bytes.iter().fold(0, |hash: u32, &byte| {
        hash.wrapping_mul(65_599).wrapping_add(byte.into())
    })
}

/// `balance source` XORs the address's 32-bit words.
fn fold(address: IpAddr) -> u32 {
    match address {
        IpAddr::V4(address) => address.to_bits(),
        IpAddr::V6(address) => (0..4).fold(0, |hash, word| {
            hash ^ (address.to_bits() >> (32 * word)) as u32
        }),
    }
}

/// Bob Jenkins's 32-bit integer hash, then a multiplication by a large prime.
fn mix(mut x: u32) -> u32 {
    x = x.wrapping_mul(4097).wrapping_add(0x7ED5_5D16);
    x = x ^ 0xC761_C23C ^ (x >> 19);
    x = x.wrapping_mul(33).wrapping_add(0x1656_67B1);
    x = x.wrapping_add(0xD3A2_646C) ^ (x << 9);
    x = x.wrapping_mul(9).wrapping_add(0xFD70_46C5);
    x = x ^ 0xB55A_4F09 ^ (x >> 16);
    x.wrapping_mul(3_221_225_473)
}
