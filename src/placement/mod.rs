//! Names and weights in, preference lists out: the proxy's own mapping from keys to upstreams.
//!
//! A [`Placement`] gives every key a *preference list*, an order of all its [`Member`]s. The first
//! is the key's owner; the rest are where it fails over to, and where copies of it go. A program
//! that builds one from a pool's algorithm, names and weights gets the answers that the proxy gets.
//!
//! ```
//! use ringway::placement::{Algorithm, Member, Placement};
//!
//! let members = ["a", "b", "c", "d"].map(Member::new);
//! let placement = Placement::new(Algorithm::default(), &members)?;
//!
//! let owner = placement.owner("user:123").unwrap();
//! assert_eq!(members[owner].name(), "b");
//!
//! // While b is down, its keys go where they would live without it.
//! let stand_in = placement.first("user:123", |member| member != owner).unwrap();
//! assert_eq!(members[stand_in].name(), "a");
//! # Ok::<(), ringway::placement::Error>(())
//! ```

mod algorithm;
pub(crate) mod analysis;
mod envoy_ring;
mod error;
mod haproxy;
mod haproxy_map;
mod index;
mod ketama;
mod key;
mod maglev;
mod member;
mod modulo;
mod murmur;
mod nginx;
mod nginx_rehash;
mod point;
mod points;
mod rendezvous;
mod ring;
pub(crate) mod slots;
mod table;
mod tokens;
mod validate;
mod weights;

use std::{fmt, iter, sync::Arc};

pub use algorithm::Algorithm;
pub(crate) use analysis::movement;
pub use error::Error;
pub use key::Key;
pub use member::Member;
use table::{Lookup, Table};
pub(crate) use validate::{MAX_POINTS, points, validate};

/// An immutable mapping from keys to members. Clones share one table.
///
/// Members are known by their index in the slice given to [`Placement::new`].
#[derive(Clone)]
pub struct Placement(Arc<Inner>);

struct Inner {
    algorithm: Algorithm,
    members: Arc<[Member]>,
    /// The weights that `table` was built from: the members' own, less those `over` left out.
    weights: Box<[u32]>,
    table: Table,
}

impl Placement {
    /// Builds the table. With no members, or none of any weight, no key has an owner.
    ///
    /// # Errors
    ///
    /// The first error found, such as a repeated name or a slot with no owner.
    pub fn new(algorithm: Algorithm, members: &[Member]) -> Result<Self, Error> {
        if let Some(error) = validate(algorithm, members).into_iter().next() {
            return Err(error);
        }
        let weights = members.iter().map(Member::weight).collect();
        Ok(Self::build(algorithm, members.into(), weights))
    }

    /// The members, in the order given.
    pub fn members(&self) -> &[Member] {
        &self.0.members
    }

    /// The algorithm that places the keys.
    pub fn algorithm(&self) -> Algorithm {
        self.0.algorithm
    }

    /// The first member of the key's preference list.
    #[inline]
    pub fn owner<'k>(&self, key: impl Into<Key<'k>>) -> Option<usize> {
        self.first(key, |_| true)
    }

    /// The first member of the key's preference list for which `usable` holds.
    ///
    /// Takes no lock and allocates nothing. `usable` may be asked about any member, in any order
    /// and more than once. A member of weight 0 is never returned.
    #[inline]
    pub fn first<'k>(
        &self,
        key: impl Into<Key<'k>>,
        usable: impl Fn(usize) -> bool,
    ) -> Option<usize> {
        let Inner {
            members,
            weights,
            table,
            ..
        } = &*self.0;
        // `weights` answers for nearly all, and is far likelier to be in cache than a member.
        let weighs = |member: usize| weights[member] > 0 || members[member].weight() > 0;
        let usable = |member: usize| weighs(member) && usable(member);
        let key = key.into();
        match table.owner(key) {
            Some(owner) if usable(owner) => Some(owner),
            _ => self.fallback(key, &usable),
        }
    }

    /// The key's whole preference list, computed as it is read: each member of some weight, once.
    ///
    /// ```
    /// # use ringway::placement::{Algorithm, Member, Placement};
    /// let placement = Placement::new(Algorithm::default(), &["a", "b", "c", "d"].map(Member::new))?;
    /// let replicas: Vec<usize> = placement.preference("user:456").take(2).collect();
    /// assert_eq!(replicas, [3, 1]);
    /// # Ok::<(), ringway::placement::Error>(())
    /// ```
    pub fn preference<'k>(&self, key: impl Into<Key<'k>>) -> impl Iterator<Item = usize> {
        let key = key.into();
        let mut listed = vec![false; self.members().len()];
        iter::from_fn(move || {
            let next = self.first(key, |member| !listed[member])?;
            listed[next] = true;
            Some(next)
        })
    }

    /// The placement to use while only the members marked in `healthy` are up. Indices stay.
    ///
    /// [`Algorithm::EnvoyRing`], [`Algorithm::Maglev`] and [`Algorithm::HaproxyMap`] rebuild their
    /// table over those members, as their originals do, and list the others last; with none healthy
    /// they use them all. Every other algorithm keeps its table, so this is a clone. Either way,
    /// pass the same health to [`first`](Self::first). Members beyond the end of `healthy` count as
    /// down.
    ///
    /// ```
    /// # use ringway::placement::{Algorithm, Member, Placement};
    /// let all = Placement::new(Algorithm::Maglev, &["a", "b", "c"].map(Member::new))?;
    /// let healthy = [true, false, true];
    /// let owner = all.over(&healthy).first("user:1", |member| healthy[member]);
    /// assert!(matches!(owner, Some(0 | 2)));
    /// # Ok::<(), ringway::placement::Error>(())
    /// ```
    #[must_use]
    pub fn over(&self, healthy: &[bool]) -> Self {
        if !self.algorithm().rebuilds() {
            return self.clone();
        }
        let mut weights = self.usable_weights(healthy);
        if weights.iter().all(|&weight| weight == 0) {
            weights = self.members().iter().map(Member::weight).collect();
        }
        if *weights == *self.0.weights {
            return self.clone();
        }
        Self::build(self.algorithm(), self.0.members.clone(), weights.into())
    }

    /// Each member's fraction of all keys, while those marked in `usable` are usable.
    pub(crate) fn shares(&self, usable: &[bool]) -> analysis::Shares {
        analysis::Shares::of(self, usable)
    }

    /// Each usable member's part of their total weight.
    pub(crate) fn fair_shares(&self, usable: &[bool]) -> Vec<f64> {
        let weights = self.usable_weights(usable).into_iter().map(f64::from);
        let total = weights.clone().sum::<f64>().max(1.0);
        weights.map(|weight| weight / total).collect()
    }

    /// The heap that the table holds, in bytes.
    pub(crate) fn memory(&self) -> usize {
        self.0.table.memory()
    }

    #[inline(never)]
    fn fallback(&self, key: Key<'_>, usable: &impl Fn(usize) -> bool) -> Option<usize> {
        // Finding one usable member first saves a lap of the table when there is none. It is also
        // the answer when no usable member has a place in the table, as a very light one may not.
        let spare = (0..self.members().len()).find(|&member| usable(member))?;
        Some(self.0.table.first(key, usable).unwrap_or(spare))
    }

    /// Each member's weight, or 0 where it is not marked usable.
    fn usable_weights(&self, usable: &[bool]) -> Vec<u32> {
        let usable = usable.iter().chain(iter::repeat(&false));
        iter::zip(self.members(), usable)
            .map(|(member, &usable)| if usable { member.weight() } else { 0 })
            .collect()
    }

    fn build(algorithm: Algorithm, members: Arc<[Member]>, weights: Box<[u32]>) -> Self {
        let table = Table::new(algorithm, &members, &weights);
        Self(Arc::new(Inner {
            algorithm,
            members,
            weights,
            table,
        }))
    }
}

impl fmt::Debug for Placement {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Placement")
            .field("algorithm", &self.algorithm())
            .field("members", &self.members())
            .finish_non_exhaustive()
    }
}
