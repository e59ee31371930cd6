//! One request's dealings with its pool's table.

use std::cell::RefCell;
use std::pin::Pin;
use std::rc::Rc;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Poll};

use smallvec::SmallVec;

use super::clock;
use super::digest::Digest;
use super::entry::{Claim, Rank, State, Usage};
use super::learn::Id;
use super::names::NameId;
use super::pool::{Owner, PoolSessions};
use super::shared::{Operation, Reply};

/// While it lives, the request's key and the ids that its response issued are in use.
pub struct Session {
    pool: Rc<PoolSessions>,
    key: Option<Key>,
    /// The request's other values that could have been its key.
    carried: SmallVec<[Digest; 1]>,
    learned: Option<Rc<Learned>>,
}

struct Key {
    digest: Digest,
    is_address: bool,
    /// What the table said. The entry is open from then on.
    state: Option<State>,
    /// The claim that this request made for it.
    placed: Option<Claim>,
}

/// The entries that a response opened. A wait for the store may add to them, so it shares them.
struct Learned {
    pool: Rc<PoolSessions>,
    open: RefCell<Vec<Digest>>,
}

/// A wait for the shared store, which ends within its `timeout`.
#[must_use]
pub struct Pending(Pin<Box<dyn Future<Output = ()>>>);

impl Session {
    #[inline]
    pub fn new(pool: Rc<PoolSessions>) -> Self {
        Self {
            pool,
            key: None,
            carried: SmallVec::new(),
            learned: None,
        }
    }

    /// Takes the request's key, once. `is_address` says that it came from `ip` or `network`.
    #[inline]
    pub fn lookup(&mut self, key: &[u8], is_address: bool) -> Owner {
        self.key.get_or_insert_with(|| Key {
            digest: Digest::of(key),
            is_address,
            state: None,
            placed: None,
        });
        self.owner()
    }

    /// Notes a value that the request has, so that a response which repeats it issues nothing.
    pub fn carries(&mut self, value: &[u8]) {
        self.carried.push(Digest::of(value));
    }

    #[inline]
    pub fn owner(&mut self) -> Owner {
        let (Some(key), now) = (&mut self.key, clock::now()) else {
            return Owner::Unplaced;
        };
        if key.state.is_none() {
            key.state = self
                .pool
                .entries()
                .open(key.digest, now, key.placed.is_none());
        }
        key.state
            .map_or(Owner::Unplaced, |state| self.pool.owner(state, now))
    }

    /// Whether this request placed its key, so that no upstream has anything of the session yet.
    pub fn is_new(&self) -> bool {
        self.key
            .as_ref()
            .is_some_and(|key| key.placed.is_some() && key.state.map(State::claim) == key.placed)
    }

    /// Proposes `upstream` for a key that is unplaced. [`Self::owner`] then says who was first.
    pub fn place(&mut self, upstream: usize) -> Option<Pending> {
        let key = self.key.as_mut()?;
        let claim = Claim {
            upstream: self.pool.id(upstream)?,
            rank: Rank::placed(clock::unix_time()),
        };
        key.placed = Some(claim);
        let (digest, mut waits) = (key.digest, Waits::default());
        self.propose(digest, claim, &mut waits);
        self.wait(waits)
    }

    /// Moves the session to `upstream`, unless it has moved since the lookup.
    pub fn move_to(&mut self, upstream: usize) -> Option<Pending> {
        let (owner, is_new) = (self.owner(), self.is_new());
        if owner == Owner::Unknown || owner == Owner::Upstream(upstream) {
            return None;
        }
        let (key, entries) = (self.key.as_mut()?, self.pool.entries());
        let old = key.state?.claim();
        let new = State::unsaved(Claim {
            upstream: self.pool.id(upstream)?,
            rank: old.rank.moved(),
        });
        if !entries.replace(key.digest, old, new) {
            return None;
        }
        entries.events.moved.fetch_add((!is_new).into(), Relaxed);
        key.state = Some(new);
        let (digest, mut waits) = (key.digest, Waits::default());
        self.send(digest, Operation::Merge, &mut waits);
        self.wait(waits)
    }

    /// Records the ids that `upstream` has in its response.
    #[inline]
    pub fn learn(&mut self, ids: &[Id], upstream: usize) -> Option<Pending> {
        if ids.is_empty() {
            return None;
        }
        let (upstream, mut waits) = (self.pool.id(upstream)?, Waits::default());
        for id in ids {
            self.learn_one(id, upstream, &mut waits);
        }
        self.wait(waits)
    }

    fn learn_one(&mut self, id: &Id, upstream: NameId, waits: &mut Waits) {
        let digest = Digest::of(id.bytes());
        if self.key.as_ref().is_some_and(|key| key.digest == digest) {
            return;
        }
        let is_carried = self.carried.contains(&digest);
        let known = self.pool.entries().peek(digest, clock::now());
        let known = known.map(|(state, _)| state.claim());
        if !is_carried && !id.is_in_body() {
            self.reissue(digest, known, upstream, waits);
        } else if known.is_none() {
            let rank = match is_carried {
                true => Rank::placed(clock::unix_time()),
                false => Rank::ISSUED,
            };
            self.propose(digest, Claim { upstream, rank }, waits);
        }
        waits.to_open.push((digest, upstream));

        if !is_carried && let Some(address) = self.key.take_if(|key| key.is_address) {
            self.pool.entries().remove(address.digest);
            self.send(address.digest, Operation::Remove, waits);
        }
    }

    /// Puts a session on the upstream that issued its id, wherever it was.
    fn reissue(&self, digest: Digest, known: Option<Claim>, upstream: NameId, waits: &mut Waits) {
        let (entries, now) = (self.pool.entries(), clock::now());
        let rank = known.map_or(Rank::ISSUED, |old| old.rank.reissued());
        let new = State::unsaved(Claim { upstream, rank });
        match known {
            Some(old) if old.upstream == upstream => {}
            Some(old) if entries.replace(digest, old, new) => {
                entries.events.moved.fetch_add(1, Relaxed);
            }
            None if entries.insert(digest, new, Usage::new(now, false), now) => {
                entries.events.learned.fetch_add(1, Relaxed);
            }
            _ => return,
        }
        self.send(digest, Operation::Impose(upstream), waits);
    }

    /// Records `claim` unless the session is known, here or in the store. Nothing goes into memory
    /// before the store has answered, since other requests would follow it.
    fn propose(&self, digest: Digest, claim: Claim, waits: &mut Waits) {
        self.send(digest, Operation::Propose(claim), waits);
        waits.proposed.push((digest, claim));
    }

    fn send(&self, digest: Digest, operation: Operation, waits: &mut Waits) {
        (waits.replies).extend(self.pool.table().send(digest, operation));
    }

    fn wait(&mut self, mut waits: Waits) -> Option<Pending> {
        let pool = self.pool.clone();
        let learned = (!waits.to_open.is_empty()).then(|| {
            let learned = self.learned.get_or_insert_with(|| {
                Rc::new(Learned {
                    pool: pool.clone(),
                    open: RefCell::default(),
                })
            });
            learned.clone()
        });
        if waits.replies.is_empty() {
            waits.finish(&pool, learned.as_deref());
            return None;
        }
        Some(Pending(Box::pin(async move {
            for reply in waits.replies.drain(..) {
                reply.wait().await;
            }
            waits.finish(&pool, learned.as_deref());
        })))
    }
}

impl Drop for Session {
    #[inline]
    fn drop(&mut self) {
        if let Some(key) = self.key.as_ref().filter(|key| key.state.is_some()) {
            self.pool.entries().close(key.digest, clock::now());
        }
    }
}

impl Drop for Learned {
    fn drop(&mut self) {
        let now = clock::now();
        for &digest in self.open.get_mut().iter() {
            self.pool.entries().close(digest, now);
        }
    }
}

impl Future for Pending {
    type Output = ();

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<()> {
        self.0.as_mut().poll(cx)
    }
}

/// What is asked of the store, and what is left to do once it has answered or failed to.
#[derive(Default)]
struct Waits {
    replies: Vec<Reply>,
    proposed: SmallVec<[(Digest, Claim); 1]>,
    to_open: SmallVec<[(Digest, NameId); 1]>,
}

impl Waits {
    fn finish(self, pool: &PoolSessions, learned: Option<&Learned>) {
        let (entries, now) = (pool.entries(), clock::now());
        for (digest, claim) in self.proposed {
            // The store's answer is in memory by now, and if there was none, ours stands.
            entries.insert(digest, State::unsaved(claim), Usage::new(now, false), now);
            if entries
                .peek(digest, now)
                .is_some_and(|(state, _)| state.claim() == claim)
            {
                let events = &entries.events;
                let count = if claim.rank < Rank::ISSUED {
                    &events.placed
                } else {
                    &events.learned
                };
                count.fetch_add(1, Relaxed);
            }
        }
        let Some(learned) = learned else { return };
        for (digest, upstream) in self.to_open {
            // An id that is only quoted is not kept alive by that.
            let known = entries.peek(digest, now);
            if known.is_some_and(|(state, _)| state.claim().upstream == upstream)
                && entries.open(digest, now, false).is_some()
            {
                learned.open.borrow_mut().push(digest);
            }
        }
    }
}
