//! Whether a regex's match in the start of a body is the match that the whole body will give.
//!
//! The match's place does not tell: `"(\w+)"` is over at its last byte, while `\w+(-\w+)*` may go
//! on after `a-`. The regex's automaton does: it dies once no longer match is possible.

use regex_automata::hybrid::LazyStateID;
use regex_automata::hybrid::dfa::{Cache, DFA};
use regex_automata::nfa::thompson;
use regex_automata::util::{start, syntax};

pub struct Growth(DFA);

impl Growth {
    /// `pattern` is known to be valid.
    pub fn new(pattern: &str) -> Result<Self, String> {
        let built = DFA::builder()
            .syntax(syntax::Config::new().unicode(false).utf8(false))
            .thompson(thompson::Config::new().utf8(false))
            // Clearing the cache would invalidate the states that `is_over` holds.
            .configure(DFA::config().minimum_cache_clear_count(Some(0)))
            .build(pattern);
        let refusal =
            "this regex cannot be used on a body that is still arriving; leave out `(?u)`";
        built.map(Self).map_err(|_| refusal.into())
    }

    /// `prefix` is known to match.
    pub fn is_over(&self, prefix: &[u8]) -> bool {
        self.walk(prefix, &mut self.0.create_cache()) == Some(true)
    }

    fn walk(&self, prefix: &[u8], cache: &mut Cache) -> Option<bool> {
        let mut state = self.0.start_state(cache, &start::Config::new()).ok()?;
        for &byte in prefix {
            state = self.0.next_state(cache, state, byte).ok()?;
            if state.is_dead() {
                return Some(true);
            }
        }
        // The automaton reports a match one byte late. So a match that ends with the prefix shows
        // in every next state, unless it depends on what follows, and nothing may follow those.
        let next = self.successors(state, cache)?;
        let mut is_over = next
            .iter()
            .all(|state| state.is_match() == next[0].is_match());
        for &state in &next[..next.len() - 1] {
            is_over = is_over
                && self
                    .successors(state, cache)?
                    .iter()
                    .all(LazyStateID::is_dead);
        }
        Some(is_over)
    }

    /// The last is for the end of the text.
    fn successors(&self, state: LazyStateID, cache: &mut Cache) -> Option<Vec<LazyStateID>> {
        let units = self.0.byte_classes().representatives(..);
        let next = units.map(|unit| match unit.as_u8() {
            Some(byte) => self.0.next_state(cache, state, byte).ok(),
            None => self.0.next_eoi_state(cache, state).ok(),
        });
        next.collect()
    }
}
