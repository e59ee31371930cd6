//! `GET /metrics`. Every label's value comes from the config, from discovery or from a fixed range.

use std::collections::BTreeMap;
use std::iter;
use std::time::{Instant, SystemTime};

use http::StatusCode;

use super::exposition::{CONTENT_TYPE, Exposition};
use super::process;
use super::response::{self, Response};
use super::status::{buckets, responses, seconds, unplaced};
use crate::certificates::Origin;
use crate::config::Validity;
use crate::control::{Handle, PoolReport, Report};
use crate::routing::{Pool, Upstream};
use crate::sessions::StoreStatus;
use crate::telemetry::stats::{
    CodeCounters, CompressionCounters, CopyOutcome, Counter, Encoding, KeyKind, Refusal, Retry,
};
use crate::traces;

const CLASSES: [&str; 5] = ["1xx", "2xx", "3xx", "4xx", "5xx"];
/// These have a series from the start, so that `rate` sees the first of each.
const USUAL_CODES: [u16; 5] = [200, 500, 502, 503, 504];
const STATES: [&str; 6] = ["starting", "up", "ramping", "draining", "lingering", "down"];

pub fn response(handle: &Handle) -> Response {
    let (mut out, report) = (Exposition::default(), handle.report());
    process::write(&mut out, unix(report.started));
    instance(&mut out, handle, &report);
    reloads(&mut out, &report);
    clients(&mut out, handle);
    compression(&mut out, handle);
    requests(&mut out, &report);
    status_codes(&mut out, handle, &report);
    decisions(&mut out, &report);
    placement(&mut out, &report);
    upstreams(&mut out, &report);
    sessions(&mut out, &report);
    store(&mut out, handle.sessions().store_status().as_ref());
    certificates(&mut out, handle);
    response::new(StatusCode::OK, CONTENT_TYPE, out.finish())
}

fn instance(out: &mut Exposition, handle: &Handle, report: &Report) {
    out.metric("ringway_build_info", "Always 1. The label is the version.")
        .sample(&[("version", env!("CARGO_PKG_VERSION"))], 1);
    out.metric("ringway_start_time_seconds", "When the process started.")
        .sample(&[], unix(report.started));
    out.metric("ringway_ready", "1 while /readyz says 200.")
        .sample(&[], u8::from(handle.is_ready()));
    out.metric(
        "ringway_generation",
        "Rises with each reload, and each change of health or of discovered upstreams.",
    )
    .sample(&[], report.snapshot.generation);

    let (access, operational) = handle.dropped_lines();
    let help = "Log lines dropped because the output was slow or failed.";
    let mut dropped = out.metric("ringway_log_dropped_lines_total", help);
    dropped.sample(&[("log", "access")], access);
    dropped.sample(&[("log", "operational")], operational);

    let mut spans = out.metric(
        "ringway_spans_total",
        "Trace spans, by whether they were exported or dropped.",
    );
    if report.snapshot.config.tracing.is_some() {
        for (outcome, count) in traces::outcomes() {
            spans.sample(&[("outcome", outcome)], count);
        }
    }
}

fn reloads(out: &mut Exposition, Report { reloads, .. }: &Report) {
    let mut total = out.metric("ringway_reloads_total", "Config reloads, by outcome.");
    total.sample(&[("outcome", "success")], reloads.succeeded);
    total.sample(&[("outcome", "failure")], reloads.failed);
    let help = "0 if the latest reload failed.";
    out.metric("ringway_last_reload_successful", help)
        .sample(&[], u8::from(reloads.last_errors.is_empty()));
    let help = "How long the latest reload took.";
    out.metric("ringway_last_reload_duration_seconds", help)
        .sample(&[], reloads.last_duration.as_secs_f64());
    let help = "When the config in use was loaded.";
    out.metric("ringway_config_load_time_seconds", help)
        .sample(&[], unix(reloads.last_success));
}

fn clients(out: &mut Exposition, handle: &Handle) {
    let stats = handle.server_stats();
    out.metric("ringway_client_connections", "Open client connections.")
        .sample(&[], stats.sum(|stats| &stats.open));
    out.metric("ringway_accepts_total", "Client connections accepted.")
        .sample(&[], stats.sum(|stats| &stats.accepted));
    let help = "Failures to accept a client connection.";
    out.metric("ringway_accept_errors_total", help)
        .sample(&[], stats.sum(|stats| &stats.accept_errors));

    out.metric("ringway_http3_connections", "Open HTTP/3 connections.")
        .sample(&[], stats.sum(|stats| &stats.http3.open));
    let help = "Requests that came over HTTP/3.";
    out.metric("ringway_http3_requests_total", help)
        .sample(&[], stats.sum(|stats| &stats.http3.requests));
    let help = "New HTTP/3 clients that had to prove their address first.";
    out.metric("ringway_http3_address_checks_total", help)
        .sample(&[], stats.sum(|stats| &stats.http3.address_checks));

    let help = "Connections and requests refused before a pool was chosen.";
    let mut refusals = out.metric("ringway_refusals_total", help);
    for (index, reason) in Refusal::ALL.iter().enumerate() {
        let count = stats.sum(|stats| &stats.refusals[index]);
        refusals.sample(&[("reason", reason.label())], count);
    }
    let help = "Requests counted under a shared limit, because a rate limit had too many keys.";
    out.metric("ringway_rate_limit_overflows_total", help)
        .sample(&[], stats.sum(|stats| &stats.rate_limit_overflows));
}

fn compression(out: &mut Exposition, handle: &Handle) {
    let stats = handle.server_stats();
    let mut by_encoding = |name, help, counter: fn(&CompressionCounters) -> &Counter| {
        let mut metric = out.metric(name, help);
        for (index, encoding) in Encoding::ALL.iter().enumerate() {
            let count = stats.sum(|stats| counter(&stats.compression[index]));
            metric.sample(&[("encoding", encoding.label())], count);
        }
    };
    let (name, help) = (
        "ringway_compression_responses_total",
        "Responses compressed.",
    );
    by_encoding(name, help, |each| &each.responses);
    let (name, help) = (
        "ringway_compression_input_bytes_total",
        "Bytes of responses before compression.",
    );
    by_encoding(name, help, |each| &each.bytes_in);
    let (name, help) = (
        "ringway_compression_output_bytes_total",
        "Bytes of responses after compression.",
    );
    by_encoding(name, help, |each| &each.bytes_out);
    let help = "Responses sent uncompressed, because their worker was at its limit.";
    out.metric("ringway_compression_skips_total", help)
        .sample(&[], stats.sum(|stats| &stats.compression_skips));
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

fn sessions(out: &mut Exposition, report: &Report) {
    let help = "Responses that issued a session id which hashes to another upstream.";
    let mut misplaced = out.metric("ringway_misplaced_sessions_total", help);
    for (name, pool, _) in pools(report) {
        misplaced.sample(&[("pool", name)], pool.stats.sum(|stats| &stats.misplaced));
    }

    let tables: Vec<_> = pools(report)
        .filter_map(|(name, pool, _)| Some((name, pool, pool.sessions.as_ref()?)))
        .collect();
    let mut live = out.metric("ringway_sessions", "Sessions in the pool's table.");
    for &(name, _, table) in &tables {
        live.sample(&[("pool", name)], table.stats().sessions);
    }
    let mut max = out.metric(
        "ringway_sessions_max",
        "How many sessions the table may hold.",
    );
    for &(name, _, table) in &tables {
        max.sample(&[("pool", name)], table.stats().max);
    }
    let mut held = out.metric("ringway_upstream_sessions", "Sessions on the upstream.");
    for &(name, pool, table) in &tables {
        for (index, upstream) in pool.upstreams.iter().enumerate() {
            held.sample(&identity(name, upstream), table.count(index));
        }
    }
    let help = "Sessions that entered the table, moved or left it.";
    let mut events = out.metric("ringway_session_events_total", help);
    for &(name, _, table) in &tables {
        let stats = table.stats();
        for (event, count) in [
            ("placed", stats.placed),
            ("learned", stats.learned),
            ("moved", stats.moved),
            ("expired", stats.expired),
            ("evicted", stats.evicted),
            ("refused", stats.refused),
        ] {
            events.sample(&[("pool", name), ("event", event)], count);
        }
    }
}

fn store(out: &mut Exposition, store: Option<&StoreStatus>) {
    let mut each = |metric, help, value: fn(&StoreStatus) -> Option<f64>| {
        let mut family = out.metric(metric, help);
        if let Some((store, value)) = store.zip(store.and_then(value)) {
            family.sample(&[("kind", store.kind)], value);
        }
    };
    let help = "1 while the session store works.";
    each("ringway_store_up", help, |store| Some(store.up.into()));
    let help = "The instances that share the store, this one included.";
    each("ringway_store_instances", help, |store| {
        Some(store.instances as f64)
    });
    let help = "Sessions read from or written to the store, or saves of the session file.";
    each("ringway_store_operations_total", help, |store| {
        Some(store.operations as f64)
    });
    let help = "Store operations that failed.";
    each("ringway_store_errors_total", help, |store| {
        Some(store.errors as f64)
    });
    let help = "Times that a request stopped waiting for the store.";
    each("ringway_store_timeouts_total", help, |store| {
        Some(store.timeouts as f64)
    });
    let help = "When the session file was last saved.";
    each("ringway_store_last_save_time_seconds", help, |store| {
        store.last_saved.map(unix)
    });
}

fn certificates(out: &mut Exposition, handle: &Handle) {
    let all = handle.certificates();
    let mut each = |metric, help, time: fn(Validity) -> SystemTime| {
        let mut family = out.metric(metric, help);
        for each in &all {
            if let Some(validity) = each.validity {
                let labels = [("source", each.origin.label()), ("name", &each.name)];
                family.sample(&labels, unix(time(validity)));
            }
        }
    };
    let help = "When the certificate became valid.";
    each("ringway_certificate_start_time_seconds", help, |of| {
        of.start
    });
    let help = "When the certificate expires.";
    each("ringway_certificate_expiry_time_seconds", help, |of| of.end);

    let by_acme = Vec::from_iter(all.iter().filter(|each| each.origin == Origin::Acme));
    let help = "1 if the latest attempt to get the name's certificate failed.";
    let mut failing = out.metric("ringway_acme_failing", help);
    for each in &by_acme {
        failing.sample(&[("name", &each.name)], u8::from(each.error.is_some()));
    }
    let mut attempts = out.metric(
        "ringway_acme_attempts_total",
        "Attempts to get a certificate by ACME, by outcome.",
    );
    if !by_acme.is_empty() {
        let (succeeded, failed) = handle.acme_attempts();
        attempts.sample(&[("outcome", "success")], succeeded);
        attempts.sample(&[("outcome", "failure")], failed);
    }
}

fn pools(report: &Report) -> impl Iterator<Item = (&str, &Pool, &PoolReport)> {
    iter::zip(&report.snapshot.pools, &report.pools)
        .map(|(pool, report)| (pool.config.name.as_str(), &**pool, &**report))
}

fn identity<'a>(pool: &'a str, upstream: &'a Upstream) -> [(&'static str, &'a str); 2] {
    [("pool", pool), ("upstream", upstream.member.name())]
}

fn unix(time: SystemTime) -> f64 {
    let since = time.duration_since(SystemTime::UNIX_EPOCH);
    since.unwrap_or_default().as_secs_f64()
}
