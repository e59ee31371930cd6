//! Holds back the news that a serving endpoint has gone, in case it is only moving.
//!
//! The controller writes one slice at a time, so an endpoint that moves between two can be in
//! neither for a moment. Believing that would move its keys and end its sessions.

use std::collections::{HashMap, HashSet};
use std::time::{Duration, Instant};

use crate::control::discovery::endpoint::Endpoint;

#[derive(Default)]
pub struct Departures {
    /// What [`Self::delay`] last returned.
    published: Vec<Endpoint>,
    /// When each of those that are in no slice goes.
    deadlines: HashMap<String, Instant>,
}

const GRACE: Duration = Duration::from_millis(300);

impl Departures {
    /// `listed`, and those that left it only just now, in name order.
    pub fn delay(&mut self, mut listed: Vec<Endpoint>, now: Instant) -> Vec<Endpoint> {
        let names: HashSet<_> = listed.iter().map(|each| each.name.as_str()).collect();
        let (mut held, mut deadlines) = (Vec::new(), HashMap::new());
        for old in self.published.drain(..) {
            if names.contains(old.name.as_str()) || !old.condition.is_serving() {
                continue;
            }
            let deadline = self
                .deadlines
                .get(&old.name)
                .copied()
                .unwrap_or(now + GRACE);
            if now < deadline {
                deadlines.insert(old.name.clone(), deadline);
                held.push(old);
            }
        }
        listed.extend(held);
        listed.sort_by(|a, b| a.name.cmp(&b.name));
        (self.published, self.deadlines) = (listed.clone(), deadlines);
        listed
    }

    /// When the next one goes.
    pub fn next(&self) -> Option<Instant> {
        self.deadlines.values().copied().min()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::Address;

    /// Each step is a time in milliseconds, and one letter for each endpoint in a slice.
    fn replay(steps: &[(u64, &str)]) -> Vec<String> {
        let (mut departures, start) = (Departures::default(), Instant::now());
        let endpoint = |name: char| Endpoint {
            name: name.into(),
            ..Endpoint::at(Address::Socket(([127, 0, 0, 1], 80).into()))
        };
        let step = |&(millis, names): &(u64, &str)| {
            let now = start + Duration::from_millis(millis);
            let listed = departures.delay(names.chars().map(endpoint).collect(), now);
            assert_eq!(departures.next().is_some(), listed.len() > names.len());
            listed.into_iter().map(|each| each.name).collect()
        };
        steps.iter().map(step).collect()
    }

    #[test]
    fn one_that_comes_back_in_time_was_never_gone() {
        let steps = [(0, "ab"), (10, "b"), (200, "ab"), (400, "b")];
        assert_eq!(replay(&steps), ["ab"; 4]);
    }

    #[test]
    fn other_changes_neither_wait_for_a_departure_nor_prolong_it() {
        let steps = [(0, "ab"), (10, "b"), (309, "bc"), (310, "bc")];
        assert_eq!(replay(&steps), ["ab", "ab", "abc", "bc"]);
    }
}
