//! Durations such as `1h 30m`, in the file and on the command line.

use std::time::Duration;

/// `None` if `text` is not a duration, or is too long for one.
///
/// The terms are added here, because `humantime` panics on some sums that overflow.
pub fn parse(mut text: &str) -> Option<Duration> {
    let mut total = Duration::ZERO;
    loop {
        let unit = text.find(char::is_alphabetic).unwrap_or(text.len());
        let next = text[unit..].find(|c: char| c.is_ascii_digit());
        let (term, rest) = text.split_at(next.map_or(text.len(), |next| unit + next));
        total = total.checked_add(humantime::parse_duration(term).ok()?)?;
        if rest.is_empty() {
            return Some(total);
        }
        text = rest;
    }
}

/// The value of a flag, where a bare number is seconds.
pub fn parse_flag(text: &str) -> Result<Duration, &'static str> {
    let seconds = text.parse().ok().map(Duration::from_secs);
    (seconds.or_else(|| parse(text))).ok_or("expected a duration such as 90s or 10m")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn terms_add_up_without_overflow() {
        for (text, millis) in [
            ("0", Some(0)),
            ("1h30m", Some(5_400_000)),
            ("1 min 1.5 s 2000µs", Some(61_502)),
            ("", None),
            ("1m 5", None),
            ("m5s", None),
            ("18446744073709551615s 1000000000ns", None),
            ("18446744073709551615s 500ms 500ms", None),
        ] {
            assert_eq!(parse(text), millis.map(Duration::from_millis), "{text}");
        }
        assert_eq!(parse_flag("90"), parse_flag("1m 30s"));
    }
}
