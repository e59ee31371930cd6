//! One lookup, telling "there is no such name" from "nobody answered".
//!
//! hickory's own search keeps only the last error, and drops an address family that fails. Either
//! would pass a resolver's fault off as upstreams leaving, so the search is made here and hickory
//! is asked for absolute names alone.

use std::cell::RefCell;
use std::net::{IpAddr, SocketAddr};
use std::rc::Rc;
use std::time::{Duration, SystemTime};

use hickory_resolver::config::{NameServerConfig, ResolveHosts, ResolverConfig, ResolverOpts};
use hickory_resolver::net::runtime::TokioRuntimeProvider;
use hickory_resolver::proto::op::Query;
use hickory_resolver::proto::rr::{Name, Record, RecordType};
use hickory_resolver::{Hosts, TokioResolver, system_conf};
use tokio::sync::Semaphore;

use super::answer::{Answer, Found, gather};
use crate::config::Records;

pub struct Resolver {
    /// With none, the system's.
    servers: RefCell<Vec<SocketAddr>>,
    client: RefCell<Option<Rc<Client>>>,
    /// Each query takes a socket.
    lookups: Semaphore,
}

struct Client {
    hickory: TokioResolver,
    search: Vec<Name>,
    ndots: usize,
    hosts: Hosts,
    modified: Modified,
}

/// When each of the system's files was last modified.
type Modified = [Option<SystemTime>; 2];

const MAX_LOOKUPS: usize = 128;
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
        let (config, mut options, hosts) = if servers.is_empty() {
            // Without a resolv.conf, the hosts file and `localhost` still work.
            let (config, options) =
                system_conf::read_system_conf().unwrap_or_else(|_| config_for(&[]));
            (config, options, Hosts::from_system().unwrap_or_default())
        } else {
            let (config, options) = config_for(servers);
            (config, options, Hosts::default())
        };
        options.cache_size = 0;
        options.use_hosts_file = ResolveHosts::Never;
        let search = match config.search() {
            [] => config.domain().cloned().into_iter().collect(),
            search => search.to_vec(),
        };
        let ndots = options.ndots;
        let hickory = TokioResolver::builder_with_config(config, TokioRuntimeProvider::default())
            .with_options(options)
            .build()
            .map_err(|error| error.to_string())?;
        Ok(Self {
            hickory,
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
        // hickory knows both of localhost's addresses, where many a hosts file has only one.
        let listed = !services && text != "localhost";
        if listed && let Some(found) = self.in_hosts_file(&name) {
            return Ok(Some(found));
        }
        let mut failure = None;
        for name in candidates(&name, &self.search, self.ndots) {
            let found = match services {
                true => (self.query(&name, RecordType::SRV).await).map(|found| gather(&found)),
                false => self.addresses(&name, known).await,
            };
            match found {
                Ok(None) => {}
                Ok(found) => return Ok(found),
                Err(error) => failure = failure.or(Some(error)),
            }
        }
        failure.map_or(Ok(None), Err)
    }

    fn in_hosts_file(&self, name: &Name) -> Found {
        let queries =
            [RecordType::A, RecordType::AAAA].map(|kind| Query::query(name.clone(), kind));
        let lookups = (queries.iter()).filter_map(|query| self.hosts.lookup_static_host(query));
        let records: Vec<_> = lookups.flat_map(|found| found.answers().to_vec()).collect();
        gather(&records)
    }

    async fn addresses(&self, name: &Name, known: &Answer) -> Result<Found, String> {
        let v4 = self.query(name, RecordType::A);
        let v6 = self.query(name, RecordType::AAAA);
        let (records, error, failed): (_, _, fn(&IpAddr) -> bool) = match tokio::join!(v4, v6) {
            (Ok(v4), Ok(v6)) => return Ok(gather(&[v4, v6].concat())),
            (Err(error), Err(_)) => return Err(error),
            (Ok(v4), Err(error)) => (v4, error, IpAddr::is_ipv6),
            (Err(error), Ok(v6)) => (v6, error, IpAddr::is_ipv4),
        };
        let (mut answer, ttl) = gather(&records).ok_or(error)?;
        (answer.addresses).extend(known.addresses.iter().copied().filter(failed));
        answer.addresses.sort();
        Ok(Some((answer, ttl)))
    }

    async fn query(&self, name: &Name, kind: RecordType) -> Result<Vec<Record>, String> {
        match self.hickory.lookup(name.clone(), kind).await {
            Ok(lookup) => Ok(lookup.answers().to_vec()),
            Err(error) if error.is_no_records_found() => Ok(Vec::new()),
            Err(error) => Err(error.to_string()),
        }
    }
}

fn config_for(servers: &[SocketAddr]) -> (ResolverConfig, ResolverOpts) {
    let servers = servers.iter().map(|address| {
        let mut server = NameServerConfig::udp_and_tcp(address.ip());
        for connection in &mut server.connections {
            connection.port = address.port();
        }
        server
    });
    let mut options = ResolverOpts::default();
    options.timeout = QUERY_TIMEOUT;
    options.attempts = 1;
    (
        ResolverConfig::from_name_servers(servers.collect()),
        options,
    )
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
        let (config, _) = config_for(&[]);
        let builder = TokioResolver::builder_with_config(config, TokioRuntimeProvider::default());
        client.hickory = builder.build().unwrap();
        client.search = vec![Name::from_ascii("a.test").unwrap()];
        let file = "127.0.0.7 API # a comment\n::1 api\n";
        client.hosts.read_hosts_conf(file.as_bytes()).unwrap();

        let records = Records::Addresses {
            host: "api".into(),
            port: 0,
        };
        let found = client.resolve(&records, &Answer::default()).await;
        let expected = ["127.0.0.7", "::1"].map(|ip| ip.parse::<IpAddr>().unwrap());
        assert_eq!(found.unwrap().unwrap().0.addresses, expected);
    }
}
