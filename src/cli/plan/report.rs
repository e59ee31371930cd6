//! A whole plan.

use std::collections::BTreeMap;

use serde::Serialize;

use super::pool::PoolReport;
use super::routes::RouteChange;
use super::sessions::SessionReport;
use crate::cli::{Error, Output};

#[derive(Default, Serialize)]
pub struct Plan<'a> {
    pub added: Vec<&'a str>,
    pub removed: Vec<&'a str>,
    /// The pools whose movement depends on discovery.
    pub unknown: Vec<&'a str>,
    pub listeners: Vec<String>,
    pub routes: Vec<RouteChange>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub sessions: Option<SessionReport>,
    /// Last, so that `--keys` can stream into its only entry.
    pub pools: BTreeMap<&'a str, PoolReport>,
}

impl Plan<'_> {
    pub fn describe(&self, out: &mut Output) -> Result<(), Error> {
        for change in &self.listeners {
            writeln!(out, "Listeners: {change}.")?;
        }
        for change in &self.routes {
            writeln!(out, "Routes: {change}.")?;
        }
        for (index, (name, report)) in self.pools.iter().enumerate() {
            if index > 0 || !self.routes.is_empty() || !self.listeners.is_empty() {
                writeln!(out)?;
            }
            report.describe(out, name)?;
        }
        let unknown = "changes, but gets upstreams from DNS or Kubernetes: what moves is unknown.";
        for (names, finding) in [
            (&self.added, "is new."),
            (&self.removed, "is gone."),
            (&self.unknown, unknown),
        ] {
            for name in names {
                writeln!(out, "Pool {name} {finding}")?;
            }
        }
        (self.sessions.as_ref()).map_or(Ok(()), |sessions| sessions.describe(out))
    }
}
