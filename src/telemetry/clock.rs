//! Timestamps, with the calendar worked out once a second.

use std::io::Write;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

#[derive(Default)]
pub struct Clock {
    second: Option<u64>,
    /// That second, as `2026-01-02T03:04:05`.
    text: [u8; 19],
}

impl Clock {
    /// Appends `now` in UTC, as `2026-01-02T03:04:05.678Z`.
    pub fn stamp(&mut self, out: &mut Vec<u8>, now: SystemTime) {
        let elapsed = self.advance(now);
        out.extend_from_slice(&self.text);
        thousandths(out, elapsed.subsec_millis());
        out.push(b'Z');
    }

    /// Appends `now` as Apache does: `02/Jan/2026:03:04:05 +0000`.
    pub fn stamp_common(&mut self, out: &mut Vec<u8>, now: SystemTime) {
        const MONTHS: &[u8; 36] = b"JanFebMarAprMayJunJulAugSepOctNovDec";
        self.advance(now);
        let text = &self.text;
        let month = usize::from((text[5] - b'0') * 10 + (text[6] - b'0'));
        let name = &MONTHS[3 * month - 3..3 * month];
        let (year, day, time) = (&text[..4], &text[8..10], &text[11..]);
        for part in [day, b"/", name, b"/", year, b":", time, b" +0000"] {
            out.extend_from_slice(part);
        }
    }

    #[inline]
    fn advance(&mut self, now: SystemTime) -> Duration {
        let elapsed = now.duration_since(UNIX_EPOCH).unwrap_or_default();
        if self.second != Some(elapsed.as_secs()) {
            self.set(elapsed.as_secs());
        }
        elapsed
    }

    #[cold]
    fn set(&mut self, second: u64) {
        const END_OF_9999: u64 = 253_402_300_799;
        let time = UNIX_EPOCH + Duration::from_secs(second.min(END_OF_9999));
        // Only the closing `Z` fails to fit.
        let _ = write!(
            &mut self.text[..],
            "{}",
            humantime::format_rfc3339_seconds(time)
        );
        self.second = Some(second);
    }
}

/// Appends a point and three digits.
pub fn thousandths(out: &mut Vec<u8>, value: u32) {
    let digit = |place: u32| b'0' + (value / place % 10) as u8;
    out.extend_from_slice(&[b'.', digit(100), digit(10), digit(1)]);
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_cached_second_follows_the_clock_both_ways() {
        let mut clock = Clock::default();
        for millis in [
            0,
            7,
            1_709_251_199_999,
            1_709_251_200_000,
            1_709_251_199_050,
        ] {
            let (mut out, time) = (Vec::new(), UNIX_EPOCH + Duration::from_millis(millis));
            clock.stamp(&mut out, time);
            assert_eq!(
                out,
                humantime::format_rfc3339_millis(time)
                    .to_string()
                    .as_bytes()
            );
        }
    }
}
