//! One lookup, telling "there is no such name" from "nobody answered".
//!
//! hickory's resolver asks two servers at once and believes the quicker, gives them one timeout
//! between them, stops at a REFUSED, keeps only the last error of a search, and drops an address
//! family that fails. Each would pass a name server's trouble off as upstreams leaving. So the
//! servers and the search domains are tried here, in glibc's order, and hickory carries the queries.

use std::cell::RefCell;
use std::iter;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::rc::Rc;
use std::time::{Duration, SystemTime};

use hickory_resolver::config::{ResolverConfig, ResolverOpts};
use hickory_resolver::proto::op::Query;
use hickory_resolver::proto::rr::domain::usage::INVALID;
use hickory_resolver::proto::rr::{Name, RecordType};
use hickory_resolver::{Hosts, PoolContext, TlsConfig, system_conf};
use tokio::sync::Semaphore;

use super::answer::{Answer, Found, gather};
use super::name_server::NameServer;
use crate::config::Records;

pub struct Resolver {
    /// With none, the system's.
    servers: RefCell<Vec<SocketAddr>>,
    client: RefCell<Option<Rc<Client>>>,
    /// Each query takes a socket.
    lookups: Semaphore,
}

struct Client {
    servers: Vec<NameServer>,
    search: Vec<Name>,
    ndots: usize,
    hosts: Hosts,
    modified: Modified,
}

/// When each of the system's files was last modified.
type Modified = [Option<SystemTime>; 2];

const MAX_LOOKUPS: usize = 128;
const DNS_PORT: u16 = 53;
const QUERY_TIMEOUT: Duration = Duration::from_secs(2);

impl Resolver {
    pub fn new(servers: &[SocketAddr]) -> Self {
        Self {
            servers: RefCell::new(servers.to_vec()),
            client: RefCell::default(),
            lookups: Semaphore::new(MAX_LOOKUPS),
        }
    }

    /// Returns whether they differ from the ones before.
    pub fn use_servers(&self, servers: &[SocketAddr]) -> bool {
        let differ = self.servers.replace(servers.to_vec()) != servers;
        if differ {
            self.client.take();
        }
        differ
    }

    /// `known` is the last answer, which stands in for an address family whose query fails.
    pub async fn resolve(&self, records: &Records, known: &Answer) -> Result<Found, String> {
        let _permit = self.lookups.acquire().await;
        self.client()?.resolve(records, known).await
    }

    fn client(&self) -> Result<Rc<Client>, String> {
        let modified = ["/etc/resolv.conf", "/etc/hosts"].map(|path| {
            std::fs::metadata(path)
                .and_then(|file| file.modified())
                .ok()
        });
        let mut slot = self.client.borrow_mut();
        match &*slot {
            Some(client) if client.modified == modified => Ok(client.clone()),
            _ => {
                let client = Client::new(&self.servers.borrow(), modified)?;
                Ok(slot.insert(Rc::new(client)).clone())
            }
        }
    }
}

impl Client {
    fn new(servers: &[SocketAddr], modified: Modified) -> Result<Self, String> {
        let mut options = ResolverOpts::default();
        options.timeout = QUERY_TIMEOUT;
        let (mut servers, mut search, mut hosts) = (servers.to_vec(), Vec::new(), Hosts::default());
        if servers.is_empty() {
            hosts = Hosts::from_system().unwrap_or_default();
            // Without a resolv.conf, the hosts file and `localhost` still work.
            if let Ok((config, system)) = system_conf::read_system_conf() {
                let listed = config.name_servers().iter();
                servers.extend(listed.map(|server| SocketAddr::new(server.ip, DNS_PORT)));
                (search, options) = (search_domains(&config), system);
            }
        }
        let ndots = options.ndots;
        let tls = TlsConfig::new().map_err(|error| error.to_string())?;
        let context = Rc::new(PoolContext::new(options, tls));
        let server = |address| NameServer {
            address,
            context: context.clone(),
        };
        Ok(Self {
            servers: servers.into_iter().map(server).collect(),
            search,
            ndots,
            hosts,
            modified,
        })
    }

    async fn resolve(&self, records: &Records, known: &Answer) -> Result<Found, String> {
        let (Records::Addresses { host: text, .. } | Records::Srv { name: text }) = records;
        let name = Name::from_str_relaxed(text).map_err(|error| error.to_string())?;
        let services = matches!(records, Records::Srv { .. });
        // Many a hosts file has only one of localhost's addresses.
        let listed = !services && text != "localhost";
        if listed && let Some(found) = self.in_hosts_file(&name) {
            return Ok(Some(found));
        }
        // No server is asked for these two domains (RFC 6761).
        if name.is_localhost() && !services {
            return Ok(Some((loopback(), Duration::MAX)));
        }
        if name.is_localhost() || INVALID.zone_of(&name) {
            return Ok(None);
        }
        if self.servers.is_empty() {
            return Err("/etc/resolv.conf names no name server; set `dns.servers`".into());
        }

        // Unlike glibc, this takes no "no such name" from a server that stands in for another:
        // a public one says that of every private name.
        let mut error = None;
        let mut silent = vec![false; self.servers.len()];
        for name in candidates(&name, &self.search, self.ndots) {
            for (server, silent) in iter::zip(&self.servers, &mut silent) {
                let found = match services {
                    _ if *silent => continue,
                    true => server.services(&name).await,
                    false => server.addresses(&name, known).await,
                };
                match found {
                    Ok(None) => break,
                    Ok(found) => return Ok(found),
                    Err(failure) => {
                        *silent = failure.is_silence;
                        error.get_or_insert(format!("{}: {}", server.address, failure.message));
                    }
                }
            }
        }
        error.map_or(Ok(None), Err)
    }

    fn in_hosts_file(&self, name: &Name) -> Found {
        let queries =
            [RecordType::A, RecordType::AAAA].map(|kind| Query::query(name.clone(), kind));
        let lookups = (queries.iter()).filter_map(|query| self.hosts.lookup_static_host(query));
        let records: Vec<_> = lookups.flat_map(|found| found.answers().to_vec()).collect();
        gather(&records)
    }
}

fn loopback() -> Answer {
    Answer {
        addresses: vec![Ipv4Addr::LOCALHOST.into(), Ipv6Addr::LOCALHOST.into()],
        services: Vec::new(),
    }
}

fn search_domains(config: &ResolverConfig) -> Vec<Name> {
    match config.search() {
        [] => config.domain().cloned().into_iter().collect(),
        search => search.to_vec(),
    }
}

/// The absolute names to try, in the order of resolv.conf(5).
fn candidates(name: &Name, search: &[Name], ndots: usize) -> Vec<Name> {
    let mut absolute = name.clone();
    absolute.set_fqdn(true);
    if name.is_fqdn() || absolute.is_localhost() {
        return vec![absolute];
    }
    let domains = search.iter().filter(|domain| domain.num_labels() > 0);
    let mut names: Vec<_> = domains
        .filter_map(|domain| name.clone().append_domain(domain).ok())
        .collect();
    let dotted = usize::from(name.num_labels()) > ndots;
    names.insert(if dotted { 0 } else { names.len() }, absolute);
    names
}

#[cfg(test)]
mod tests {
    use super::*;

    fn loaded(name: &str, ndots: usize) -> Vec<String> {
        let parse = |text: &str| Name::from_str_relaxed(text).unwrap();
        let names = candidates(&parse(name), &["a.test", ".", "b.test"].map(parse), ndots);
        names.iter().map(Name::to_ascii).collect()
    }

    #[test]
    fn search_domains_follow_resolv_conf() {
        assert_eq!(
            loaded("my_api", 1),
            ["my_api.a.test.", "my_api.b.test.", "my_api."]
        );
        assert_eq!(loaded("x.y", 1), ["x.y.", "x.y.a.test.", "x.y.b.test."]);
        assert_eq!(loaded("x.y", 5), ["x.y.a.test.", "x.y.b.test.", "x.y."]);
        assert_eq!(loaded("x.y.", 5), ["x.y."]);
        assert_eq!(loaded("localhost", 5), ["localhost."]);
    }

    #[tokio::test]
    async fn the_hosts_file_answers_before_any_server() {
        // This client has no server to ask.
        let mut client = Client::new(&[([127, 0, 0, 1], 0).into()], [None; 2]).unwrap();
        client.servers.clear();
        client.search = vec![Name::from_ascii("a.test").unwrap()];
        let file = "127.0.0.7 API # a comment\n::1 api\n";
        client.hosts.read_hosts_conf(file.as_bytes()).unwrap();

        let records = Records::Addresses {
            host: "api".into(),
            port: 0,
        };
        let found = client.resolve(&records, &Answer::default()).await;
        let expected = ["127.0.0.7", "::1"].map(|ip| ip.parse::<std::net::IpAddr>().unwrap());
        assert_eq!(found.unwrap().unwrap().0.addresses, expected);
    }
}
