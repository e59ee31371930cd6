//! How evenly a pool spreads its keys, and how many a change moved. It is slow for a large pool.

use tracing::{error, info};

use super::describe;
use super::report::Cause;
use crate::placement::movement;
use crate::routing::{Health, Layout, Pool};

/// A pool's shares, and what its latest change moved.
#[derive(Default)]
pub struct Analysis {
    pub shares: Vec<f64>,
    pub peak: f64,
    pub summary: String,
    pub moved: f64,
    /// What a reload moves once every upstream is up, which is what `plan` says, if some are not.
    planned: Option<f64>,
}

impl Analysis {
    pub fn of(old: Option<&Pool>, new: &Pool, cause: Option<Cause>) -> Self {
        let tier = new.layout.active();
        let shares = tier.placement.shares(&tier.usable);
        let mut analysis = Self {
            peak: (shares.evenness(&tier.placement.fair_shares(&tier.usable))).peak,
            shares: tier.spread(&shares.shares),
            ..Self::default()
        };
        let Some(old) = old else { return analysis };
        analysis.summary = describe::pool(old, new);
        // Comparing placements shows neither of these.
        if old.config.is_rekeyed_by(&new.config) || (has_eligible(old) && !has_eligible(new)) {
            analysis.moved = 1.0;
            return analysis;
        }
        analysis.moved = moved(&old.layout, &new.layout);

        let wanted = |pool: &Pool| pool.upstreams.iter().map(|u| !u.drain).collect::<Vec<_>>();
        let has_unhealthy = |pool: &Pool| pool.upstreams.iter().any(|u| u.health != Health::Up);
        if cause == Some(Cause::Reload) && (has_unhealthy(old) || has_unhealthy(new)) {
            let [old, new] = [old, new].map(|pool| pool.layout.with_usable(&wanted(pool)));
            analysis.planned = Some(moved(&old, &new));
        }
        analysis
    }

    pub fn unknown(pool: &Pool) -> Self {
        error!(
            pool = pool.config.name,
            "internal error while working out shares"
        );
        Self {
            shares: vec![0.0; pool.upstreams.len()],
            ..Self::default()
        }
    }

    pub fn log(&self, pool: &Pool, cause: Cause) {
        let rounded = |share: f64| (share * 1e4).round() / 1e4;
        info!(
            pool = pool.config.name,
            cause = cause.label(),
            change = self.summary,
            moved = rounded(self.planned.unwrap_or(self.moved)),
            moved_now = self.planned.map(|_| rounded(self.moved)),
            "pool changed"
        );
    }
}

/// Whether some upstream would take keys if it were up.
pub fn has_eligible(pool: &Pool) -> bool {
    (pool.upstreams.iter()).any(|upstream| !upstream.drain && upstream.member.weight() > 0)
}

/// The fraction of all keys whose owner differs.
fn moved(old: &Layout, new: &Layout) -> f64 {
    let (old, new) = (old.active(), new.active());
    movement(&old.placement, &old.usable, &new.placement, &new.usable).moved
}
