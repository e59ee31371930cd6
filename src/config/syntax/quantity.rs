//! Durations, sizes and rates. A unit that could mean two things is refused, not guessed.

use std::time::Duration;

use bytesize::ByteSize;

use super::scalar::Text;
use crate::config::{NO_TIMEOUT, RateLimit, duration};

/// A duration of at least `MIN_MILLIS`.
pub struct Time<const MIN_MILLIS: u64>(pub Duration);

/// A duration for which zero means "none".
pub type Delay = Time<0>;
pub type Timeout = Time<1>;

/// A number of bytes from `MIN` to `MAX`.
pub struct Size<const MIN: u64, const MAX: u64>(pub u64);

/// So many requests in so long.
pub struct Rate {
    pub count: u32,
    pub period: Duration,
}

/// A limit that `"none"` lifts.
pub struct OrNone<T>(pub Option<T>);

/// The most that browsers allow a cookie, and far from overflowing a clock.
const LONGEST: Duration = Duration::from_hours(400 * 24);

impl<const MIN_MILLIS: u64> Text for Time<MIN_MILLIS> {
    const EXPECTED: &str = "a duration such as \"500ms\", \"30s\" or \"1h 30m\"";
    const NUMERIC: bool = true;

    fn parse(text: &str) -> Result<Self, String> {
        let text = text.trim();
        let duration = match text.parse::<f64>() {
            Ok(0.0) => Duration::ZERO,
            Ok(number @ 0.0..1e9) => {
                return Err(format!(
                    "a duration needs a unit, as in \"{number}s\" or \"{number}ms\""
                ));
            }
            _ if text
                .split(|c: char| !c.is_alphabetic())
                .any(|unit| unit == "M") =>
            {
                return Err(
                    "the unit `M` could be minutes or months; write `m`, or days as `d`".into(),
                );
            }
            _ => duration::parse(&text.to_ascii_lowercase())
                .ok_or_else(|| format!("expected {}", Self::EXPECTED))?,
        };
        let shortest = Duration::from_millis(MIN_MILLIS);
        if duration < shortest {
            Err(format!(
                "must be at least {}",
                humantime::format_duration(shortest)
            ))
        } else if duration > LONGEST {
            Err("must be at most 400d".into())
        } else {
            Ok(Self(duration))
        }
    }
}

impl<const MIN: u64, const MAX: u64> Text for Size<MIN, MAX> {
    const EXPECTED: &str = "a size such as \"64KiB\" or \"100MB\", or a number of bytes";
    const NUMERIC: bool = true;

    fn parse(text: &str) -> Result<Self, String> {
        let text = text.trim();
        let size: ByteSize = text
            .parse()
            .map_err(|_| format!("expected {}", Self::EXPECTED))?;
        let unit = text
            .trim_start_matches(|c: char| !c.is_alphabetic())
            .to_ascii_uppercase();
        // To nginx `1m` is 2^20 bytes, and to Kubernetes `1M` is 10^6.
        if unit.len() == 1 && unit != "B" {
            return Err(format!(
                "the unit is ambiguous; write `{unit}iB` for powers of 1024, or `{unit}B` for powers of 1000"
            ));
        }
        if !(MIN..=MAX).contains(&size.0) {
            return Err(format!(
                "must be from {} to {}",
                ByteSize(MIN),
                ByteSize(MAX)
            ));
        }
        Ok(Self(size.0))
    }
}

impl Text for Rate {
    const EXPECTED: &str =
        "a whole number of requests in a time, such as \"100/s\", \"10/m\" or \"5/30s\"";
    const NUMERIC: bool = true;

    fn parse(text: &str) -> Result<Self, String> {
        let expected = || format!("expected {}", Self::EXPECTED);
        let (count, period) = text.split_once('/').ok_or_else(expected)?;
        // nginx writes `10r/s`.
        let count = count.trim().trim_end_matches('r').parse().ok();
        let period = match period.trim() {
            unit if unit.starts_with(char::is_alphabetic) => Timeout::parse(&format!("1{unit}")),
            period => Timeout::parse(period),
        };
        let rate = Self {
            count: count.filter(|&count| count > 0).ok_or_else(expected)?,
            period: period.map_err(|error| format!("after the `/`: {error}"))?.0,
        };
        match rate.per_second() <= RateLimit::MAX_RATE {
            true => Ok(rate),
            false => Err(format!("must be at most {}/s", RateLimit::MAX_RATE)),
        }
    }
}

impl Rate {
    pub fn per_second(&self) -> f64 {
        f64::from(self.count) / self.period.as_secs_f64()
    }
}

impl Delay {
    pub fn nonzero(&self) -> Option<Duration> {
        (!self.0.is_zero()).then_some(self.0)
    }
}

impl<T: Text> Text for OrNone<T> {
    const EXPECTED: &str = T::EXPECTED;
    const NUMERIC: bool = true;

    fn parse(text: &str) -> Result<Self, String> {
        match text.trim().to_ascii_lowercase().as_str() {
            "none" => Ok(Self(None)),
            "off" | "never" | "infinite" | "unlimited" => {
                Err("for no limit, write \"none\"".into())
            }
            _ => T::parse(text).map(|limit| Self(Some(limit))),
        }
    }
}

impl<const MIN_MILLIS: u64> OrNone<Time<MIN_MILLIS>> {
    pub fn duration(&self) -> Duration {
        self.0.as_ref().map_or(NO_TIMEOUT, |time| time.0)
    }
}
