//! `plan --max-moved`. What cannot be measured counts as moving every key.

use super::pool::PoolReport;
use super::report::Plan;
use crate::cli::Error;
use crate::cli::table::percent;

pub fn check(plan: &Plan<'_>, limit: f64) -> Result<(), Error> {
    // A share of exactly the limit passes, whatever the rounding of its parts.
    let exceeds = |moved: f64| moved > limit + 1e-9;
    let mut causes = Vec::from_iter(plan.listeners.iter().filter(|_| exceeds(1.0)).cloned());
    for (name, report) in &plan.pools {
        let worst = moves(report).into_iter().find(|&(moved, _)| exceeds(moved));
        causes.extend(worst.map(|(_, cause)| format!("pool `{name}` {cause}")));
    }
    for name in plan.unknown.iter().filter(|_| exceeds(1.0)) {
        causes.push(format!(
            "pool `{name}` moves a share that depends on DNS or Kubernetes"
        ));
    }
    for route in &plan.routes {
        // The keys that stay in their pool may still move within it.
        let pools = route
            .pools
            .iter()
            .filter_map(|name| plan.pools.get(name.as_str()));
        let within = pools.map(|pool| pool.moved).fold(0.0, f64::max);
        let total = route.effect.moved + (1.0 - route.effect.moved) * within;
        if exceeds(route.effect.moved) {
            causes.push(route.to_string());
        } else if exceeds(total) {
            causes.push(format!(
                "{route}, and up to {} with those that move within a pool",
                percent(total)
            ));
        }
    }
    match causes.is_empty() {
        true => Ok(()),
        false => Err(Error::failed(format!(
            "{}, and --max-moved allows {}",
            causes.join("; "),
            percent(limit)
        ))),
    }
}

/// Each way in which the pool's requests move, with its share.
fn moves(report: &PoolReport) -> Vec<(f64, String)> {
    let whole = [
        (
            report.has_no_upstream,
            "is left with no upstream that takes keys",
        ),
        (
            report.key_changed,
            "changes its key, which may move every client",
        ),
    ];
    let whole = whole.into_iter().filter(|&(holds, _)| holds);
    let whole = whole
        .map(|(_, cause)| cause.to_owned())
        .chain(report.unmeasured.iter().cloned());
    let of_keys = |moved| (moved, format!("moves {} of its keys", percent(moved)));
    let among_backups = (report.backup_moved.map(of_keys))
        .map(|(moved, cause)| (moved, cause + " while its backups serve"));
    (whole.map(|cause| (1.0, cause)))
        .chain([of_keys(report.moved)])
        .chain(among_backups)
        .collect()
}

/// Reads the flag's value.
pub fn share(text: &str) -> Result<f64, &'static str> {
    let (number, whole) = text
        .strip_suffix('%')
        .map_or((text, 1.0), |number| (number, 100.0));
    (number.trim().parse::<f64>().ok())
        .map(|number| number / whole)
        .filter(|share| (0.0..=1.0).contains(share))
        .ok_or("expected a fraction from 0 to 1, such as 0.3, or a percentage, such as 30%")
}
