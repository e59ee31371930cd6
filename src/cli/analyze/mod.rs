//! `ringway analyze`: how evenly a pool shares its keys.

mod compare;
mod hottest;
mod splits;

use std::collections::BTreeMap;
use std::iter;
use std::path::PathBuf;

use clap::ValueHint;
use serde::Serialize;

use super::key_file::{ColumnArg, KeyFile};
use super::offline::{self, OfflinePool};
use super::output::warn;
use super::table::{self, Table, bar, percent};
use super::{ConfigArg, Error, Output};
use crate::placement::analysis::Shares;
use crate::value::Value;
use hottest::TopKeys;

const HOTTEST: usize = 10;
const WITHOUT_DISCOVERY: &str = "`ringway status` shows their shares";

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    config: ConfigArg,
    /// Analyze only this pool; required with --keys if there are several pools
    #[arg(long, value_name = "NAME")]
    pool: Option<String>,
    /// Count the keys in this file, repeats included; `-` is standard input
    #[arg(long, value_name = "FILE", value_hint = ValueHint::FilePath)]
    keys: Option<PathBuf>,
    #[command(flatten)]
    column: ColumnArg,
    /// The key source that those keys come from, such as `ip` [default: the pool's first source]
    #[arg(long, requires = "keys")]
    source: Option<Value>,
    /// Also show how every algorithm would do on these upstreams
    #[arg(long)]
    compare: bool,
    /// Print the result as JSON
    #[arg(long)]
    json: bool,
}

#[derive(Serialize)]
struct Analysis<'a> {
    pools: BTreeMap<&'a String, Report>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    splits: Vec<splits::SplitReport<'a>>,
}

#[derive(Serialize)]
struct Report {
    algorithm: &'static str,
    peak: f64,
    cv: f64,
    exact: bool,
    upstreams: Vec<Upstream>,
    #[serde(flatten)]
    counted: Option<Counted>,
    #[serde(skip_serializing_if = "Option::is_none")]
    compare: Option<Vec<compare::Row>>,
}

#[derive(Serialize)]
struct Upstream {
    name: String,
    weight: u32,
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    backup: bool,
    share: f64,
    fair: f64,
}

#[derive(Serialize)]
struct Counted {
    keys: u64,
    hottest: Vec<HotKey>,
    /// How far the counts of `hottest` may be too low; 0 unless there were very many distinct keys.
    undercount: u64,
}

#[derive(Serialize)]
struct HotKey {
    key: String,
    count: u64,
    upstream: String,
}

pub fn run(args: Args) -> Result<(), Error> {
    let config = args.config.load()?;
    let pools = match args.keys {
        Some(_) => vec![offline::pool(&config, args.pool.as_deref())?],
        None => offline::pools(&config, args.pool.as_deref())?,
    };
    let some_are_known = pools
        .iter()
        .any(|pool| offline::needs_discovery(pool).is_none());
    let mut reports = BTreeMap::new();
    for pool in pools {
        match offline::needs_discovery(pool) {
            Some(reason) if some_are_known => warn(&format!("{reason}; {WITHOUT_DISCOVERY}")),
            _ => {
                _ = reports.insert(
                    &pool.name,
                    report(&args, &OfflinePool::new(pool, WITHOUT_DISCOVERY)?)?,
                )
            }
        }
    }

    let splits = splits::of(&config, args.pool.as_deref());
    let mut out = Output::new();
    if args.json {
        out.json(&Analysis {
            pools: reports,
            splits,
        })?;
    } else {
        for (index, (name, report)) in reports.iter().enumerate() {
            if index > 0 {
                writeln!(out)?;
            }
            describe(&mut out, name, report)?;
        }
        splits::describe(&mut out, &splits)?;
    }
    out.flush()
}

fn report(args: &Args, offline: &OfflinePool) -> Result<Report, Error> {
    let tier = offline.tier();
    let (placement, serving) = (&tier.placement, &tier.usable);
    let (shares, counted) = match &args.keys {
        Some(path) => count(
            offline,
            KeyFile::open(path, &args.column)?,
            args.source.as_ref(),
        )
        .map(|(s, c)| (s, Some(c)))?,
        None => {
            let Shares { shares, exact } = placement.shares(serving);
            let shares = tier.spread(&shares);
            (Shares { shares, exact }, None)
        }
    };
    let fair = tier.spread(&placement.fair_shares(serving));
    if !offline.takes_keys() {
        warn(&format!(
            "pool `{}`: {}",
            offline.pool.name,
            offline::NO_UPSTREAM
        ));
    }
    let evenness = shares.evenness(&fair);
    let upstreams = iter::zip(&offline.pool.upstreams, iter::zip(shares.shares, fair));
    Ok(Report {
        algorithm: placement.algorithm().name(),
        peak: evenness.peak,
        cv: evenness.cv,
        exact: shares.exact,
        upstreams: upstreams
            .map(|(upstream, (share, fair))| Upstream {
                name: upstream.member.name().to_owned(),
                weight: upstream.member.weight(),
                backup: upstream.backup,
                share,
                fair,
            })
            .collect(),
        counted,
        compare: args.compare.then(|| compare::rows(offline)),
    })
}

fn count(
    offline: &OfflinePool,
    mut file: KeyFile,
    source: Option<&Value>,
) -> Result<(Shares, Counted), Error> {
    let mut owned = vec![0u64; offline.pool.upstreams.len()];
    let mut top = TopKeys::new();
    while let Some(entries) = file.batch()? {
        for entry in entries {
            let found = offline.locate(&entry.key, source, 1);
            let Some(&owner) = found
                .map_err(|cause| file.error_at(entry.line, cause))?
                .first()
            else {
                return Err(Error::failed(offline::NO_UPSTREAM));
            };
            owned[owner] += 1;
            top.add(entry.key, owner);
        }
    }
    let keys: u64 = owned.iter().sum();
    if keys == 0 {
        return Err(Error::failed("there are no keys to analyze"));
    }
    let shares = Shares {
        shares: owned
            .iter()
            .map(|&count| count as f64 / keys as f64)
            .collect(),
        exact: false,
    };
    let undercount = top.undercount();
    let hottest = (top.hottest(HOTTEST).into_iter())
        .map(|(key, count, owner)| HotKey {
            key,
            count,
            upstream: offline.name(owner).to_owned(),
        })
        .collect();
    Ok((
        shares,
        Counted {
            keys,
            hottest,
            undercount,
        },
    ))
}

fn describe(out: &mut Output, name: &str, report: &Report) -> Result<(), Error> {
    let basis = match &report.counted {
        Some(counted) => format!("sampled: {}", table::counted(counted.keys, "key")),
        None if report.exact => "exact".to_owned(),
        None => "estimated".to_owned(),
    };
    writeln!(
        out,
        "Pool {name}, {}: peak {:.3}, coefficient of variation {} ({basis})\n",
        report.algorithm,
        report.peak,
        percent(report.cv)
    )?;
    let largest = report.upstreams.iter().map(|u| u.share).fold(0.0, f64::max);
    let rows = report.upstreams.iter().map(
        |Upstream {
             name,
             weight,
             backup,
             share,
             fair,
         }| {
            let ratio = if *fair > 0.0 {
                format!("{:.3}", share / fair)
            } else {
                "-".to_owned()
            };
            vec![
                format!("{name}{}", if *backup { " (backup)" } else { "" }),
                weight.to_string(),
                percent(*share),
                percent(*fair),
                ratio,
                bar(*share, largest),
            ]
        },
    );
    Table::new(&["UPSTREAM", ">WEIGHT", ">SHARE", ">FAIR", ">RATIO", ""]).write(out, rows)?;

    if let Some(Counted {
        keys,
        hottest,
        undercount,
    }) = &report.counted
    {
        match (hottest.len(), undercount) {
            (0, 0) => writeln!(out, "\nNo key repeats.")?,
            (0, _) => writeln!(out, "\nNo key occurs more than {} times.", undercount + 1)?,
            (_, 0) => writeln!(out, "\nThe hottest keys:")?,
            (_, _) => writeln!(
                out,
                "\nThe hottest keys, whose counts may be up to {undercount} too low:"
            )?,
        }
        let rows = hottest.iter().map(
            |HotKey {
                 key,
                 count,
                 upstream,
             }| {
                vec![
                    key.clone(),
                    count.to_string(),
                    percent(*count as f64 / *keys as f64),
                    upstream.clone(),
                ]
            },
        );
        Table::new(&["KEY", ">COUNT", ">SHARE", "UPSTREAM"]).write(out, rows)?;
    }
    report
        .compare
        .as_ref()
        .map_or(Ok(()), |rows| compare::describe(out, rows))
}
