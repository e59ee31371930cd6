//! A pool's own settings, and which of them go together.

use toml::Spanned;

use super::context::{Context, distinct};
use super::{health, tls, upstreams};
use crate::config::syntax::{Field, Toggle, file};
use crate::config::{Keyless, Pin, Pool, Protocol, Replication, SameSite, Sessions};
use crate::placement::Algorithm;
use crate::value::{Source, Value};

pub fn pool(name: &Spanned<String>, entry: &Field<file::Pool>, cx: &mut Context) -> Option<Pool> {
    if let Err(message) = upstreams::check_name(name.get_ref()) {
        cx.report.add(name.span(), message);
    }
    let table = entry.value.as_ref()?;
    check_combinations(table, cx);
    let algorithm = algorithm(table, cx);
    let uses_tls = upstreams::uses_tls(table, cx);
    let tls = uses_tls.then(|| tls::client(table, cx));
    let members = upstreams::members(table, algorithm, uses_tls, cx);
    let health = table
        .health
        .value
        .as_ref()
        .and_then(|health| health::health(health, table, cx));
    let replication = table
        .replication
        .value
        .as_ref()
        .and_then(|table| replication(table, cx));
    let pin = table.pin.value.as_ref().and_then(|table| pin(table, cx));
    Some(Pool {
        name: name.get_ref().clone(),
        key: key(table, cx),
        keyless: table.keyless.value?,
        algorithm: algorithm?,
        protocol: table.protocol.value?,
        tls: tls.flatten(),
        title_case_headers: table.title_case_headers.value?,
        connect_timeout: table.connect_timeout.value.as_ref()?.0,
        response_timeout: table.response_timeout.value.as_ref()?.duration(),
        stream_timeout: table.stream_timeout.value.as_ref()?.duration(),
        retries: table.retries.value?.0 as usize,
        retry_on: table
            .retry_on
            .values()
            .flat_map(|statuses| statuses.0.clone())
            .collect(),
        max_requests: table.max_requests.value.map(|count| count.0 as usize),
        queue_timeout: table.queue_timeout.value.as_ref()?.duration(),
        buffer_requests: table
            .buffer_requests
            .value
            .as_ref()
            .map(|size| size.0 as usize),
        failover: table.failover.value?,
        upstream_header: table
            .upstream_header
            .value
            .as_ref()
            .map(|name| name.0.clone()),
        ramp: table.ramp.value.as_ref().and_then(|ramp| ramp.nonzero()),
        handoff: table
            .handoff
            .value
            .as_ref()
            .and_then(|window| window.nonzero()),
        load_bound: table.load_bound.value.as_ref().map(|factor| factor.0),
        replication,
        pin,
        sessions: Toggle::enabled(&table.sessions).and_then(sessions),
        linger: table.linger.value.as_ref().and_then(|time| time.nonzero()),
        upstreams: members.upstreams,
        discover: members.discover,
        services: members.services,
        health: health?,
    })
}

fn key(table: &file::Pool, cx: &mut Context) -> Vec<Value> {
    if table.algorithm.value == Some(Algorithm::NginxIpHash) && !table.key.is_present() {
        return vec![Value::Source(Source::Ip)];
    }
    cx.note_uses(table.key.values().flat_map(Value::sources));
    distinct(table.key.values())
}

fn check_combinations(table: &file::Pool, cx: &mut Context) {
    if table.failover.value == Some(false) {
        let ramps = table
            .ramp
            .value
            .as_ref()
            .and_then(|ramp| ramp.nonzero())
            .is_some();
        let ramp = table.ramp.span.clone().filter(|_| ramps);
        let sessions = Toggle::enabled(&table.sessions).and(table.sessions.span.clone());
        let retry_on = table
            .retry_on
            .span
            .clone()
            .filter(|_| !table.retry_on.has_no_entries());
        for (key, span) in [
            ("ramp", &ramp),
            ("load_bound", &table.load_bound.span),
            ("pin", &table.pin.span),
            ("sessions", &sessions),
            ("retry_on", &retry_on),
        ] {
            if span.is_some() {
                let message = format!(
                    "`{key}` can send a key to an upstream other than its owner, which `failover = false` forbids"
                );
                cx.report.add(span.clone(), message);
            }
        }
    }
    if table.title_case_headers.value == Some(true) && table.protocol.value == Some(Protocol::Http2)
    {
        let message = "`title_case_headers` needs `protocol = \"http1\"`, because HTTP/2 header names are always lower case";
        table.title_case_headers.refuse(cx.report, message);
    }
    if Toggle::enabled(&table.sessions).is_some() && table.key.has_no_entries() {
        let message = "`sessions` remembers keys, so `key` must not be empty";
        table.sessions.refuse(cx.report, message);
    }
    if !table.max_requests.is_present() {
        let message =
            "`queue_timeout` needs `max_requests`, because no request is queued without it";
        table.queue_timeout.refuse(cx.report, message);
    }
    for entry in table.retry_on.entries() {
        let mut ranges = entry.value.iter().flat_map(|statuses| &statuses.0);
        if ranges.any(|range| *range.start() < 400) {
            entry.refuse(
                cx.report,
                "`retry_on` accepts only error statuses, from 400 to 599",
            );
        } else if table.retries.value.is_some_and(|retries| retries.0 == 0) {
            entry.refuse(cx.report, "`retry_on` has no effect with `retries = 0`");
        }
    }
    if table.keyless.value == Some(Keyless::Reject) && table.key.has_no_entries() {
        table.keyless.refuse(
            cx.report,
            "with an empty `key`, `keyless = \"reject\"` would refuse every request",
        );
    }
}

fn algorithm(table: &file::Pool, cx: &mut Context) -> Option<Algorithm> {
    match table.algorithm.value? {
        Algorithm::Ring { .. } => Some(Algorithm::Ring {
            vnodes: table.vnodes.value?.0,
            probes: table.probes.value?.0,
        }),
        other => {
            let foreign = |key| format!("`{key}` belongs to algorithm `ring`, not `{other}`");
            table.vnodes.refuse(cx.report, foreign("vnodes"));
            table.probes.refuse(cx.report, foreign("probes"));
            Some(other)
        }
    }
}

fn sessions(table: &file::Sessions) -> Option<Sessions> {
    Some(Sessions {
        idle: table.idle.value.as_ref()?.0,
        max: table.max.value?.0 as usize,
        learn: distinct(table.learn.values()),
    })
}

fn replication(table: &file::Replication, cx: &mut Context) -> Option<Replication> {
    if table.methods.has_no_entries() {
        table
            .methods
            .refuse(cx.report, "`methods` is empty, so nothing would be copied");
    }
    Some(Replication {
        copies: table.copies.value?.0 as usize,
        methods: distinct(table.methods.values()),
    })
}

fn pin(table: &file::Pin, cx: &mut Context) -> Option<Pin> {
    if table.secret.has_no_entries() {
        table.secret.refuse(cx.report, "`secret` must not be empty");
    }
    // Browsers drop a cookie that breaks these rules, and say nothing.
    let cookie = &table.cookie.value.as_ref()?.0;
    let path = &table.path.value.as_ref()?.0;
    let prefixed = |prefix: &str| cookie.to_ascii_lowercase().starts_with(prefix);
    if prefixed("__host-") && (path != "/" || table.domain.is_present()) {
        table.cookie.refuse(
            cx.report,
            "browsers accept a `__Host-` cookie only with `path = \"/\"` and no `domain`",
        );
    }
    let needs_secure = table.same_site.value == Some(SameSite::None)
        || prefixed("__host-")
        || prefixed("__secure-");
    if needs_secure && table.secure.value == Some(false) {
        let message = "browsers accept `same_site = \"none\"`, `__Host-` and `__Secure-` cookies only if they are `secure`";
        table.secure.refuse(cx.report, message);
    }
    let partitioned = table.partitioned.value == Some(true);
    if partitioned && table.secure.value == Some(false) {
        let message = "browsers accept a `partitioned` cookie only if it is `secure`";
        table.secure.refuse(cx.report, message);
    }
    if table.renew.value == Some(true) && !table.max_age.is_present() {
        let message = "`renew` needs `max_age`, which is the time that it extends";
        table.renew.refuse(cx.report, message);
    }
    Some(Pin {
        cookie: cookie.clone(),
        max_age: table.max_age.value.as_ref().map(|age| age.0),
        secrets: table.secret.values().cloned().collect(),
        same_site: table.same_site.value?,
        path: path.clone(),
        domain: table.domain.value.as_ref().map(|domain| domain.0.clone()),
        secure: (table.secure.value).or((needs_secure || partitioned).then_some(true)),
        renew: table.renew.value?,
        partitioned,
    })
}
