//! Shares under nginx's two remainders while some members are unusable.
//!
//! A key then takes several hashes, which are treated as independent draws from the first one's
//! shares. For keys of one length they are not quite, so this is an estimate.

use crate::placement::nginx_rehash::{NginxRehash, TRIES};

/// `weights` are 0 for the members that are unusable.
pub(super) fn shares(table: &NginxRehash, weights: &[u32]) -> Vec<f64> {
    let mut shares = vec![0.0; weights.len()];
    let Some(mut next_usable) = weights.iter().position(|&weight| weight > 0) else {
        return shares;
    };
    let mut drawn = vec![0.0; weights.len()];
    let values = table.hash.values();
    for member in (0..values).filter_map(|hash| table.list.at(hash)) {
        drawn[member] += 1.0 / values as f64;
    }
    let unusable = (0..weights.len()).filter(|&member| weights[member] == 0);
    let miss: f64 = unusable.map(|member| drawn[member]).sum();
    let draws: f64 = (0..TRIES).map(|nth| miss.powi(nth.cast_signed())).sum();
    let last_draw = miss.powi(TRIES.cast_signed() - 1);
    for member in (0..weights.len()).rev() {
        if weights[member] > 0 {
            next_usable = member;
            shares[member] += drawn[member] * draws;
        } else {
            shares[next_usable] += drawn[member] * last_draw;
        }
    }
    shares
}
