//! `GET /status`.

use std::iter;
use std::time::{Duration, Instant, SystemTime, UNIX_EPOCH};

use super::api::{
    Bucket, Certificate, Change, Departed, DiscoveryError, Elsewhere, Pool, Route, Sessions,
    Status, Store, Upstream,
};
use super::describe::destination;
use crate::certificates;
use crate::config::Config;
use crate::control::{self, Handle, PoolReport};
use crate::routing::{self, Priority};
use crate::telemetry::stats::{Histogram, uptime_millis};

pub fn of(handle: &Handle) -> Status {
    let (report, now) = (handle.report(), Instant::now());
    let pools = iter::zip(&report.snapshot.pools, &report.pools);
    Status {
        generation: report.snapshot.generation,
        version: env!("CARGO_PKG_VERSION").to_owned(),
        ready: handle.is_ready(),
        uptime_seconds: report.started.elapsed().unwrap_or_default().as_secs_f64(),
        listeners: report.listeners.clone(),
        connections: handle.server_stats().sum(|stats| &stats.open),
        loaded: timestamp(report.reloads.last_success),
        reload_faults: report.reloads.last_errors.clone(),
        pools: pools
            .map(|(of, report)| (of.config.name.clone(), pool(of, report, now)))
            .collect(),
        changes: report.changes.iter().rev().map(|of| change(of)).collect(),
        store: handle.sessions().store_status().map(|store| Store {
            kind: store.kind.to_owned(),
            up: store.up,
            error: store.error,
            instances: store.instances,
            last_saved: store.last_saved.map(timestamp),
        }),
        routes: routes(&report.snapshot.config),
        certificates: handle.certificates().into_iter().map(certificate).collect(),
    }
}

pub fn seconds(micros: u64) -> f64 {
    micros as f64 / 1e6
}

/// The pool's latency histogram, not cumulative.
pub fn buckets(pool: &routing::Pool) -> impl Iterator<Item = Bucket> {
    (0..=Histogram::BOUNDS_MICROS.len()).map(|index| Bucket {
        up_to_seconds: Histogram::BOUNDS_MICROS.get(index).copied().map(seconds),
        count: pool.stats.sum(|stats| &stats.latency.buckets[index]),
    })
}

/// An upstream's responses by status class, from 1xx.
pub fn responses(upstream: &routing::Upstream) -> [u64; 5] {
    std::array::from_fn(|class| upstream.stats.sum(|stats| &stats.responses.0[class]))
}

/// The proxy's own responses to requests that reached no upstream, likewise.
pub fn unplaced(pool: &routing::Pool) -> [u64; 5] {
    std::array::from_fn(|class| pool.stats.sum(|stats| &stats.unplaced.0[class]))
}

fn routes(config: &Config) -> Vec<Route> {
    let routes = config.routes.iter().map(|route| Route {
        hosts: route.hosts.iter().map(ToString::to_string).collect(),
        paths: (route.paths.iter().filter(|path| !path.is_empty()).cloned()).collect(),
        listeners: route.listeners.clone(),
        when: (route.when.iter().map(|each| each.source.to_string())).collect(),
        action: destination(config, &route.action),
    });
    routes.collect()
}

fn certificate(of: certificates::Certificate) -> Certificate {
    Certificate {
        source: of.origin.label().to_owned(),
        state: of.state(SystemTime::now()).to_owned(),
        starts: of.validity.map(|validity| timestamp(validity.start)),
        expires: of.validity.map(|validity| timestamp(validity.end)),
        next_attempt: of.next_attempt.map(timestamp),
        name: of.name,
        hosts: of.hosts,
        error: of.error,
    }
}

fn pool(pool: &routing::Pool, report: &PoolReport, now: Instant) -> Pool {
    let table = pool.sessions.as_ref().map(|sessions| sessions.stats());
    let discovery_errors = report
        .discovery_errors()
        .into_iter()
        .map(|each| DiscoveryError {
            source: each.source,
            error: each.error.to_string(),
        });
    let departed = report.departed.iter().map(|each| Departed {
        name: each.name.clone(),
        in_flight: each.stats.sum(|stats| &stats.in_flight),
        elsewhere: elsewhere(pool, &each.name),
    });
    Pool {
        algorithm: pool.config.algorithm.to_string(),
        key: pool.config.key.iter().map(ToString::to_string).collect(),
        peak: report.peak,
        unplaced: unplaced(pool).iter().sum(),
        latency: buckets(pool).collect(),
        upstreams: (0..pool.upstreams.len())
            .map(|index| upstream(pool, report, index, now))
            .collect(),
        sessions: table.map(|table| Sessions {
            count: table.sessions,
            max: table.max,
            moved: table.moved,
            evicted: table.evicted,
        }),
        misplaced: pool.stats.sum(|stats| &stats.misplaced),
        pin: pool.config.pin.is_some(),
        discovery_errors: discovery_errors.collect(),
        departed: departed.collect(),
    }
}

fn upstream(pool: &routing::Pool, report: &PoolReport, index: usize, now: Instant) -> Upstream {
    let upstream = &pool.upstreams[index];
    let (stats, responses) = (&upstream.stats, responses(upstream));
    let last_request = stats.iter().map(|stats| stats.last_request.get()).max();
    let since = |millis| uptime_millis(now).saturating_sub(millis) as f64 / 1e3;
    Upstream {
        name: upstream.member.name().to_owned(),
        address: upstream.address.clone(),
        weight: upstream.member.weight(),
        state: pool.state(index, now).label().to_owned(),
        state_seconds: (report.since[index].elapsed().unwrap_or_default()).as_secs_f64(),
        share: report.shares[index],
        in_flight: stats.sum(|stats| &stats.in_flight),
        queued: stats.sum(|stats| &stats.queued),
        requests: responses.iter().sum(),
        errors: responses[4],
        latency_seconds: seconds(stats.sum(|stats| &stats.latency_micros)),
        idle_seconds: last_request.filter(|&millis| millis > 0).map(since),
        error: report.error(index).as_deref().cloned(),
        sessions: (pool.sessions.as_ref()).map_or(0, |sessions| sessions.count(index)),
        drain: upstream.drain,
        backup: upstream.priority != Priority::default(),
        elsewhere: elsewhere(pool, upstream.member.name()),
    }
}

fn elsewhere(pool: &routing::Pool, name: &str) -> Option<Elsewhere> {
    let others = pool.sessions.as_ref()?.elsewhere(name)?;
    Some(Elsewhere {
        sessions: others.sessions,
        in_flight: others.in_flight,
        serving: others.serving,
    })
}

fn change(change: &control::Change) -> Change {
    Change {
        generation: change.generation,
        time: timestamp(change.time),
        pool: change.pool.clone(),
        cause: change.cause.label().to_owned(),
        summary: change.summary.clone(),
        moved: change.moved,
    }
}

fn timestamp(time: SystemTime) -> String {
    // A certificate may name a time that RFC 3339 cannot.
    let end_of_9999 = UNIX_EPOCH + Duration::from_secs(253_402_300_799);
    humantime::format_rfc3339_seconds(time.clamp(UNIX_EPOCH, end_of_9999)).to_string()
}
