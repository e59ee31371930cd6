//! MurmurHash3 x64-128 with seed 0, and Cassandra's variant of it, which no crate offers.

/// The two halves of the standard hash.
#[inline]
pub(super) fn murmur(bytes: &[u8]) -> (u64, u64) {
    let hash = murmur3::murmur3_x64_128_of_slice(bytes, 0);
    (hash as u64, (hash >> 64) as u64)
}

/// The first half, with the bytes after the last whole block sign-extended, as Java reads them.
pub(super) fn cassandra(bytes: &[u8]) -> i64 {
    const C1: u64 = 0x87C3_7B91_1142_53D5;
    const C2: u64 = 0x4CF5_AD43_2745_937F;
    let low = |word: u64| word.wrapping_mul(C1).rotate_left(31).wrapping_mul(C2);
    let high = |word: u64| word.wrapping_mul(C2).rotate_left(33).wrapping_mul(C1);
    let stir = |own: u64, other, last| own.wrapping_add(other).wrapping_mul(5).wrapping_add(last);

    let (blocks, tail) = bytes.as_chunks::<16>();
    let (mut a, mut b) = (0, 0);
    for &block in blocks {
        let block = u128::from_le_bytes(block);
        let (first, second) = (block as u64, (block >> 64) as u64);
        a = stir((a ^ low(first)).rotate_left(27), b, 0x52DC_E729);
        b = stir((b ^ high(second)).rotate_left(31), a, 0x3849_5AB5);
    }
    let (first, second) = tail.split_at(tail.len().min(8));
    a ^= low(signed_word(first)) ^ bytes.len() as u64;
    b ^= high(signed_word(second)) ^ bytes.len() as u64;

    a = a.wrapping_add(b);
    b = b.wrapping_add(a);
    finish(a).wrapping_add(finish(b)).cast_signed()
}

fn signed_word(bytes: &[u8]) -> u64 {
    (bytes.iter().enumerate()).fold(0, |word, (index, byte)| {
        word ^ (i64::from(byte.cast_signed()).cast_unsigned() << (8 * index))
    })
}

fn finish(mut x: u64) -> u64 {
    x = (x ^ (x >> 33)).wrapping_mul(0xFF51_AFD7_ED55_8CCD);
    x = (x ^ (x >> 33)).wrapping_mul(0xC4CE_B9FE_1A85_EC53);
    x ^ (x >> 33)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn without_high_bytes_cassandra_s_hash_is_the_standard_one() {
        let mut random = fastrand::Rng::with_seed(1);
        let bytes: [u8; 100] = std::array::from_fn(|_| random.u8(..0x80));
        for key in (0..bytes.len()).map(|length| &bytes[..length]) {
            assert_eq!(cassandra(key).cast_unsigned(), murmur(key).0);
        }
    }

    #[test]
    fn cassandra_extends_the_sign_of_the_tail() {
        assert_eq!(cassandra(b"123"), -7_468_325_962_851_647_638);
        assert_eq!(cassandra(&[0xFE; 8]), -8_927_430_733_708_461_935);
    }
}
