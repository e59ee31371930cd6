//! When to ask the CA. It reads no clock.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use crate::config::Validity;

/// Five attempts then fit in the first hour, which is how many failures Let's Encrypt allows.
const FIRST_DELAY: Duration = Duration::from_secs(5);
const GROWTH: u32 = 5;
const LONGEST_DELAY: Duration = Duration::from_hours(1);
/// However short a certificate's life, its last third has room for several attempts.
const DELAYS_PER_LIFETIME: u32 = 20;
/// Up to this much of a delay is added, so that many proxies do not return at once.
const JITTER: f64 = 0.2;

#[derive(Clone, Debug, Default)]
pub struct Schedule {
    backoff: Option<Backoff>,
    /// The CA's `Retry-After`.
    not_before: Option<SystemTime>,
}

#[derive(Clone, Copy, Debug)]
struct Backoff {
    failed_at: SystemTime,
    delay: Duration,
    /// In a row.
    failures: u32,
}

/// Two thirds into its life.
pub fn renewal_time(validity: Validity) -> SystemTime {
    validity.end - validity.lifetime() / 3
}

impl Schedule {
    pub fn due(&self, held: Option<Validity>) -> SystemTime {
        let backoff = self.backoff.map(|last| last.failed_at + last.delay);
        let bounds = [held.map(renewal_time), backoff, self.not_before];
        bounds.into_iter().flatten().max().unwrap_or(UNIX_EPOCH)
    }

    /// `random` is from 0 to 1.
    pub fn failed(&mut self, now: SystemTime, held: Option<Validity>, random: f64) {
        let failures = self.backoff.map_or(0, |last| last.failures);
        let longest = held.map_or(LONGEST_DELAY, |held| held.lifetime() / DELAYS_PER_LIFETIME);
        let delay = FIRST_DELAY.saturating_mul(GROWTH.saturating_pow(failures));
        let delay = delay.min(longest.clamp(FIRST_DELAY, LONGEST_DELAY));
        self.backoff = Some(Backoff {
            failed_at: now,
            delay: delay.mul_f64(1.0 + JITTER * random),
            failures: failures.saturating_add(1),
        });
    }

    pub fn succeeded(&mut self) {
        self.backoff = None;
    }

    pub fn hold_until(&mut self, time: SystemTime) {
        self.not_before = self.not_before.max(Some(time));
    }

    /// Cuts the present wait to the shortest. What the CA asked for stands.
    pub fn hurry(&mut self) {
        if let Some(backoff) = &mut self.backoff {
            backoff.delay = FIRST_DELAY;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const DAY: u64 = 24 * 3600;

    fn at(seconds: u64) -> SystemTime {
        UNIX_EPOCH + Duration::from_secs(seconds)
    }

    fn lasting(seconds: u64) -> Option<Validity> {
        let (start, end) = (at(0), at(seconds));
        Some(Validity { start, end })
    }

    /// The seconds between attempts that all fail.
    fn delays(held: Option<Validity>, random: f64) -> Vec<u64> {
        let mut schedule = Schedule::default();
        let delay = |_| {
            let now = schedule.due(held);
            schedule.failed(now, held, random);
            schedule.due(held).duration_since(now).unwrap().as_secs()
        };
        (0..100).map(delay).collect()
    }

    #[test]
    fn a_missing_certificate_is_due_at_once_and_another_with_a_third_left() {
        assert_eq!(Schedule::default().due(None), at(0));
        assert_eq!(Schedule::default().due(lasting(90 * DAY)), at(60 * DAY));
    }

    #[test]
    fn failures_back_off_to_an_hour() {
        assert_eq!(delays(None, 0.0)[..7], [5, 25, 125, 625, 3125, 3600, 3600]);
        assert_eq!(delays(lasting(90 * DAY), 0.0), delays(None, 0.0));
        assert_eq!(delays(None, 0.5)[99], 3960);
    }

    #[test]
    fn a_short_lived_certificate_is_tried_more_often() {
        assert_eq!(delays(lasting(3600), 0.0)[..5], [5, 25, 125, 180, 180]);
        assert_eq!(delays(lasting(3), 0.0), [5; 100]);
    }

    #[test]
    fn a_reload_cuts_a_back_off_short_but_not_a_retry_after() {
        let mut schedule = Schedule::default();
        (0..3).for_each(|_| schedule.failed(at(100), None, 0.0));
        assert_eq!(schedule.due(None), at(225));
        schedule.hurry();
        assert_eq!(schedule.due(None), at(105));
        schedule.hold_until(at(DAY));
        schedule.hurry();
        assert_eq!(schedule.due(None), at(DAY));
    }

    #[test]
    fn a_success_ends_the_back_off() {
        let mut schedule = Schedule::default();
        (0..3).for_each(|_| schedule.failed(at(100), None, 0.0));
        schedule.succeeded();
        schedule.failed(at(200), None, 0.0);
        assert_eq!(schedule.due(None), at(205));
    }
}
