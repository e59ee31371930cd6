//! `GET /metrics`. Every label's value comes from the config, from discovery or from a fixed range.

mod certificates;
mod exposition;
mod instance;
mod pools;
mod process;
mod sessions;

use std::iter;
use std::time::SystemTime;

use http::StatusCode;

use super::response::{self, Response};
use crate::control::{Handle, PoolReport, Report};
use crate::routing::{Pool, Upstream};
use exposition::{CONTENT_TYPE, Exposition};

pub fn response(handle: &Handle) -> Response {
    let (mut out, report) = (Exposition::default(), handle.report());
    process::write(&mut out, unix(report.started));
    instance::write(&mut out, handle, &report);
    pools::write(&mut out, handle, &report);
    sessions::write(&mut out, handle, &report);
    certificates::write(&mut out, handle);
    response::new(StatusCode::OK, CONTENT_TYPE, out.finish())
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
