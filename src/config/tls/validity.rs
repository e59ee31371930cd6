//! How long a certificate lasts, and when to worry.

use std::time::{Duration, SystemTime};

use rustls::pki_types::CertificateDer;

use crate::value::certificate;

/// `RingwayCertificateExpiring` in deploy/monitoring/alerts.yaml has the same two bounds.
const NOTICE: Duration = Duration::from_hours(14 * 24);
/// Renewals come with a third of the life left, so with a quarter left one is overdue.
const NOTICES_PER_LIFETIME: u32 = 4;

/// The first certificate in a `cert` file.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct CertificateFile {
    /// The DNS names that it is for.
    pub hosts: Vec<String>,
    pub validity: Validity,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Validity {
    pub start: SystemTime,
    pub end: SystemTime,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Standing {
    NotYetValid,
    Valid,
    Expiring,
    Expired,
}

impl CertificateFile {
    pub fn of(leaf: &CertificateDer<'_>) -> Option<Self> {
        let parsed = webpki::EndEntityCert::try_from(leaf).ok()?;
        Some(Self {
            hosts: parsed.valid_dns_names().map(String::from).collect(),
            validity: Validity::of(leaf)?,
        })
    }
}

impl Validity {
    pub fn of(der: &[u8]) -> Option<Self> {
        let (start, end) = certificate::validity(der)?;
        Some(Self { start, end })
    }

    pub fn lifetime(self) -> Duration {
        self.end.duration_since(self.start).unwrap_or_default()
    }

    pub fn standing(self, now: SystemTime) -> Standing {
        let notice = NOTICE.min(self.lifetime() / NOTICES_PER_LIFETIME);
        match self.end.duration_since(now) {
            Err(_) => Standing::Expired,
            Ok(_) if now < self.start => Standing::NotYetValid,
            Ok(left) if left < notice => Standing::Expiring,
            Ok(_) => Standing::Valid,
        }
    }
}

impl Standing {
    pub fn label(self) -> &'static str {
        match self {
            Self::NotYetValid => "not_yet_valid",
            Self::Valid => "valid",
            Self::Expiring => "expiring",
            Self::Expired => "expired",
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_notice_is_two_weeks_or_a_quarter_of_a_short_life() {
        let day = |number: u64| SystemTime::UNIX_EPOCH + Duration::from_hours(24 * number);
        for (end, now, standing) in [
            (100, 9, Standing::NotYetValid),
            (100, 86, Standing::Valid),
            (100, 87, Standing::Expiring),
            (100, 101, Standing::Expired),
            (18, 16, Standing::Valid),
            (18, 17, Standing::Expiring),
        ] {
            let (start, end) = (day(10), day(end));
            assert_eq!(Validity { start, end }.standing(day(now)), standing);
        }
    }

    #[test]
    fn both_kinds_of_x509_time_are_read() {
        // RFC 5280 spells years before 2050 with two digits.
        for (start, end, expected) in [
            (1999, 2049, ["1999", "2049"]),
            (2050, 9999, ["2050", "9999"]),
            (1960, 2030, ["1970", "2030"]),
        ] {
            let mut params = rcgen::CertificateParams::default();
            params.not_before = rcgen::date_time_ymd(start, 1, 1);
            params.not_after = rcgen::date_time_ymd(end, 1, 1);
            let made = params.self_signed(&rcgen::KeyPair::generate().unwrap());
            let read = Validity::of(made.unwrap().der()).unwrap();
            let read = [read.start, read.end].map(|t| humantime::format_rfc3339(t).to_string());
            assert_eq!(read, expected.map(|year| format!("{year}-01-01T00:00:00Z")));
        }
    }
}
