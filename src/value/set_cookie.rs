//! `Set-Cookie`, read as a browser reads it (RFC 6265, 5.2).

use std::time::{SystemTime, UNIX_EPOCH};

/// The value that `line` gives the cookie `name`, unless it deletes it.
pub fn value<'a>(line: &'a [u8], name: &str, now: SystemTime) -> Option<&'a [u8]> {
    let mut pairs = line.split(|&byte| byte == b';').map(pair);
    let (found, value) = pairs.next()?;
    if found != name.as_bytes() || value.is_empty() {
        return None;
    }
    let (mut by_age, mut by_date) = (None, None);
    for (attribute, text) in pairs {
        if attribute.eq_ignore_ascii_case(b"max-age") {
            by_age = is_used_up(text).or(by_age);
        } else if attribute.eq_ignore_ascii_case(b"expires") {
            let now = now.duration_since(UNIX_EPOCH).unwrap_or_default().as_secs();
            by_date = unix_time(text).map(|time| time <= now as i64).or(by_date);
        }
    }
    (by_age.or(by_date) != Some(true)).then_some(value)
}

/// A name and a value, less their outer whitespace.
pub fn pair(text: &[u8]) -> (&[u8], &[u8]) {
    match memchr::memchr(b'=', text) {
        Some(at) => (text[..at].trim_ascii(), text[at + 1..].trim_ascii()),
        None => (text.trim_ascii(), &[]),
    }
}

/// Whether a `Max-Age` is 0 or less; `None` if it is no number.
fn is_used_up(text: &[u8]) -> Option<bool> {
    let digits = text.strip_prefix(b"-").unwrap_or(text);
    (!digits.is_empty() && digits.iter().all(u8::is_ascii_digit))
        .then(|| digits.len() < text.len() || digits.iter().all(|&digit| digit == b'0'))
}

/// Cookie dates are looser than HTTP's, as in `01-Jan-70 0:0:1` (RFC 6265, 5.1.1).
fn unix_time(text: &[u8]) -> Option<i64> {
    const MONTHS: [&[u8]; 12] = [
        b"jan", b"feb", b"mar", b"apr", b"may", b"jun", b"jul", b"aug", b"sep", b"oct", b"nov",
        b"dec",
    ];
    let (mut time, mut day, mut month, mut year) = (None, None, None, None);
    for token in text.split(|&byte| !byte.is_ascii_alphanumeric() && byte != b':') {
        let is_month = |name: &&[u8]| {
            token
                .get(..3)
                .is_some_and(|start| start.eq_ignore_ascii_case(name))
        };
        if let (None, Some(seconds)) = (time, time_of_day(token)) {
            time = Some(seconds);
        } else if let (None, Some(number)) = (day, number(token, 1, 2)) {
            day = Some(number);
        } else if let (None, Some(index)) = (month, MONTHS.iter().position(is_month)) {
            month = Some(index as i64);
        } else if year.is_none() {
            year = number(token, 2, 4);
        }
    }
    let year = match year? {
        year @ 0..70 => year + 2000,
        year @ 70..100 => year + 1900,
        year => year,
    };
    let day = day.filter(|day| (1..=31).contains(day))?;
    // Years are counted from March, which puts the leap day last.
    let (year, month) = (year - i64::from(month? < 2), (month? + 10) % 12);
    let days = year * 365 + year / 4 - year / 100 + year / 400 + (153 * month + 2) / 5 + day;
    Some((days - 719_469) * 86_400 + time?)
}

fn time_of_day(token: &[u8]) -> Option<i64> {
    let mut fields = token.split(|&byte| byte == b':');
    let mut next = || number(fields.next()?, 1, 2);
    Some(next()? * 3600 + next()? * 60 + next()?)
}

/// The digits that `token` starts with.
fn number(token: &[u8], fewest: usize, most: usize) -> Option<i64> {
    let digits = token.iter().take_while(|byte| byte.is_ascii_digit());
    let add = |number, digit: &u8| number * 10 + i64::from(digit - b'0');
    (fewest..=most)
        .contains(&digits.clone().count())
        .then(|| digits.fold(0, add))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_form_of_date_gives_one_time() {
        for (date, time) in [
            ("Thu, 01 Jan 1970 00:00:00 GMT", Some(0)),
            ("Thu, 01-Jan-70 00:00:01 GMT", Some(1)),
            ("Sunday, 06-Nov-94 08:49:37 GMT", Some(784_111_777)),
            ("Sun Nov  6 08:49:37 1994", Some(784_111_777)),
            ("Tue, 29 Feb 2028 23:59:59 +0000", Some(1_835_481_599)),
            ("Session", None),
            ("0", None),
        ] {
            assert_eq!(unix_time(date.as_bytes()), time, "{date}");
        }
    }
}
