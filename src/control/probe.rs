//! One health probe: TCP, HTTP or gRPC.

use std::net::SocketAddr;
use std::pin::pin;
use std::time::Duration;

use bytes::{BufMut, Bytes};
use http::header::{CONTENT_TYPE, HOST, TE, USER_AGENT};
use http::{Request, StatusCode};
use tokio::sync::Semaphore;

use super::task::contained;
use crate::config::{self, Probe};
use crate::upstream::{self, Failure, Fetched, SocketAddress, Target};

/// Runs probes, a limited number of fresh ones at a time.
///
/// Ten thousand at once would spend their timeouts waiting for this thread. A probe gives up its
/// turn after [`TURN`], so upstreams that hang do not hold up the others.
pub struct Prober {
    turns: Semaphore,
}

#[derive(Debug, PartialEq)]
pub enum Outcome {
    Passed,
    Failed(String),
    /// The fault was ours, so it says nothing about the upstream.
    Unknown(String),
}

const TURNS: usize = 128;
const TURN: Duration = Duration::from_millis(100);
const AGENT: &str = concat!("ringway/", env!("CARGO_PKG_VERSION"));

impl Prober {
    pub fn new() -> Self {
        Self {
            turns: Semaphore::new(TURNS),
        }
    }

    pub async fn probe(&self, target: &Target, settings: &config::Health) -> Outcome {
        let turn = self.turns.acquire().await;
        let mut probe = pin!(contained(probe(target, settings)));
        let outcome = match tokio::time::timeout(TURN, &mut probe).await {
            Ok(outcome) => outcome,
            Err(_) => {
                drop(turn);
                probe.await
            }
        };
        match outcome {
            Some(Ok(())) => Outcome::Passed,
            Some(Err(outcome)) => outcome,
            None => Outcome::Unknown("internal error in the probe".into()),
        }
    }
}

impl From<Failure> for Outcome {
    fn from(failure: Failure) -> Self {
        if failure.is_local() {
            Self::Unknown(failure.to_string())
        } else {
            Self::Failed(failure.to_string())
        }
    }
}

impl From<http::Error> for Outcome {
    fn from(error: http::Error) -> Self {
        Self::Failed(format!("cannot make the probe's request: {error}"))
    }
}

async fn probe(target: &Target, settings: &config::Health) -> Result<(), Outcome> {
    let elsewhere = settings.port.map(|port| at_port(target, port));
    let target = elsewhere.as_ref().unwrap_or(target);
    let request = Request::builder().header(USER_AGENT, AGENT);
    match &settings.probe {
        Probe::Tcp => Ok(upstream::check_connect(target, settings.timeout).await?),
        Probe::Http { path, host, expect } => {
            let host = host.as_ref().map(|host| host.as_bytes());
            let request = request
                .uri(path.clone())
                .header(HOST, host.unwrap_or(target.authority.as_bytes()))
                .body(Bytes::new())?;
            let answer = upstream::fetch(target, request, settings.timeout, false).await?;
            let status = answer.status.as_u16();
            if expect.iter().any(|range| range.contains(&status)) {
                return Ok(());
            }
            Err(Outcome::Failed(format!("the probe got status {status}")))
        }
        Probe::Grpc { service } => {
            let request = request
                .method("POST")
                .uri("/grpc.health.v1.Health/Check")
                .header(HOST, &target.authority)
                .header(CONTENT_TYPE, "application/grpc")
                .header(TE, "trailers")
                .body(grpc_question(service))?;
            let answer = upstream::fetch(target, request, settings.timeout, true).await?;
            grpc_verdict(&answer).map_err(Outcome::Failed)
        }
    }
}

fn at_port(target: &Target, port: u16) -> Target {
    let addresses = target.addresses.iter().map(|peer| match peer {
        SocketAddress::Tcp(address) => SocketAddress::Tcp(SocketAddr::new(address.ip(), port)),
        SocketAddress::Unix(path) => SocketAddress::Unix(path.clone()),
    });
    Target {
        addresses: addresses.collect(),
        authority: target.authority.clone(),
        protocol: target.protocol,
        tls: target.tls.clone(),
        failures: target.failures.clone(),
    }
}

/// A framed `HealthCheckRequest`, whose one field is the service's name.
fn grpc_question(service: &str) -> Bytes {
    let mut message = Vec::new();
    if !service.is_empty() {
        message.put_u8(0x0A);
        let mut length = service.len();
        while length >= 0x80 {
            message.put_u8(length as u8 | 0x80);
            length >>= 7;
        }
        message.put_u8(length as u8);
        message.put_slice(service.as_bytes());
    }
    let length = (message.len() as u32).to_be_bytes();
    [&[0][..], &length, &message].concat().into()
}

fn grpc_verdict(answer: &Fetched) -> Result<(), String> {
    if answer.status != StatusCode::OK {
        return Err(format!("the probe got status {}", answer.status.as_u16()));
    }
    // A call that fails at once has its status among the headers.
    let fields = answer.trailers.as_ref().unwrap_or(&answer.headers);
    let status = fields.get("grpc-status");
    match status.and_then(|status| status.to_str().ok()?.parse::<u8>().ok()) {
        Some(0) => {}
        Some(status) => return Err(format!("the probe got gRPC status {status}")),
        None => return Err("the probe got no gRPC status".into()),
    }
    // An uncompressed frame whose first field is `status = SERVING`.
    match answer.body[..] {
        [0, _, _, _, _, 0x08, 1, ..] => Ok(()),
        _ => Err("the gRPC health service does not say SERVING".into()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_service_name_is_framed_with_its_length() {
        assert_eq!(grpc_question("")[..], [0; 5]);
        assert_eq!(grpc_question("ab")[..], *b"\0\0\0\0\x04\x0A\x02ab");
        let long = grpc_question(&"x".repeat(300));
        assert_eq!(long[..8], [0, 0, 0, 1, 47, 0x0A, 0xAC, 0x02]);
    }
}
