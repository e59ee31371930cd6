//! One upstream, as of one moment.

use std::sync::Arc;

use super::layout::Priority;
use super::load::Load;
use crate::placement::Member;
use crate::telemetry::stats::UpstreamStats;
use crate::upstream::Target;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Health {
    /// No health check has a result yet.
    Starting,
    Up,
    Down,
}

/// What operators are told of an upstream.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum State {
    Starting,
    Up,
    Ramping,
    Draining,
    Lingering,
    Down,
}

pub struct Upstream {
    pub member: Member,
    /// As the config or discovery gives it.
    pub address: String,
    pub priority: Priority,
    /// It keeps its sessions, and gets nothing new.
    pub drain: bool,
    /// It has left the file or discovery. It drains, and has no part in placement.
    pub lingering: bool,
    pub health: Health,
    pub target: Arc<Target>,
    pub stats: Arc<UpstreamStats>,
    pub load: Arc<Load>,
}

impl State {
    pub fn label(self) -> &'static str {
        match self {
            Self::Starting => "starting",
            Self::Up => "up",
            Self::Ramping => "ramping",
            Self::Draining => "draining",
            Self::Lingering => "lingering",
            Self::Down => "down",
        }
    }
}
