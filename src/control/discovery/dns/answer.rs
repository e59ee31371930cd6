//! What a lookup found.

use std::net::IpAddr;
use std::time::Duration;

use hickory_resolver::proto::rr::{RData, Record};

/// Sorted and free of repeats, so that equal answers compare equal.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Answer {
    /// IPv4 first.
    pub addresses: Vec<IpAddr>,
    /// Lowest priority first.
    pub services: Vec<Srv>,
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Srv {
    pub priority: u16,
    /// An absolute host name.
    pub target: String,
    pub port: u16,
}

/// An answer with its TTL, or `None` if the name has no such records.
pub type Found = Option<(Answer, Duration)>;

pub fn gather(records: &[Record]) -> Found {
    let mut answer = Answer::default();
    for record in records {
        match &record.data {
            // A target of `.` says that the service is not offered.
            RData::SRV(srv) if !srv.target.is_root() => {
                answer.services.push(Srv {
                    priority: srv.priority,
                    target: srv.target.to_lowercase().to_ascii(),
                    port: srv.port,
                });
            }
            data => answer.addresses.extend(data.ip_addr()),
        }
    }
    answer.addresses.sort();
    answer.addresses.dedup();
    answer.services.sort();
    answer.services.dedup();
    let ttl = records.iter().map(|record| record.ttl).min()?;
    (answer != Answer::default()).then(|| (answer, Duration::from_secs(ttl.into())))
}
