//! Asks one name server, and reads its response as glibc does.

use std::net::{IpAddr, SocketAddr};
use std::rc::Rc;

use hickory_resolver::config::ConnectionConfig;
use hickory_resolver::net::NetError;
use hickory_resolver::net::runtime::TokioRuntimeProvider;
use hickory_resolver::net::xfer::{DnsHandle, FirstAnswer};
use hickory_resolver::proto::op::{DnsRequestOptions, DnsResponse, Query, ResponseCode};
use hickory_resolver::proto::rr::{Name, RData, Record, RecordType};
use hickory_resolver::{ConnectionProvider, PoolContext};

use super::answer::{Answer, Found, gather};

pub struct NameServer {
    pub address: SocketAddr,
    /// Holds the timeout, and whether to use EDNS.
    pub context: Rc<PoolContext>,
}

/// The server said nothing about the name, so another may be asked.
pub struct Failure {
    pub message: String,
    /// It did not respond at all.
    pub is_silence: bool,
}

/// How often a server that gives only a CNAME is asked for its target.
const MAX_ALIASES: usize = 8;

impl NameServer {
    pub async fn services(&self, name: &Name) -> Result<Found, Failure> {
        Ok(gather(&self.query(name, RecordType::SRV).await?))
    }

    /// `known` is the last answer, which stands in for an address family whose query fails.
    pub async fn addresses(&self, name: &Name, known: &Answer) -> Result<Found, Failure> {
        let v4 = self.query(name, RecordType::A);
        let v6 = self.query(name, RecordType::AAAA);
        let (records, failure, failed): (_, _, fn(&IpAddr) -> bool) = match tokio::join!(v4, v6) {
            (Ok(v4), Ok(v6)) => return Ok(gather(&[v4, v6].concat())),
            (Err(failure), Err(_)) => return Err(failure),
            (Ok(v4), Err(failure)) => (v4, failure, IpAddr::is_ipv6),
            (Err(failure), Ok(v6)) => (v6, failure, IpAddr::is_ipv4),
        };
        let (mut answer, ttl) = gather(&records).ok_or(Failure {
            is_silence: false,
            ..failure
        })?;
        (answer.addresses).extend(known.addresses.iter().copied().filter(failed));
        answer.addresses.sort();
        Ok(Some((answer, ttl)))
    }

    /// The name's records of this kind, and the CNAMEs that lead to them.
    async fn query(&self, name: &Name, kind: RecordType) -> Result<Vec<Record>, Failure> {
        let (mut name, mut records) = (name.clone(), Vec::new());
        for _ in 0..MAX_ALIASES {
            let response = self.exchange(Query::query(name.clone(), kind)).await?;
            match response.response_code {
                ResponseCode::NoError => {}
                ResponseCode::NXDomain => return Ok(Vec::new()),
                code => return Err(Failure::answered(format!("the response is `{code}`"))),
            }
            let asked = name.clone();
            for record in &response.answers {
                if let RData::CNAME(alias) = &record.data
                    && record.name == name
                {
                    name = alias.0.clone();
                    records.push(record.clone());
                }
            }
            let aliases = records.len();
            let wanted = |record: &&Record| record.name == name && record.record_type() == kind;
            records.extend(response.answers.iter().filter(wanted).cloned());
            // An SOA record is how a server says that there is no more (RFC 2308).
            if records.len() > aliases || response.soa().is_some() {
                return Ok(records);
            }
            if name == asked {
                return match response.authoritative || response.recursion_available {
                    true => Ok(records),
                    false => Err(Failure::answered(
                        "it does not have the name, and offers no recursion",
                    )),
                };
            }
        }
        Err(Failure::answered("too many CNAME records"))
    }

    async fn exchange(&self, query: Query) -> Result<DnsResponse, Failure> {
        let response = self.send(query.clone(), ConnectionConfig::udp()).await?;
        if !response.truncation {
            return Ok(response);
        }
        match self.send(query, ConnectionConfig::tcp()).await {
            Ok(response) if !response.truncation => Ok(response),
            Ok(_) => Err(Failure::answered("the response is truncated")),
            Err(error) => Err(Failure::answered(format!(
                "the response needs TCP, which failed: {error}"
            ))),
        }
    }

    async fn send(&self, query: Query, mut how: ConnectionConfig) -> Result<DnsResponse, NetError> {
        how.port = self.address.port();
        let mut options = DnsRequestOptions::default();
        options.use_edns = self.context.options.edns0;
        // The provider holds the connection's task, which ends when it is dropped.
        let provider = TokioRuntimeProvider::default();
        let connection = provider.new_connection(self.address.ip(), &how, &self.context)?;
        let connection = connection.await?;
        connection.lookup(query, options).first_answer().await
    }
}

impl Failure {
    fn answered(message: impl Into<String>) -> Self {
        Self {
            message: message.into(),
            is_silence: false,
        }
    }
}

impl From<NetError> for Failure {
    fn from(error: NetError) -> Self {
        Self {
            message: error.to_string(),
            is_silence: true,
        }
    }
}
