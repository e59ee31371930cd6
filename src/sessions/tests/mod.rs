//! Tests of this folder's parts together, and what they share.

mod entries;
mod file;
mod learn;
mod session;
mod store;

use std::path::Path;
use std::sync::Arc;
use std::sync::mpsc;
use std::time::Duration;

use super::clock::Millis;
use super::digest::Digest;
use super::entries::Entries;
use super::entry::{Claim, Rank, State, Usage};
use crate::config::{self, Config};

pub const IDLE: Millis = 60_000;

pub fn entries(max: usize) -> Arc<Entries> {
    entries_of("api", max)
}

fn entries_of(pool: &str, max: usize) -> Arc<Entries> {
    let settings = config::Sessions {
        idle: Duration::from_millis(IDLE),
        max,
        learn: Vec::new(),
    };
    Arc::new(Entries::new(pool, &settings, mpsc::sync_channel(1).0))
}

/// `settings` go into the pool `api`, and may be followed by other tables.
fn config(settings: &str) -> Config {
    let text = format!(
        "[[listeners]]\naddress = '127.0.0.1:0'\n[pools.api]\nupstreams = ['127.0.0.1:1']\n{settings}"
    );
    config::parse(&text, Path::new("ringway.toml"), &|_| None)
        .unwrap_or_else(|error| panic!("{error}"))
}

fn digest(key: impl ToString) -> Digest {
    Digest::of(key.to_string().as_bytes())
}

fn claim(entries: &Entries, upstream: &str) -> Claim {
    Claim {
        upstream: entries.names.intern(upstream, 0).unwrap(),
        rank: Rank::ISSUED,
    }
}

fn add(entries: &Entries, key: impl ToString, upstream: &str, now: Millis) -> bool {
    let state = State::unsaved(claim(entries, upstream));
    entries.insert(digest(key), state, Usage::new(now, false), now)
}

/// A whole request. Says whether the key was known.
fn visit(entries: &Entries, key: impl ToString, now: Millis) -> bool {
    let digest = digest(key);
    let found = entries.open(digest, now, true);
    found.inspect(|_| entries.close(digest, now)).is_some()
}

fn owner(entries: &Entries, key: impl ToString, now: Millis) -> Option<String> {
    let (state, _) = entries.peek(digest(key), now)?;
    Some(entries.names.text(state.claim().upstream)?.to_string())
}
