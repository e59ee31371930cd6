//! What takes part in a reload, and its outcome.

use std::fmt;
use std::io;
use std::iter;
use std::path::PathBuf;
use std::sync::Arc;

use tracing::{error, info};

use super::report::Report;
use crate::config::{Config, Errors};
use crate::routing::Health;
use crate::server::{Inherited, Socket};

/// A part of the process above this module that follows the config: the admin listener.
pub trait Reloadable {
    type Prepared;

    /// Does whatever can fail, and changes nothing. Dropping the result abandons it.
    fn prepare(&self, config: &Config, inherited: &Inherited) -> Result<Self::Prepared, String>;

    fn commit(&mut self, prepared: Self::Prepared);

    /// A copy of its listening socket, for a new process.
    fn socket(&self) -> io::Result<Option<Socket>>;

    /// Leaves that socket to the new process. The future ends with the last answer under way.
    fn retire(self) -> impl Future<Output = ()>;
}

/// An accepted reload.
#[derive(Clone, Debug)]
pub struct Summary {
    pub generation: u64,
    /// One line for people on each thing that changed. Empty if nothing did.
    pub changes: Vec<String>,
    /// The file that was read, as an absolute path. `None` if the config comes from no file.
    pub file: Option<PathBuf>,
    /// The upstreams that are down now, or whose first health check has yet to end.
    pub unavailable: Vec<Unavailable>,
}

#[derive(Clone, Debug)]
pub struct Unavailable {
    pub pool: String,
    pub upstream: String,
    /// Never `Up`.
    pub health: Health,
    pub error: Option<Arc<String>>,
}

/// Why a reload changed nothing.
#[derive(Clone, Debug)]
pub enum ReloadError {
    /// The file has errors.
    Invalid(Errors),
    /// The file is valid but cannot be applied, as when a port is taken.
    Refused(String),
}

/// How many of a file's errors the log spells out.
const ERRORS_LOGGED: usize = 20;

impl Summary {
    /// `report` is of the snapshot that the reload made.
    pub(super) fn new(report: &Report, changes: Vec<String>, file: Option<PathBuf>) -> Self {
        let mut unavailable = Vec::new();
        for (pool, pool_report) in iter::zip(&report.snapshot.pools, &report.pools) {
            let upstreams = pool.upstreams.iter().enumerate();
            let upstreams = upstreams.filter(|(_, each)| each.health != Health::Up);
            unavailable.extend(upstreams.map(|(index, upstream)| Unavailable {
                pool: pool.config.name.clone(),
                upstream: upstream.member.name().to_owned(),
                health: upstream.health,
                error: pool_report.error(index),
            }));
        }
        Self {
            generation: report.snapshot.generation,
            changes,
            file,
            unavailable,
        }
    }

    pub(super) fn log(&self) {
        let generation = self.generation;
        match self.changes.len() {
            0 => info!(generation, "reloaded; nothing changed"),
            _ => info!(generation, changes = self.changes.join("; "), "reloaded"),
        }
    }
}

impl ReloadError {
    /// One line for each error.
    pub fn lines(&self) -> Vec<String> {
        match self {
            Self::Invalid(errors) => errors.list().iter().map(ToString::to_string).collect(),
            Self::Refused(reason) => vec![reason.clone()],
        }
    }

    pub(super) fn refused(reason: impl fmt::Display) -> Self {
        Self::Refused(reason.to_string())
    }

    pub(super) fn stopping() -> Self {
        Self::refused("the proxy is shutting down")
    }

    pub(super) fn log(&self) {
        let lines = self.lines();
        error!(
            faults = lines.len(),
            error = lines[..lines.len().min(ERRORS_LOGGED)].join("; "),
            "reload failed; the old config still serves"
        );
    }
}
