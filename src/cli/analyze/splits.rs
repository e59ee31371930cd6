//! How each `split` shares its route's keys among pools.

use serde::Serialize;

use crate::cli::table::{Table, bar, percent};
use crate::cli::{Error, Output};
use crate::config::{Action, Config};

#[derive(Serialize)]
pub struct SplitReport<'a> {
    /// From 1.
    route: usize,
    key: Vec<String>,
    pools: Vec<PoolShare<'a>>,
}

#[derive(Serialize)]
struct PoolShare<'a> {
    name: &'a str,
    weight: u32,
    share: f64,
}

/// All of them, or those that lead to the pool `only`.
pub fn of<'a>(config: &'a Config, only: Option<&str>) -> Vec<SplitReport<'a>> {
    let reports = (1..).zip(&config.routes).filter_map(|(number, route)| {
        let Action::Split(split) = &route.action else {
            return None;
        };
        let total: f64 = split
            .shares()
            .iter()
            .map(|each| f64::from(each.weight))
            .sum();
        let pools = split.shares().iter().map(|each| PoolShare {
            name: &each.name,
            weight: each.weight,
            share: f64::from(each.weight) / total,
        });
        Some(SplitReport {
            route: number,
            key: split.key.iter().map(ToString::to_string).collect(),
            pools: pools.collect(),
        })
    });
    let is_chosen = |pool: &PoolShare<'_>| only.is_none_or(|name| pool.name == name);
    (reports.filter(|report| report.pools.iter().any(is_chosen))).collect()
}

pub fn describe(out: &mut Output, reports: &[SplitReport<'_>]) -> Result<(), Error> {
    for SplitReport { route, key, pools } in reports {
        let basis = match key.is_empty() {
            true => "at random, since it has no key".to_owned(),
            false => format!("by {}", key.join(", ")),
        };
        writeln!(out, "\nRoute {route} splits {basis}:\n")?;
        let rows = pools.iter().map(
            |&PoolShare {
                 name,
                 weight,
                 share,
             }| {
                vec![
                    name.to_owned(),
                    weight.to_string(),
                    percent(share),
                    bar(share, 1.0),
                ]
            },
        );
        Table::new(&["POOL", ">WEIGHT", ">SHARE", ""]).write(out, rows)?;
    }
    Ok(())
}
