//! `plan --live`: what the change would do to the sessions that the running proxy holds.

use serde::Serialize;

use super::inputs::Inputs;
use super::routes::RouteChange;
use crate::admin::api::{self, Status};
use crate::cli::table::{Table, counted};
use crate::cli::{Error, Output};
use crate::config::{Config, Pool};

#[derive(Default, Serialize)]
pub struct SessionReport {
    live: u64,
    broken: u64,
    at_risk: u64,
    lingering: u64,
    /// Those whose sessions are affected.
    upstreams: Vec<Affected>,
    /// The pools that have no session table to count in.
    untracked: Vec<String>,
}

#[derive(Serialize)]
struct Affected {
    pool: String,
    upstream: String,
    sessions: u64,
    /// The sum over the other instances, each of which may know the same session.
    elsewhere: u64,
    outcome: Outcome,
    cause: &'static str,
}

#[derive(Clone, Copy, Serialize)]
#[serde(rename_all = "snake_case")]
enum Outcome {
    Broken,
    /// Whether they break depends on what the table does not hold, such as their paths.
    AtRisk,
    /// They break only if they outlast `linger`.
    Lingering,
}

impl SessionReport {
    pub fn new(
        status: &Status,
        only: Option<&str>,
        inputs: &Inputs<'_>,
        routes: &[RouteChange],
    ) -> Result<Self, Error> {
        let mut report = Self::default();
        for (name, pool) in status.pools_named(only).map_err(Error::failed)? {
            if pool.sessions.is_none() {
                report.untracked.push(name.to_owned());
                continue;
            }
            let old = inputs.old.pool_named(name).map(|pool| &**pool);
            let new = routed(inputs.new, name);
            let risk = new.and_then(|new| pool_risk(pool, new, inputs, routes));
            for upstream in &pool.upstreams {
                let effect = match new {
                    None => Some((Outcome::Broken, "no route leads to the pool any more")),
                    Some(new) => upstream_effect(upstream, old, new)
                        .or(risk.map(|cause| (Outcome::AtRisk, cause))),
                };
                report.add(name, upstream, effect);
            }
        }
        Ok(report)
    }

    pub fn describe(&self, out: &mut Output) -> Result<(), Error> {
        write!(
            out,
            "\n{} of {} would break",
            self.broken,
            counted(self.live, "live session")
        )?;
        if self.at_risk > 0 {
            write!(out, "; {} more might", self.at_risk)?;
        }
        if self.lingering > 0 {
            write!(
                out,
                "; {} would have to end within `linger`",
                self.lingering
            )?;
        }
        writeln!(out, ".")?;
        let rows = self.upstreams.iter().map(|each| {
            let sessions = match each.elsewhere {
                0 => each.sessions.to_string(),
                others => format!("{} (and up to {others} on other instances)", each.sessions),
            };
            vec![
                each.pool.clone(),
                each.upstream.clone(),
                sessions,
                each.cause.to_owned(),
            ]
        });
        Table::new(&["POOL", "UPSTREAM", ">SESSIONS", "WHY"]).write(out, rows)?;
        for name in &self.untracked {
            writeln!(
                out,
                "Pool {name} has no session table, so its sessions cannot be counted."
            )?;
        }
        Ok(())
    }

    fn add(
        &mut self,
        pool: &str,
        upstream: &api::Upstream,
        effect: Option<(Outcome, &'static str)>,
    ) {
        let sessions = upstream.sessions;
        let elsewhere = upstream
            .elsewhere
            .as_ref()
            .map_or(0, |others| others.sessions);
        self.live += sessions;
        let Some((outcome, cause)) = effect.filter(|_| sessions + elsewhere > 0) else {
            return;
        };
        *match outcome {
            Outcome::Broken => &mut self.broken,
            Outcome::AtRisk => &mut self.at_risk,
            Outcome::Lingering => &mut self.lingering,
        } += sessions;
        self.upstreams.push(Affected {
            pool: pool.to_owned(),
            upstream: upstream.name.clone(),
            sessions,
            elsewhere,
            outcome,
            cause,
        });
    }
}

fn pool_risk(
    live: &api::Pool,
    new: &Pool,
    inputs: &Inputs<'_>,
    routes: &[RouteChange],
) -> Option<&'static str> {
    let key: Vec<String> = new.key.iter().map(ToString::to_string).collect();
    let is_rerouted =
        |change: &RouteChange| !change.effect.keeps_sessions && change.pools.contains(&new.name);
    match &new.sessions {
        None => Some("`sessions` is dropped, so each goes to its key's owner"),
        _ if !key.starts_with(&live.key) || inputs.change_to_values(&new.key).is_some() => {
            Some("the key changes")
        }
        _ if routes.iter().any(is_rerouted) => Some("a route to the pool changes"),
        Some(table) => (live.sessions.as_ref())
            .filter(|live| live.count > table.max as u64)
            .map(|_| "they do not all fit in the new `max`"),
    }
}

fn upstream_effect(
    live: &api::Upstream,
    old: Option<&Pool>,
    new: &Pool,
) -> Option<(Outcome, &'static str)> {
    if let Some(address) = address_in(new, &live.name) {
        return (address != live.address)
            .then_some((Outcome::Broken, "its name goes to another address"));
    }
    let is_dynamic = |pool: &Pool| !pool.discover.is_empty() || !pool.services.is_empty();
    let discovered_by =
        old.filter(|old| address_in(old, &live.name).is_none() && live.state != "lingering");
    match discovered_by.filter(|old| is_dynamic(old) && is_dynamic(new)) {
        Some(old) if (&old.discover, &old.services) == (&new.discover, &new.services) => None,
        Some(_) => Some((Outcome::AtRisk, "`discover` changes, and may not find it")),
        None if new.linger.is_some() && new.sessions.is_some() => Some((
            Outcome::Lingering,
            "it is removed, and drains for the time set by `linger`",
        )),
        None => Some((
            Outcome::Broken,
            "it is removed; `linger` or `drain` would let its sessions finish",
        )),
    }
}

fn address_in(pool: &Pool, name: &str) -> Option<String> {
    let found = pool
        .upstreams
        .iter()
        .find(|each| each.member.name() == name);
    found.map(|upstream| upstream.address.to_string())
}

/// The pool, if any route leads to it.
fn routed<'a>(config: &'a Config, name: &str) -> Option<&'a Pool> {
    let pools = config.routes.iter().flat_map(|route| route.pools());
    pools
        .map(|index| &*config.pools[index])
        .find(|pool| pool.name == name)
}
