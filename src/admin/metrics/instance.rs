//! What belongs to no pool: the instance, its reloads and its clients.

use super::exposition::Exposition;
use super::unix;
use crate::control::{Handle, Report};
use crate::telemetry::stats::{CompressionCounters, Counter, Encoding, Refusal};
use crate::traces;

pub fn write(out: &mut Exposition, handle: &Handle, report: &Report) {
    instance(out, handle, report);
    reloads(out, report);
    clients(out, handle);
    compression(out, handle);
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
    let help =
        "Log lines dropped because the output was slow or failed. `operational` is the error log.";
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
