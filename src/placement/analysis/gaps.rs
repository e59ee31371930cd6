//! Shares on a ring with several probes, from the gaps between its points.
//!
//! Let `S(d)` be the chance that one probe is farther than `d` from the next point: the sum over
//! all gaps of `max(gap - d, 0)`. Taking the `k` probes as independent, a point wins the integral
//! of `k × S(d)^(k-1)` from 0 to the length of the gap before it. Between two successive gap
//! lengths `S` falls in a straight line, so each piece of that integral has a closed form.

use crate::placement::point::Point;

/// `points` are in order, and belong to members numbered below `members`.
pub(super) fn shares(points: &[Point], probes: u32, members: usize) -> Vec<f64> {
    let mut shares = vec![0.0; members];
    let Some(last) = points.last() else {
        return shares;
    };
    if last.position() == points[0].position() {
        shares[points[0].member()] = 1.0;
        return shares;
    }

    let mut previous = last.position();
    let mut gaps: Vec<(u64, usize)> = (points.iter())
        .map(|point| {
            let gap = point.position().wrapping_sub(previous);
            previous = point.position();
            (gap, point.member())
        })
        .collect();
    gaps.sort_unstable_by_key(|&(gap, _)| gap);

    let circle = 1u128 << 64;
    let (mut farther, mut all_farther) = (circle, 1.0);
    let (mut reached, mut won) = (0, 0.0);
    for (index, &(gap, member)) in gaps.iter().enumerate() {
        let longer = gaps.len() - index;
        farther -= u128::from(gap - reached) * longer as u128;
        reached = gap;
        let still = (farther as f64 / circle as f64).powi(probes.cast_signed());
        won += (all_farther - still) / longer as f64;
        all_farther = still;
        shares[member] += won;
    }
    // Without this, rounding leaves a lone member a hair off the whole.
    let total: f64 = shares.iter().sum();
    shares.into_iter().map(|share| share / total).collect()
}
