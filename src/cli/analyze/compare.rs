//! `analyze --compare`: every algorithm on one pool's names and weights.

use std::hint::black_box;
use std::iter;
use std::time::{Duration, Instant};

use bytesize::ByteSize;
use serde::Serialize;

use crate::cli::offline::OfflinePool;
use crate::cli::table::{Table, percent};
use crate::cli::{Error, Output};
use crate::placement::{self, Algorithm, MAX_POINTS, Member, Placement};

/// For each unit of weight, where the pool lists none: Cassandra's default.
const TOKENS: usize = 16;
const TIMED_FOR: Duration = Duration::from_millis(30);

#[derive(Serialize)]
pub struct Row {
    algorithm: &'static str,
    /// Whether it is the pool's own.
    current: bool,
    #[serde(flatten)]
    outcome: Outcome,
}

#[derive(Serialize)]
#[serde(untagged)]
enum Outcome {
    Figures(Figures),
    /// The algorithm cannot take these upstreams.
    Refused {
        error: String,
    },
}

#[derive(Serialize)]
struct Figures {
    peak: f64,
    cv: f64,
    add: Change,
    /// `None` for a pool of one.
    remove: Option<Change>,
    memory_bytes: usize,
    lookup_ns: f64,
}

#[derive(Serialize)]
struct Change {
    moved: f64,
    minimum: f64,
    exact: bool,
}

pub fn rows(offline: &OfflinePool) -> Vec<Row> {
    let (own, tier) = (offline.pool.algorithm, offline.tier());
    let members: Vec<&Member> = iter::zip(tier.placement.members(), &tier.usable)
        .filter(|&(_, &serving)| serving)
        .map(|(member, _)| member)
        .collect();
    let row = |algorithm: Algorithm| {
        let current = algorithm.name() == own.name();
        let algorithm = if current { own } else { algorithm };
        Row {
            algorithm: algorithm.name(),
            current,
            outcome: match check_tokens(algorithm, &members)
                .and_then(|()| figures(algorithm, &members).map_err(|error| error.to_string()))
            {
                Ok(figures) => Outcome::Figures(figures),
                Err(error) => Outcome::Refused { error },
            },
        }
    };
    Algorithm::ALL.map(row).into()
}

pub fn describe(out: &mut Output, rows: &[Row]) -> Result<(), Error> {
    let moved = |change: &Change| {
        let mark = if change.exact { "" } else { "~" };
        format!(
            "{mark}{} ({})",
            percent(change.moved),
            percent(change.minimum)
        )
    };
    let cells = rows.iter().map(|row| {
        let mut cells = vec![format!(
            "{}{}",
            row.algorithm,
            if row.current { " *" } else { "" }
        )];
        if let Outcome::Figures(figures) = &row.outcome {
            cells.extend([
                format!("{:.3}", figures.peak),
                percent(figures.cv),
                moved(&figures.add),
                figures.remove.as_ref().map_or("-".to_owned(), moved),
                ByteSize(figures.memory_bytes as u64).to_string(),
                format!("{:.0} ns", figures.lookup_ns),
            ]);
        }
        cells
    });
    writeln!(out)?;
    let titles = [
        "ALGORITHM",
        ">PEAK",
        ">CV",
        ">ADD ONE (LEAST)",
        ">REMOVE ONE (LEAST)",
        ">MEMORY",
        ">LOOKUP",
    ];
    Table::new(&titles).write(out, cells)?;
    writeln!(
        out,
        "\n* marks the pool's algorithm. ~ marks a sampled share; the others are exact. Lookups were timed on this machine.\n\
         One upstream is added at the end, or the last is removed. `slots` are split afresh each time.\n\
         An upstream that lists no `tokens` gets {TOKENS} random ones for each unit of weight."
    )?;
    for row in rows {
        if let Outcome::Refused { error } = &row.outcome {
            writeln!(out, "{}: {error}", row.algorithm)?;
        }
    }
    Ok(())
}

/// Placement would refuse too many tokens as well, but only after they had all been made up.
fn check_tokens(algorithm: Algorithm, pool: &[&Member]) -> Result<(), String> {
    let tokens: u64 = pool
        .iter()
        .map(|member| u64::from(member.weight()) * TOKENS as u64)
        .sum();
    match algorithm == Algorithm::Tokens && tokens > MAX_POINTS {
        true => Err(format!(
            "these weights would need {tokens} tokens, above the limit of {MAX_POINTS}"
        )),
        false => Ok(()),
    }
}

fn figures(algorithm: Algorithm, pool: &[&Member]) -> Result<Figures, placement::Error> {
    // No upstream can have this name, since those have no outer spaces.
    let newcomer =
        Member::new(" newcomer").with_weight(pool.last().map_or(1, |last| last.weight()));
    let mut random = fastrand::Rng::with_seed(0);
    let mut members: Vec<Member> = pool
        .iter()
        .map(|member| adapt(member, algorithm, &mut random))
        .collect();
    let mut newcomer = adapt(&newcomer, algorithm, &mut random);
    if algorithm == Algorithm::Haproxy {
        let highest = members
            .iter()
            .filter_map(Member::id)
            .fold(pool.len() as u32, u32::max);
        newcomer = newcomer.with_id(highest.saturating_add(1));
    }
    members.push(newcomer);

    let all = vec![true; members.len()];
    let placement = Placement::new(algorithm, &members[..pool.len()])?;
    let change = |members: &[Member]| {
        let movement =
            placement::movement(&placement, &all, &Placement::new(algorithm, members)?, &all);
        Ok(Change {
            moved: movement.moved,
            minimum: movement.minimum,
            exact: movement.exact,
        })
    };
    let evenness = placement
        .shares(&all)
        .evenness(&placement.fair_shares(&all));
    Ok(Figures {
        peak: evenness.peak,
        cv: evenness.cv,
        add: change(&members)?,
        remove: (pool.len() > 1)
            .then(|| change(&members[..pool.len() - 1]))
            .transpose()?,
        memory_bytes: placement.memory(),
        lookup_ns: lookup_ns(&placement),
    })
}

/// The member as `algorithm` needs it, keeping its id or tokens only where they belong.
fn adapt(member: &Member, algorithm: Algorithm, random: &mut fastrand::Rng) -> Member {
    let plain = Member::new(member.name());
    match algorithm {
        Algorithm::Tokens if member.tokens().is_empty() => {
            plain.with_tokens((0..TOKENS * member.weight() as usize).map(|_| random.i64(..)))
        }
        Algorithm::Tokens => member.clone(),
        Algorithm::Haproxy if member.id().is_some() => member.clone(),
        _ => plain.with_weight(member.weight()),
    }
}

/// The best of several short rounds, which leaves out the machine's other work.
fn lookup_ns(placement: &Placement) -> f64 {
    const ROUND: usize = 500;
    let mut random = fastrand::Rng::with_seed(0);
    let (started, mut best) = (Instant::now(), Duration::MAX);
    while best == Duration::MAX || started.elapsed() < TIMED_FOR {
        let keys: Vec<[u8; 16]> = (0..ROUND).map(|_| random.u128(..).to_le_bytes()).collect();
        let round = Instant::now();
        for key in &keys {
            black_box(placement.owner(key));
        }
        best = best.min(round.elapsed());
    }
    best.as_nanos() as f64 / ROUND as f64
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn too_many_tokens_are_refused_before_they_are_made() {
        let heavy = Member::new("a").with_weight(1000);
        assert_eq!(check_tokens(Algorithm::Tokens, &[&heavy; 1048]), Ok(()));
        assert_eq!(check_tokens(Algorithm::Maglev, &[&heavy; 1049]), Ok(()));
        let error = check_tokens(Algorithm::Tokens, &[&heavy; 1049]).unwrap_err();
        assert!(error.contains("16784000 tokens"), "{error}");
    }
}
