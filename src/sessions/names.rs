//! The upstream names that a table's entries refer to by number, and what is known of each.

use std::collections::HashMap;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicI64, AtomicU64};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use rustc_hash::{FxBuildHasher, FxHashSet};

use super::clock::Millis;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct NameId(pub u32);

impl NameId {
    pub const BITS: u32 = 20;
    /// No name has it.
    pub const NONE: Self = Self(0);
}

/// As for the names in a config. A file or a store could otherwise fill memory with long ones.
const MAX_BYTES: usize = 255;
const MAX_NAMES: usize = (1 << NameId::BITS) - 1;
/// How long a name that was never in the pool here may still turn up, by discovery or a reload.
const ARRIVAL: Millis = 30_000;
/// How long a name with no session outlasts its last mention, so that no request still uses it.
const RETENTION: Millis = 3_600_000;

#[derive(Default)]
pub struct Names {
    by_id: papaya::HashMap<NameId, Name, FxBuildHasher>,
    /// No request takes this lock.
    by_text: Mutex<Index>,
}

#[derive(Default)]
struct Index {
    ids: HashMap<Arc<str>, NameId>,
    last: u32,
}

struct Name {
    text: Arc<str>,
    /// Signed, since a removal may be counted just before the insertion that it undoes.
    sessions: AtomicI64,
    is_member: AtomicBool,
    /// Until then it may be a member that this instance has yet to hear of.
    expected_until: AtomicU64,
    mentioned: AtomicU64,
}

impl Names {
    /// `None` if no upstream can have this name, or if a million names are in use.
    pub fn intern(&self, text: &str, now: Millis) -> Option<NameId> {
        if !(1..=MAX_BYTES).contains(&text.len()) {
            return None;
        }
        let (mut index, names) = (self.index(), self.by_id.pin());
        if let Some(&id) = index.ids.get(text) {
            names.get(&id)?.mentioned.store(now, Relaxed);
            return Some(id);
        }
        if index.ids.len() >= MAX_NAMES {
            return None;
        }
        // Numbers go round, so that a freed one is not used again for as long as can be.
        let mut numbers = (index.last + 1..1 << NameId::BITS).chain(1..=index.last);
        let id = NameId(numbers.find(|&number| !names.contains_key(&NameId(number)))?);
        let name = Name {
            text: text.into(),
            sessions: 0.into(),
            is_member: false.into(),
            expected_until: (now + ARRIVAL).into(),
            mentioned: now.into(),
        };
        index.last = id.0;
        index.ids.insert(name.text.clone(), id);
        names.insert(id, name);
        Some(id)
    }

    #[cfg(test)]
    pub fn find(&self, text: &str) -> Option<NameId> {
        self.index().ids.get(text).copied()
    }

    pub fn text(&self, id: NameId) -> Option<Arc<str>> {
        Some(self.by_id.pin().get(&id)?.text.clone())
    }

    pub fn sessions(&self, id: NameId) -> u64 {
        self.by_id.pin().get(&id).map_or(0, Name::sessions)
    }

    /// Every name that has sessions, and how many.
    pub fn counts(&self) -> Vec<(Arc<str>, u64)> {
        let names = self.by_id.pin();
        let counts = names
            .values()
            .map(|name| (name.text.clone(), name.sessions()));
        counts.filter(|&(_, count)| count > 0).collect()
    }

    pub fn count(&self, id: NameId, change: i64) {
        if let Some(name) = self.by_id.pin().get(&id) {
            name.sessions.fetch_add(change, Relaxed);
        }
    }

    pub fn set_members(&self, members: &[NameId], now: Millis) {
        let members: FxHashSet<_> = members.iter().collect();
        for (id, name) in &self.by_id.pin() {
            let is_member = members.contains(id);
            if name.is_member.swap(is_member, Relaxed) || is_member {
                name.expected_until.store(0, Relaxed);
                name.mentioned.store(now, Relaxed);
            }
        }
    }

    /// Whether it is in the newest snapshot, or may be in one soon.
    pub fn is_expected(&self, id: NameId, now: Millis) -> bool {
        self.by_id.pin().get(&id).is_some_and(|name| {
            name.is_member.load(Relaxed) || now < name.expected_until.load(Relaxed)
        })
    }

    /// Forgets the names that nothing refers to any more.
    pub fn prune(&self, now: Millis) {
        let (mut index, names) = (self.index(), self.by_id.pin());
        names.retain(|_, name| {
            name.is_member.load(Relaxed)
                || name.sessions.load(Relaxed) != 0
                || now < name.mentioned.load(Relaxed) + RETENTION
        });
        index.ids.retain(|_, id| names.contains_key(id));
    }

    fn index(&self) -> MutexGuard<'_, Index> {
        self.by_text.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Name {
    fn sessions(&self) -> u64 {
        self.sessions.load(Relaxed).try_into().unwrap_or(0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_stranger_is_expected_for_a_while_and_a_member_that_left_is_not() {
        let names = Names::default();
        let [stranger, member] = ["a", "b"].map(|text| names.intern(text, 0).unwrap());
        names.set_members(&[member], 0);
        assert!(names.is_expected(member, ARRIVAL));
        names.set_members(&[], 1);
        assert!(!names.is_expected(member, 2));
        assert!(names.is_expected(stranger, ARRIVAL - 1));
        assert!(!names.is_expected(stranger, ARRIVAL));
    }

    #[test]
    fn a_name_that_no_upstream_can_have_is_not_kept() {
        let names = Names::default();
        let is_kept = |length| names.intern(&"x".repeat(length), 0).is_some();
        assert_eq!([0, 1, 255, 256].map(is_kept), [false, true, true, false]);
    }

    #[test]
    fn only_unused_names_are_forgotten_and_their_numbers_rest() {
        let names = Names::default();
        let ids = ["idle", "member", "used"].map(|text| names.intern(text, 0).unwrap());
        names.set_members(&ids[1..2], 0);
        names.count(ids[2], 1);
        names.prune(RETENTION - 1);
        assert_eq!(names.find("idle"), Some(ids[0]));
        names.prune(RETENTION);
        let left = ["idle", "member", "used"].map(|text| names.find(text));
        assert_eq!(left, [None, Some(ids[1]), Some(ids[2])]);
        assert!(!ids.contains(&names.intern("new", RETENTION).unwrap()));
    }
}
