//! A DNS server on loopback, whose records a test edits.

use std::collections::HashMap;
use std::fmt;
use std::net::IpAddr;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;

use bytes::BufMut;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::UdpSocket;
use tokio::task::JoinHandle;

use super::upstream::Serving;
use super::{Port, eventually};

/// Displays as the `[dns]` table that names it.
pub struct NameServer {
    zone: Arc<Mutex<Zone>>,
    udp: JoinHandle<()>,
    _tcp: Serving,
    port: Port,
}

#[derive(Default)]
pub struct Zone {
    pub ttl: u32,
    /// Questions of these types get SERVFAIL.
    pub failing: Vec<u16>,
    /// Every question gets this code, and no records.
    pub code: Option<u8>,
    /// Responses say that the server has no authority, and does not recurse.
    pub lame: bool,
    /// How long each response over UDP takes.
    pub delay: Duration,
    /// Each response has one of the name's records, and the next has the next.
    pub in_turn: bool,
    /// No question gets an answer.
    pub silent: bool,
    /// Questions for A or SRV records so far.
    pub lookups: usize,
    records: HashMap<String, Vec<(u16, Vec<u8>)>>,
}

const UDP_BYTES: usize = 512;

impl NameServer {
    pub const A: u16 = 1;
    pub const CNAME: u16 = 5;
    pub const AAAA: u16 = 28;
    pub const SRV: u16 = 33;

    pub async fn start() -> Self {
        // A free TCP port is nearly always a free UDP port too.
        for port in (0..20).map(|_| Port::reserve()) {
            if let Ok(socket) = UdpSocket::bind(port.address).await {
                return Self::on(port, socket);
            }
        }
        panic!("no port is free for both TCP and UDP");
    }

    pub fn set(&self, name: &str, addresses: impl IntoIterator<Item = IpAddr>) {
        let records = addresses.into_iter().map(|address| match address {
            IpAddr::V4(address) => (Self::A, address.octets().to_vec()),
            IpAddr::V6(address) => (Self::AAAA, address.octets().to_vec()),
        });
        self.zone().records.insert(name.into(), records.collect());
    }

    pub fn set_services(&self, name: &str, targets: &[(&str, u16)]) {
        let targets = targets.iter().map(|&(target, port)| (0, target, port));
        self.set_priorities(name, &targets.collect::<Vec<_>>());
    }

    /// SRV records, each with its priority, target and port.
    pub fn set_priorities(&self, name: &str, targets: &[(u16, &str, u16)]) {
        let records = targets.iter().map(|&(priority, target, port)| {
            let numbers = [priority, 0, port].map(u16::to_be_bytes);
            (Self::SRV, [numbers.concat(), encode(target)].concat())
        });
        self.zone().records.insert(name.into(), records.collect());
    }

    /// Its responses hold the CNAME record alone.
    pub fn set_alias(&self, name: &str, target: &str) {
        let records = vec![(Self::CNAME, encode(target))];
        self.zone().records.insert(name.into(), records);
    }

    /// The `[dns]` table that names this server, and then `next`.
    pub fn before(&self, next: &Self) -> String {
        format!("\n[dns]\nservers = [{}, {}]\n", self.port, next.port)
    }

    /// Do not hold this across an await.
    pub fn zone(&self) -> MutexGuard<'_, Zone> {
        self.zone.lock().expect("no handler panicked")
    }

    pub async fn wait_for_lookups(&self, more: usize) {
        let goal = self.zone().lookups + more;
        eventually("more lookups", async || self.zone().lookups >= goal).await;
    }

    fn on(port: Port, socket: UdpSocket) -> Self {
        let zone = Arc::new(Mutex::new(Zone {
            ttl: 1,
            ..Zone::default()
        }));
        let shared = zone.clone();
        let answer = move |query: &[u8], room| shared.lock().expect("no panic").answer(query, room);
        let (by_udp, timing, socket) = (answer.clone(), zone.clone(), Arc::new(socket));
        let udp = tokio::spawn(async move {
            let mut query = [0; UDP_BYTES];
            while let Ok((length, peer)) = socket.recv_from(&mut query).await {
                if let Some(reply) = by_udp(&query[..length], UDP_BYTES) {
                    let (socket, delay) = (socket.clone(), timing.lock().expect("no panic").delay);
                    tokio::spawn(async move {
                        tokio::time::sleep(delay).await;
                        let _ = socket.send_to(&reply, peer).await;
                    });
                }
            }
        });
        let tcp = port.serve(None, move |conn| {
            let answer = answer.clone();
            async move {
                let mut io = conn.into_io();
                while let Ok(length) = io.read_u16().await {
                    let mut query = vec![0; length.into()];
                    let read = io.read_exact(&mut query).await.ok();
                    if let Some(reply) = read.and_then(|_| answer(&query, u16::MAX.into())) {
                        let _ = io.write_u16(reply.len() as u16).await;
                        let _ = io.write_all(&reply).await;
                    }
                }
            }
        });
        Self {
            zone,
            udp,
            _tcp: tcp,
            port,
        }
    }
}

impl Zone {
    fn answer(&mut self, query: &[u8], room: usize) -> Option<Vec<u8>> {
        let (mut labels, mut at) = (Vec::new(), 12);
        while query[at] != 0 {
            let end = at + 1 + usize::from(query[at]);
            labels.push(String::from_utf8_lossy(&query[at + 1..end]).to_lowercase());
            at = end;
        }
        let kind = u16::from_be_bytes([query[at + 1], query[at + 2]]);
        self.lookups += usize::from(kind != NameServer::AAAA);
        if self.silent {
            return None;
        }
        let records = self
            .records
            .get(&labels.join("."))
            .filter(|all| !all.is_empty());
        let asked = |(of, _): &&(u16, _)| [kind, NameServer::CNAME].contains(of);
        let (code, mut records) = match (self.code, records) {
            (Some(code), _) => (code, Vec::new()),
            _ if self.failing.contains(&kind) => (2, Vec::new()),
            (_, None) => (3, Vec::new()),
            (_, Some(all)) => (0, all.iter().filter(asked).collect()),
        };
        if self.in_turn && !records.is_empty() {
            records = vec![records[self.lookups % records.len()]];
        }
        let flags = if self.lame { [0x81, 0] } else { [0x85, 0x80] };
        let mut reply = query[..at + 5].to_vec();
        reply[2..12].copy_from_slice(&[flags[0], flags[1] | code, 0, 1, 0, 0, 0, 0, 0, 0]);
        let mut answers = Vec::new();
        // Real servers rotate their records.
        fastrand::Rng::with_seed(self.lookups as u64).shuffle(&mut records);
        for (kind, data) in &records {
            // The name is a pointer to the question's.
            for word in [0xC00C, *kind, 1] {
                answers.put_u16(word);
            }
            answers.put_u32(self.ttl);
            answers.put_u16(data.len() as u16);
            answers.put_slice(data);
        }
        if reply.len() + answers.len() > room {
            reply[2] |= 0x02;
        } else {
            reply[6..8].copy_from_slice(&(records.len() as u16).to_be_bytes());
            reply.extend(answers);
        }
        Some(reply)
    }
}

fn encode(name: &str) -> Vec<u8> {
    let labels = name.split('.').chain([""]);
    let bytes = labels.flat_map(|label| [label.len() as u8].into_iter().chain(label.bytes()));
    bytes.collect()
}

impl fmt::Display for NameServer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "\n[dns]\nservers = [{}]\n", self.port)
    }
}

impl Drop for NameServer {
    fn drop(&mut self) {
        self.udp.abort();
    }
}
