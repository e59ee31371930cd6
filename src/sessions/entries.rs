//! One pool's sessions in memory. It does no I/O, and takes the time as an argument.

use std::collections::BinaryHeap;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};
use std::sync::mpsc::SyncSender;

use super::clock::{self, Millis};
use super::digest::{Digest, Seeded};
use super::entry::{Claim, Entry, Rank, State, Usage};
use super::names::Names;
use super::status::TableStats;
use crate::config;

/// Freeing removed entries interrupts every thread, so it waits for this many.
const FREED_TOGETHER: usize = 1024;

pub struct Entries {
    pub pool: String,
    pub names: Names,
    map: papaya::HashMap<Digest, Entry, Seeded>,
    idle: AtomicU64,
    max: AtomicUsize,
    is_crowded: AtomicBool,
    /// Wakes whoever calls [`Self::sweep`].
    sweeper: SyncSender<()>,
    pub events: Events,
}

/// On a cache line of its own, away from what every lookup reads.
#[derive(Default)]
#[repr(align(128))]
pub struct Events {
    pub placed: AtomicU64,
    pub learned: AtomicU64,
    pub moved: AtomicU64,
    evicted: AtomicU64,
    expired: AtomicU64,
    refused: AtomicU64,
    sessions: AtomicUsize,
}

impl Entries {
    pub fn new(pool: &str, settings: &config::Sessions, sweeper: SyncSender<()>) -> Self {
        let map = papaya::HashMap::builder()
            .hasher(Seeded::default())
            .collector(seize::Collector::new().batch_size(FREED_TOGETHER));
        Self {
            pool: pool.to_owned(),
            names: Names::default(),
            map: map.build(),
            idle: clock::millis(settings.idle).into(),
            max: settings.max.into(),
            is_crowded: false.into(),
            sweeper,
            events: Events::default(),
        }
    }

    pub fn configure(&self, settings: &config::Sessions) {
        self.idle.store(clock::millis(settings.idle), Relaxed);
        self.max.store(settings.max, Relaxed);
        self.check_room();
    }

    #[inline]
    pub fn idle(&self) -> Millis {
        self.idle.load(Relaxed)
    }

    /// Finds a session, and keeps it in use until [`Self::close`]. `is_seen_again` is false for the
    /// request that brought the key.
    #[inline]
    pub fn open(&self, digest: Digest, now: Millis, is_seen_again: bool) -> Option<State> {
        let map = self.map.pin();
        let entry = map.get(&digest)?;
        let (state, idle) = (entry.state()?, self.idle());
        let before = entry.update_usage(|usage| {
            (usage.idle(now) < idle).then(|| usage.opened(now, is_seen_again))
        })?;
        if is_seen_again && !before.is_seen_again() {
            self.check_room();
        }
        Some(state)
    }

    #[inline]
    pub fn close(&self, digest: Digest, now: Millis) {
        if let Some(entry) = self.map.pin().get(&digest) {
            entry.update_usage(|usage| Some(usage.closed(now)));
        }
    }

    /// Finds a session, which does not count as use.
    pub fn peek(&self, digest: Digest, now: Millis) -> Option<(State, Usage)> {
        self.read(self.map.pin().get(&digest)?, now)
    }

    /// Records a session, unless it is known or there is no room. Says whether it did.
    pub fn insert(&self, digest: Digest, state: State, usage: Usage, now: Millis) -> bool {
        self.expire(digest, now);
        // Eviction runs beside the requests, so it needs some slack, but only so much. Half of it
        // is kept from made-up keys, for ids that were issued and sessions that the store knows.
        let max = self.max.load(Relaxed);
        let is_vouched_for = usage.is_seen_again() || state.claim().rank >= Rank::ISSUED;
        let slack = (max / 16).max(4096) << u8::from(is_vouched_for);
        if self.len() >= max.saturating_add(slack) {
            self.events.refused.fetch_add(1, Relaxed);
            self.check_room();
            return false;
        }
        // Counted first, so that a removal never takes the count below zero.
        self.events.sessions.fetch_add(1, Relaxed);
        if self
            .map
            .pin()
            .try_insert(digest, Entry::new(state, usage))
            .is_err()
        {
            self.events.sessions.fetch_sub(1, Relaxed);
            return false;
        }
        self.names.count(state.claim().upstream, 1);
        self.check_room();
        true
    }

    /// Compare-and-set. Says whether the session's claim was `old`.
    pub fn replace(&self, digest: Digest, old: Claim, new: State) -> bool {
        let is_replaced = self.update(digest, |state| (state.claim() == old).then_some(new));
        if is_replaced && old.upstream != new.claim().upstream {
            self.names.count(new.claim().upstream, 1);
            self.names.count(old.upstream, -1);
        }
        is_replaced
    }

    /// Takes another process's claim unless ours ranks as high, and its use. Says whether it took
    /// the claim.
    pub fn merge(&self, digest: Digest, claim: Claim, usage: Usage, now: Millis) -> bool {
        let state = State::unsaved(claim);
        if self.insert(digest, state, usage, now) {
            return true;
        }
        if let Some(entry) = self.map.pin().get(&digest) {
            entry.update_usage(|ours| Some(ours.merged(usage)));
        }
        let ours = self.peek(digest, now).map(|(state, _)| state.claim());
        ours.is_some_and(|ours| ours.rank < claim.rank && self.replace(digest, ours, state))
    }

    /// Notes that the store has `claim`.
    pub fn confirm(&self, digest: Digest, claim: Claim) {
        self.update(digest, |state| {
            (state.claim() == claim && !state.is_saved()).then(|| state.confirmed())
        });
    }

    pub fn remove(&self, digest: Digest) -> bool {
        self.remove_if(digest, |_| true)
    }

    /// Visits every live session, in no order.
    pub fn for_each(&self, now: Millis, mut visit: impl FnMut(Digest, State, Usage)) {
        for (&digest, entry) in &self.map.pin() {
            if let Some((state, usage)) = self.read(entry, now) {
                visit(digest, state, usage);
            }
        }
    }

    /// Whether [`Self::sweep`] has sessions to evict.
    pub fn is_crowded(&self) -> bool {
        self.is_crowded.load(Relaxed)
    }

    /// Forgets the sessions that have been idle too long, and then evicts down to `max`.
    pub fn sweep(&self, now: Millis) {
        self.is_crowded.store(false, Relaxed);
        let max = self.max.load(Relaxed);
        let most = self.len().saturating_sub(max);
        let (mut once, mut again) = (Idlest::new(most), Idlest::new(most));
        for (&digest, entry) in &self.map.pin() {
            match self.read(entry, now) {
                None => self.expire(digest, now),
                Some((_, usage)) if usage.is_seen_again() => again.offer(digest, usage, now),
                Some((_, usage)) => once.offer(digest, usage, now),
            }
        }
        // Keys that were seen once never push out a session that came back. They keep a little
        // room of their own, or a table full of idle sessions could take no new one.
        let room = max.saturating_sub(again.count).max(max.div_ceil(100));
        self.evict(once, room);
        self.evict(again, max);
        self.names.prune(now);
    }

    pub fn stats(&self) -> TableStats {
        let events = &self.events;
        TableStats {
            sessions: self.len() as u64,
            max: self.max.load(Relaxed) as u64,
            placed: events.placed.load(Relaxed),
            learned: events.learned.load(Relaxed),
            moved: events.moved.load(Relaxed),
            evicted: events.evicted.load(Relaxed),
            expired: events.expired.load(Relaxed),
            refused: events.refused.load(Relaxed),
        }
    }

    fn len(&self) -> usize {
        self.events.sessions.load(Relaxed)
    }

    fn read(&self, entry: &Entry, now: Millis) -> Option<(State, Usage)> {
        let usage = entry.usage();
        (usage.idle(now) < self.idle()).then_some((entry.state()?, usage))
    }

    fn update(&self, digest: Digest, change: impl Fn(State) -> Option<State>) -> bool {
        let map = self.map.pin();
        map.get(&digest)
            .and_then(|entry| entry.update_state(change))
            .is_some()
    }

    fn check_room(&self) {
        if self.len() > self.max.load(Relaxed) && !self.is_crowded() {
            self.is_crowded.store(true, Relaxed);
            let _ = self.sweeper.try_send(());
        }
    }

    fn expire(&self, digest: Digest, now: Millis) {
        if self.remove_if(digest, |usage| usage.idle(now) >= self.idle()) {
            self.events.expired.fetch_add(1, Relaxed);
        }
    }

    fn evict(&self, class: Idlest, room: usize) {
        let excess = class.count.saturating_sub(room);
        for (_, digest, seen) in class.idlest.into_sorted_vec().into_iter().take(excess) {
            // One that was used since the scan stays.
            if self.remove_if(digest, |usage| usage == seen) {
                self.events.evicted.fetch_add(1, Relaxed);
            }
        }
    }

    fn remove_if(&self, digest: Digest, is_due: impl Fn(Usage) -> bool) -> bool {
        let map = self.map.pin();
        let Ok(Some((_, entry))) = map.remove_if(&digest, |_, entry| is_due(entry.usage())) else {
            return false;
        };
        if let Some(state) = entry.remove() {
            self.names.count(state.claim().upstream, -1);
        }
        self.events.sessions.fetch_sub(1, Relaxed);
        true
    }
}

/// Counts sessions, and keeps the few that have been idle longest.
struct Idlest {
    count: usize,
    limit: usize,
    /// By time of last use, so the top is the first to be spared.
    idlest: BinaryHeap<(Millis, Digest, Usage)>,
}

impl Idlest {
    fn new(limit: usize) -> Self {
        Self {
            count: 0,
            limit,
            idlest: BinaryHeap::new(),
        }
    }

    fn offer(&mut self, digest: Digest, usage: Usage, now: Millis) {
        self.count += 1;
        if usage.is_open() {
            return;
        }
        let candidate = (now - usage.idle(now), digest, usage);
        if self.idlest.len() < self.limit {
            self.idlest.push(candidate);
        } else if let Some(mut top) = self.idlest.peek_mut()
            && candidate < *top
        {
            *top = candidate;
        }
    }
}
