//! The requests, placement and upstreams of each pool.

use std::collections::BTreeMap;
use std::iter;
use std::time::Instant;

use super::exposition::Exposition;
use super::{identity, pools};
use crate::admin::status::{buckets, responses, seconds, unplaced};
use crate::control::{Handle, PoolReport, Report};
use crate::routing::Upstream;
use crate::telemetry::stats::{CodeCounters, CopyOutcome, KeyKind, Retry};

const CLASSES: [&str; 5] = ["1xx", "2xx", "3xx", "4xx", "5xx"];
/// These have a series from the start, so that `rate` sees the first of each.
const USUAL_CODES: [u16; 5] = [200, 500, 502, 503, 504];
const STATES: [&str; 6] = ["starting", "up", "ramping", "draining", "lingering", "down"];

pub fn write(out: &mut Exposition, handle: &Handle, report: &Report) {
    requests(out, report);
    status_codes(out, handle, report);
    decisions(out, report);
    placement(out, report);
    upstreams(out, report);
}

fn requests(out: &mut Exposition, report: &Report) {
    let help = "Requests answered. The upstream is empty if none was chosen.";
    let mut total = out.metric("ringway_requests_total", help);
    for (name, pool, _) in pools(report) {
        let placed = (pool.upstreams.iter()).map(|each| (each.member.name(), responses(each)));
        for (upstream, counts) in placed.chain([("", unplaced(pool))]) {
            for (class, count) in iter::zip(CLASSES, counts) {
                let labels = [("pool", name), ("upstream", upstream), ("class", class)];
                total.sample(&labels, count);
            }
        }
    }

    let help = "Time from the request headers to the response headers.";
    let mut duration = out.typed("histogram", "ringway_request_duration_seconds", help);
    for (name, pool, _) in pools(report) {
        let mut count = 0;
        for bucket in buckets(pool) {
            let bound = (bucket.up_to_seconds).map_or("+Inf".to_owned(), |bound| bound.to_string());
            count += bucket.count;
            duration.part("_bucket", &[("pool", name), ("le", &bound)], count);
        }
        let sum = seconds(pool.stats.sum(|stats| &stats.latency.sum_micros));
        duration.part("_sum", &[("pool", name)], sum);
        duration.part("_count", &[("pool", name)], count);
    }
}

fn status_codes(out: &mut Exposition, handle: &Handle, report: &Report) {
    let help = "All responses by status code, including those that reached no pool.";
    let mut all = out.metric("ringway_responses_total", help);
    for (code, count) in by_code(handle.server_stats().iter().map(|stats| &stats.codes)) {
        all.sample(&[("code", &code.to_string())], count);
    }
    let help = "A pool's responses by status code.";
    let mut of_pools = out.metric("ringway_pool_responses_total", help);
    for (name, pool, _) in pools(report) {
        for (code, count) in by_code(pool.stats.iter().map(|stats| &stats.codes)) {
            of_pools.sample(&[("pool", name), ("code", &code.to_string())], count);
        }
    }
}

fn by_code<'a>(workers: impl Iterator<Item = &'a CodeCounters>) -> BTreeMap<u16, u64> {
    let mut totals = BTreeMap::from(USUAL_CODES.map(|code| (code, 0)));
    for (code, count) in workers.flat_map(CodeCounters::seen) {
        *totals.entry(code).or_default() += count;
    }
    totals
}

fn decisions(out: &mut Exposition, report: &Report) {
    let help = "Requests, by where their key came from.";
    let mut keys = out.metric("ringway_key_sources_total", help);
    for (name, pool, _) in pools(report) {
        for (index, source) in KeyKind::ALL.iter().enumerate() {
            let count = pool.stats.sum(|stats| &stats.keys[index]);
            keys.sample(&[("pool", name), ("source", source.label())], count);
        }
    }
    let help = "Retries by kind, including those that the retry budget denied.";
    let mut retries = out.metric("ringway_retries_total", help);
    for (name, pool, _) in pools(report) {
        for (index, kind) in Retry::ALL.iter().enumerate() {
            let count = pool.stats.sum(|stats| &stats.retries[index]);
            retries.sample(&[("pool", name), ("kind", kind.label())], count);
        }
    }
    let mut copies = out.metric(
        "ringway_copies_total",
        "Copies of requests sent by replication, by outcome.",
    );
    for (name, pool, _) in pools(report) {
        for (index, outcome) in CopyOutcome::ALL.iter().enumerate() {
            let count = pool.stats.sum(|stats| &stats.copies[index]);
            copies.sample(&[("pool", name), ("outcome", outcome.label())], count);
        }
    }
    let help = "Requests that load_bound sent to another upstream than their owner.";
    let mut spills = out.metric("ringway_spills_total", help);
    for (name, pool, _) in pools(report) {
        spills.sample(&[("pool", name)], pool.stats.sum(|stats| &stats.spills));
    }
}

fn placement(out: &mut Exposition, report: &Report) {
    let mut each = |metric, help, value: fn(&PoolReport) -> f64| {
        let mut family = out.metric(metric, help);
        for (name, _, report) in pools(report) {
            family.sample(&[("pool", name)], value(report));
        }
    };
    let help = "The highest ratio of an upstream's share of keys to its fair share. 1 is even.";
    each("ringway_pool_peak", help, |pool| pool.peak);
    let help = "Changes to the pool's upstreams, health or placement.";
    each("ringway_pool_changes_total", help, |pool| {
        pool.changes as f64
    });
    let help = "The fractions of keys that changes moved, added up.";
    each("ringway_pool_moved_total", help, |pool| pool.moved_total);
    let help = "The fraction of keys that the latest change moved.";
    each("ringway_pool_last_moved", help, |pool| pool.last_moved);
    let help = "The pool's `discover` entries whose latest lookup failed.";
    each("ringway_pool_discovery_errors", help, |pool| {
        pool.discovery_errors().len() as f64
    });

    let help = "The fraction of all keys that the upstream serves.";
    let mut shares = out.metric("ringway_upstream_share", help);
    for (name, pool, report) in pools(report) {
        for (upstream, share) in iter::zip(&pool.upstreams, &report.shares) {
            shares.sample(&identity(name, upstream), share);
        }
    }
    let (help, now) = ("1 for the state that the upstream is in.", Instant::now());
    let mut states = out.metric("ringway_upstream_state", help);
    for (name, pool, _) in pools(report) {
        for (index, upstream) in pool.upstreams.iter().enumerate() {
            let current = pool.state(index, now).label();
            let [pool, upstream] = identity(name, upstream);
            for state in STATES {
                let labels = [pool, upstream, ("state", state)];
                states.sample(&labels, u8::from(state == current));
            }
        }
    }
}

fn upstreams(out: &mut Exposition, report: &Report) {
    let all = || {
        pools(report).flat_map(|(name, pool, _)| {
            (pool.upstreams.iter()).map(move |upstream| (identity(name, upstream), upstream))
        })
    };
    let mut each = |metric, help, value: fn(&Upstream) -> u64| {
        let mut family = out.metric(metric, help);
        for (labels, upstream) in all() {
            family.sample(&labels, value(upstream));
        }
    };
    each(
        "ringway_upstream_weight",
        "The upstream's weight.",
        |upstream| upstream.member.weight().into(),
    );
    let help = "Requests under way, streams and tunnels included.";
    each("ringway_upstream_in_flight", help, |upstream| {
        upstream.stats.sum(|stats| &stats.in_flight)
    });
    let help = "Attempts that failed before the response headers.";
    each("ringway_upstream_failures_total", help, |upstream| {
        upstream.stats.sum(|stats| &stats.failures)
    });
    let help = "Connections opened for requests.";
    each("ringway_upstream_connects_total", help, |upstream| {
        upstream.stats.sum(|stats| &stats.connections)
    });
    let help = "Requests queued because the upstream is at max_requests.";
    each("ringway_upstream_queued", help, |upstream| {
        upstream.stats.sum(|stats| &stats.queued)
    });
    let help = "Requests that waited for longer than queue_timeout.";
    each("ringway_upstream_queue_timeouts_total", help, |upstream| {
        upstream.stats.sum(|stats| &stats.queue_timeouts)
    });
    let help = "Bytes of request bodies and tunnels sent to the upstream.";
    each("ringway_upstream_sent_bytes_total", help, |upstream| {
        upstream.stats.sum(|stats| &stats.sent_bytes)
    });
    let help = "Bytes of response bodies and tunnels received from the upstream.";
    each("ringway_upstream_received_bytes_total", help, |upstream| {
        upstream.stats.sum(|stats| &stats.received_bytes)
    });

    let help = "Time from the request headers to the response headers, by upstream.";
    let mut duration = out.typed("summary", "ringway_upstream_duration_seconds", help);
    for (labels, upstream) in all() {
        let sum = seconds(upstream.stats.sum(|stats| &stats.latency_micros));
        duration.part("_sum", &labels, sum);
        duration.part("_count", &labels, responses(upstream).iter().sum::<u64>());
    }
}
