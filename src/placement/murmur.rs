//! MurmurHash3 x64-128 with seed 0.
//!
//! Written here because `tokens` needs Cassandra's variant of it, which no crate offers, and so
//! that it inlines into the ring's lookup. The tests compare it with the `murmur3` crate.

const C1: u64 = 0x87C3_7B91_1142_53D5;
const C2: u64 = 0x4CF5_AD43_2745_937F;

/// The two halves of the standard hash.
#[inline]
pub(super) fn murmur(bytes: &[u8]) -> (u64, u64) {
    hash(bytes, word)
}

/// The first half, with the bytes after the last whole block sign-extended, as Java reads them.
pub(super) fn cassandra(bytes: &[u8]) -> i64 {
    let signed = |bytes: &[u8]| {
        (bytes.iter().enumerate()).fold(0, |word, (index, byte)| {
            word ^ (i64::from(byte.cast_signed()).cast_unsigned() << (8 * index))
        })
    };
    hash(bytes, signed).0.cast_signed()
}

#[inline]
fn hash(bytes: &[u8], tail_word: impl Fn(&[u8]) -> u64) -> (u64, u64) {
    let low = |word: u64| word.wrapping_mul(C1).rotate_left(31).wrapping_mul(C2);
    let high = |word: u64| word.wrapping_mul(C2).rotate_left(33).wrapping_mul(C1);
    let stir = |own: u64, other, last| own.wrapping_add(other).wrapping_mul(5).wrapping_add(last);

    let (blocks, tail) = bytes.as_chunks::<16>();
    let (mut a, mut b) = (0, 0);
    for &block in blocks {
        let block = u128::from_le_bytes(block);
        a = stir((a ^ low(block as u64)).rotate_left(27), b, 0x52DC_E729);
        b = stir(
            (b ^ high((block >> 64) as u64)).rotate_left(31),
            a,
            0x3849_5AB5,
        );
    }
    let (first, second) = tail.split_at(tail.len().min(8));
    a ^= low(tail_word(first)) ^ bytes.len() as u64;
    b ^= high(tail_word(second)) ^ bytes.len() as u64;

    a = a.wrapping_add(b);
    b = finish(b.wrapping_add(a));
    a = finish(a).wrapping_add(b);
    (a, b.wrapping_add(a))
}

/// Up to eight bytes, little-endian. Overlapping reads spare a loop or a call to `memcpy`.
#[inline]
fn word(bytes: &[u8]) -> u64 {
    let length = bytes.len();
    if let (Some(&head), Some(&end)) = (bytes.first_chunk(), bytes.last_chunk()) {
        let read = |four| u64::from(u32::from_le_bytes(four));
        return read(head) | read(end) << (8 * (length - 4));
    }
    let at = |index: usize| u64::from(bytes[index]) << (8 * index);
    match length {
        0 => 0,
        _ => at(0) | at(length / 2) | at(length - 1),
    }
}

#[inline]
fn finish(mut x: u64) -> u64 {
    x = (x ^ (x >> 33)).wrapping_mul(0xFF51_AFD7_ED55_8CCD);
    x = (x ^ (x >> 33)).wrapping_mul(0xC4CE_B9FE_1A85_EC53);
    x ^ (x >> 33)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_length_hashes_as_in_the_murmur3_crate() {
        let mut bytes = [0; 100];
        fastrand::Rng::with_seed(1).fill(&mut bytes);
        for key in (0..bytes.len()).map(|length| &bytes[..length]) {
            let expected = murmur3::murmur3_x64_128_of_slice(key, 0);
            assert_eq!(murmur(key), (expected as u64, (expected >> 64) as u64));
        }
    }

    #[test]
    fn cassandra_extends_the_sign_of_the_tail() {
        assert_eq!(cassandra(b"123"), -7_468_325_962_851_647_638);
        assert_eq!(cassandra(&[0xFE; 8]), -8_927_430_733_708_461_935);
    }
}
