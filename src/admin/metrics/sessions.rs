//! The session tables and their store.

use super::exposition::Exposition;
use super::{identity, pools, unix};
use crate::control::{Handle, Report};
use crate::sessions::StoreStatus;

pub fn write(out: &mut Exposition, handle: &Handle, report: &Report) {
    tables(out, report);
    store(out, handle.sessions().store_status().as_ref());
}

fn tables(out: &mut Exposition, report: &Report) {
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
