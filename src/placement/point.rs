//! One point of a ring.

/// A member's mark on a circle of 2^64 positions. A 32-bit ring uses the top half of each.
///
/// Packed, so that a position and its member arrive in one cache miss without padding.
#[derive(Clone, Copy, Default)]
#[repr(C, packed(4))]
pub(super) struct Point {
    position: u64,
    member: u32,
}

impl Point {
    pub(super) fn new(position: u64, member: usize) -> Self {
        Self {
            position,
            member: member as u32,
        }
    }

    #[inline]
    pub(super) fn position(self) -> u64 {
        self.position
    }

    #[inline]
    pub(super) fn member(self) -> usize {
        self.member as usize
    }
}

/// A 32-bit hash as a position.
#[inline]
pub(super) fn widen(hash: u32) -> u64 {
    u64::from(hash) << 32
}
