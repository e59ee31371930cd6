//! Whether an upstream is up, from the results so far. No I/O and no clock.

use crate::routing::Health;

/// How many results in a row change the state.
#[derive(Clone, Copy, Debug)]
pub struct Thresholds {
    pub rise: u32,
    pub fall: u32,
}

#[derive(Clone, Copy, Debug)]
pub struct HealthState {
    health: Health,
    /// Checks in a row that contradict `health`.
    streak: u32,
    /// No check has tried this address yet, so the first decides alone.
    unchecked: bool,
    /// Failures since the last pass that were put down to an address that it no longer has.
    excused: Option<u32>,
}

impl HealthState {
    pub const STARTING: Self = Self {
        health: Health::Starting,
        streak: 0,
        unchecked: true,
        excused: None,
    };

    pub fn health(&self) -> Health {
        self.health
    }

    pub fn check_passed(&mut self, thresholds: Thresholds) {
        self.streak = self.streak.saturating_add(1);
        if self.health == Health::Up || self.unchecked || self.streak >= thresholds.rise {
            self.settle(Health::Up);
        }
    }

    /// `failures` is the number of real requests' connections that have failed in a row.
    pub fn check_failed(&mut self, failures: u32, thresholds: Thresholds) {
        self.streak = self.streak.saturating_add(1);
        match self.health {
            Health::Up => self.requests_failed(failures, thresholds),
            Health::Starting | Health::Down => self.settle(Health::Down),
        }
    }

    /// Real requests can take an upstream down, but only checks bring it up.
    pub fn requests_failed(&mut self, failures: u32, thresholds: Thresholds) {
        if self.health == Health::Up && self.streak.saturating_add(failures) >= thresholds.fall {
            self.settle(Health::Down);
        }
    }

    /// The upstream's name has no address.
    pub fn unresolved(&mut self) {
        self.settle(Health::Down);
        self.unchecked = true;
    }

    /// The name has another address, against which the old one's failures do not count. That
    /// holds once between passes, or a name that keeps changing would never go down.
    pub fn address_changed(&mut self, failures: u32) {
        if self.health != Health::Up {
            (self.streak, self.unchecked) = (0, true);
            return;
        }
        let failed = self.streak.saturating_add(failures);
        (self.streak, self.excused) = match self.excused {
            None => (0, (failed > 0).then_some(failed)),
            Some(excused) => (failed.saturating_add(excused), Some(0)),
        };
    }

    fn settle(&mut self, health: Health) {
        *self = Self {
            health,
            streak: 0,
            unchecked: false,
            excused: None,
        };
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Events are `+` and `-` for checks, a digit for failures, `?` unresolved and `>` a new address.
    /// Gives the health after each: `U`p, `D`own or `S`tarting.
    fn replay(events: &str) -> String {
        let thresholds = Thresholds { rise: 2, fall: 3 };
        let mut state = HealthState::STARTING;
        let step = |event: char| {
            match event {
                '+' => state.check_passed(thresholds),
                '-' => state.check_failed(0, thresholds),
                '?' => state.unresolved(),
                '>' => state.address_changed(0),
                digit => state.requests_failed(digit.to_digit(10).unwrap(), thresholds),
            }
            match state.health() {
                Health::Up => 'U',
                Health::Down => 'D',
                Health::Starting => 'S',
            }
        };
        events.chars().map(step).collect()
    }

    #[test]
    fn the_first_result_decides_at_once() {
        assert_eq!(replay("+"), "U");
        assert_eq!(replay("-"), "D");
    }

    #[test]
    fn only_results_in_a_row_change_the_state() {
        assert_eq!(replay("+--+---"), "UUUUUUD");
        assert_eq!(replay("-+-++"), "DDDDU");
    }

    #[test]
    fn failed_requests_add_to_failed_health_checks() {
        assert_eq!(replay("+23"), "UUD");
        assert_eq!(replay("+-12"), "UUUD");
    }

    #[test]
    fn failed_requests_neither_start_nor_hold_back_an_upstream() {
        assert_eq!(replay("9+"), "SU");
        assert_eq!(replay("-+9+"), "DDDU");
    }

    #[test]
    fn a_new_address_starts_with_a_clean_record() {
        assert_eq!(replay("+?>+"), "UDDU");
        assert_eq!(replay("->+"), "DDU");
        assert_eq!(replay("+-->--"), "UUUUUU");
    }

    #[test]
    fn failures_add_up_while_the_address_keeps_changing() {
        assert_eq!(replay("+>->->-"), "UUUUUUD");
        assert_eq!(replay("+->->+-->--"), "UUUUUUUUUUU");
    }
}
