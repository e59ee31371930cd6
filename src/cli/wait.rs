//! `ringway wait`: blocks until an upstream can be stopped, or takes keys.

use std::thread::sleep;
use std::time::{Duration, Instant};

use serde_json::json;

use super::client::{AdminArgs, Client};
use super::output::warn;
use super::table::counted;
use super::{ConfigArg, Error, Output};
use crate::admin::api::{Elsewhere, Pool, Status, Upstream};
use crate::config::duration;

const POLL_INTERVAL: Duration = Duration::from_millis(200);
/// For one answer, so `--timeout` is overrun by at most this.
const ANSWER_TIMEOUT: Duration = Duration::from_secs(5);
/// How often the user is told what is still awaited.
const PROGRESS_INTERVAL: Duration = Duration::from_secs(30);

#[derive(clap::Args)]
pub struct Args {
    /// The upstream's name
    name: String,
    /// What to wait for
    #[arg(long = "for", value_name = "STATE")]
    goal: Goal,
    /// Exit 1 after this long, such as 90s or 10m; 0 checks once [default: no limit]
    #[arg(long, value_name = "DURATION", value_parser = duration::parse_flag)]
    timeout: Option<Duration>,
    /// For `drained`: also wait until the upstream has had no request for this long; use this with `pin`
    #[arg(long, value_name = "DURATION", value_parser = duration::parse_flag)]
    idle: Option<Duration>,
    /// Look in only this pool [default: every pool that has this upstream]
    #[arg(long, value_name = "NAME")]
    pool: Option<String>,
    #[command(flatten)]
    config: ConfigArg,
    #[command(flatten)]
    admin: AdminArgs,
    /// Print the result as JSON
    #[arg(long)]
    json: bool,
}

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
enum Goal {
    /// The upstream gets no new keys, and has no session and no request in flight
    Drained,
    /// The upstream passes its health check, and is not draining
    Up,
}

pub fn run(args: Args) -> Result<(), Error> {
    if args.idle.is_some() && args.goal == Goal::Up {
        return Err(Error::usage("--idle needs --for drained"));
    }
    let client = args.admin.client(&args.config)?;
    let outcome = wait(&args, &client.with_timeout(ANSWER_TIMEOUT));
    let mut out = Output::new();
    let written = match &outcome {
        _ if args.json => out.json(&json!({"ok": outcome.is_ok()})),
        Ok(()) => writeln!(out, "{} is {}", args.name, args.goal.label()),
        Err(_) => Ok(()),
    };
    outcome.and(written.and_then(|()| out.flush()))
}

fn wait(args: &Args, client: &Client) -> Result<(), Error> {
    let (name, goal) = (&args.name, args.goal.label());
    let (began, mut tell_at) = (Instant::now(), Duration::ZERO);
    loop {
        let obstacles = match client.status() {
            Ok(status) => match obstacles(args, &status)? {
                none if none.is_empty() => {
                    warn_of_pins(args, &status);
                    return Ok(());
                }
                obstacles => obstacles.join("; "),
            },
            // The proxy may be restarting, but with no limit a wrong address would hang a script.
            Err(Error::Unreachable(cause)) if args.timeout.is_some() => cause,
            Err(error) => return Err(error),
        };
        let waited = began.elapsed();
        if let Some(timeout) = args.timeout.filter(|&timeout| waited >= timeout) {
            let timeout = humantime::format_duration(timeout);
            let message = format!("{name} is not {goal} after {timeout}: {obstacles}");
            return Err(Error::failed(message));
        }
        if waited >= tell_at {
            warn(&format!("{name} is not {goal} yet: {obstacles}"));
            tell_at = waited + PROGRESS_INTERVAL;
        }
        sleep(POLL_INTERVAL);
    }
}

/// Why the goal does not hold, a phrase for each reason.
fn obstacles(args: &Args, status: &Status) -> Result<Vec<String>, Error> {
    let (mut found, mut obstacles) = (false, Vec::new());
    for (name, pool) in status
        .pools_named(args.pool.as_deref())
        .map_err(Error::failed)?
    {
        let departed = pool.departed.iter().find(|each| each.name == args.name);
        let reasons = match (args.goal, pool.upstream(&args.name), departed) {
            (Goal::Up, Some(upstream), _) => Vec::from_iter(not_up(upstream)),
            (Goal::Drained, Some(upstream), _) => not_drained(upstream, pool, args.idle),
            (Goal::Drained, None, Some(departed)) => {
                let here = still_has(departed.in_flight, "request", "in flight");
                (here.into_iter())
                    .chain(used_elsewhere(pool, departed.elsewhere.as_ref()))
                    .collect()
            }
            _ => continue,
        };
        found = true;
        let in_pool = |reason| format!("in pool `{name}` {reason}");
        obstacles.extend(reasons.into_iter().map(in_pool));
    }
    let unknown = format!("no upstream is named `{}`", args.name);
    match args.goal {
        _ if found => Ok(obstacles),
        // A reload or discovery may yet bring it.
        Goal::Up => Ok(vec![unknown]),
        Goal::Drained => Err(Error::failed(format!(
            "{unknown}, and none was removed recently; `ringway status` lists the names"
        ))),
    }
}

fn not_up(upstream: &Upstream) -> Option<String> {
    match (upstream.state.as_str(), &upstream.error) {
        ("up" | "ramping", _) => None,
        (state, Some(error)) => Some(format!("it is {state} ({error})")),
        (state, None) => Some(format!("it is {state}")),
    }
}

fn not_drained(upstream: &Upstream, pool: &Pool, idle: Option<Duration>) -> Vec<String> {
    let is_draining = upstream.drain || upstream.state == "draining" || upstream.weight == 0;
    if !is_draining {
        return vec!["it is not draining (set `drain = true` on it, and reload)".into()];
    }
    let recent = (upstream.idle_seconds.zip(idle))
        .filter(|(seconds, idle)| *seconds < idle.as_secs_f64())
        .map(|(seconds, _)| format!("it had a request {seconds:.0} s ago"));
    let here = [
        still_has(upstream.sessions, "session", "here"),
        still_has(upstream.in_flight, "request", "in flight"),
        recent,
    ];
    (here.into_iter().flatten())
        .chain(used_elsewhere(pool, upstream.elsewhere.as_ref()))
        .collect()
}

fn used_elsewhere(pool: &Pool, elsewhere: Option<&Elsewhere>) -> Option<String> {
    pool.sessions.as_ref()?;
    let Some(others) = elsewhere else {
        return Some("the store cannot say what other instances send it".into());
    };
    if others.serving > 0 {
        let instances = counted(others.serving, "other instance");
        return Some(format!("it still gets new keys from {instances}"));
    }
    still_has(others.sessions, "session", "on other instances").or_else(|| {
        still_has(
            others.in_flight,
            "request",
            "in flight from other instances",
        )
    })
}

fn still_has(count: u64, noun: &str, place: &str) -> Option<String> {
    (count > 0).then(|| format!("it has {} {place}", counted(count, noun)))
}

/// A pinned client that is between requests leaves no trace in the proxy.
fn warn_of_pins(args: &Args, status: &Status) {
    let pools = status.pools_named(args.pool.as_deref()).unwrap_or_default();
    let pins = |(_, pool): &(_, &Pool)| pool.pin && pool.upstream(&args.name).is_some();
    if args.goal == Goal::Drained && args.idle.is_none() && pools.iter().any(pins) {
        warn(
            "pinned clients are not counted, and may return; use --idle to wait until they have stopped coming",
        );
    }
}

impl Goal {
    fn label(self) -> &'static str {
        match self {
            Self::Drained => "drained",
            Self::Up => "up",
        }
    }
}
