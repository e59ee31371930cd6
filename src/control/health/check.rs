//! One health check: TCP, HTTP or gRPC.

use std::net::SocketAddr;
use std::pin::pin;
use std::time::{Duration, Instant};

use bytes::{BufMut, Bytes};
use http::header::{CONTENT_LENGTH, CONTENT_TYPE, HOST, TE, USER_AGENT};
use http::{Method, Request, StatusCode};
use tokio::sync::Semaphore;

use super::tls::confirm_handshake;
use crate::config::{self, CheckKind};
use crate::control::task::catch_panic;
use crate::upstream::{self, Cause, Failure, Fetched, SocketAddress, Target};

/// Runs checks, a limited number of fresh ones at a time.
///
/// Ten thousand at once would spend their timeouts waiting for this thread. A check gives up its
/// permit after [`PERMIT_TIME`], so upstreams that hang do not hold up the others.
pub struct Checker {
    routine: Semaphore,
    /// A new upstream gets no key before its first check, which must not queue behind the others.
    first: Semaphore,
}

#[derive(Debug, PartialEq)]
pub enum Outcome {
    Passed,
    Failed(String),
    /// It failed because a connection could not be made or did not hold.
    Unreachable(String),
    /// It failed in this process, so it says nothing about the upstream.
    Unknown(String),
}

const MAX_CHECKS: usize = 128;
const PERMIT_TIME: Duration = Duration::from_millis(100);
const AGENT: &str = concat!("ringway/", env!("CARGO_PKG_VERSION"));

impl Checker {
    pub fn new() -> Self {
        Self {
            routine: Semaphore::new(MAX_CHECKS),
            first: Semaphore::new(MAX_CHECKS),
        }
    }

    pub async fn check(
        &self,
        target: &Target,
        settings: &config::Health,
        is_first: bool,
    ) -> Outcome {
        let permits = if is_first { &self.first } else { &self.routine };
        let permit = permits.acquire().await;
        let mut check = pin!(catch_panic(check(target, settings)));
        let outcome = match tokio::time::timeout(PERMIT_TIME, &mut check).await {
            Ok(outcome) => outcome,
            Err(_) => {
                drop(permit);
                check.await
            }
        };
        match outcome {
            Some(Ok(())) => Outcome::Passed,
            Some(Err(outcome)) => outcome,
            None => Outcome::Unknown("internal error in the health check".into()),
        }
    }
}

impl From<Failure> for Outcome {
    fn from(failure: Failure) -> Self {
        if failure.is_local() {
            Self::Unknown(failure.to_string())
        } else if failure.is_connection() {
            Self::Unreachable(failure.to_string())
        } else {
            Self::Failed(failure.to_string())
        }
    }
}

impl From<http::Error> for Outcome {
    fn from(error: http::Error) -> Self {
        Self::Failed(format!("cannot make the health check's request: {error}"))
    }
}

async fn check(target: &Target, settings: &config::Health) -> Result<(), Outcome> {
    let elsewhere = settings.port.map(|port| at_port(target, port));
    let target = elsewhere.as_ref().unwrap_or(target);
    let request = Request::builder().header(USER_AGENT, AGENT);
    match &settings.kind {
        CheckKind::Tcp => {
            let began = Instant::now();
            let stream = upstream::check_connect(target, settings.timeout).await?;
            let left = settings.timeout.saturating_sub(began.elapsed());
            (confirm_handshake(stream, left).await)
                .map_err(|error| Outcome::Unreachable(Cause::Tls(error).to_string()))
        }
        CheckKind::Http { path, host, expect } => {
            let host = host.as_ref().map(|host| host.as_bytes());
            let mut request = request
                .method(&settings.http.method)
                .uri(path.clone())
                .header(HOST, host.unwrap_or(target.authority.as_bytes()))
                .body(Bytes::new())?;
            if matches!(
                *request.method(),
                Method::POST | Method::PUT | Method::PATCH
            ) {
                request.headers_mut().insert(CONTENT_LENGTH, 0.into());
            }
            for (name, value) in &settings.http.headers {
                request.headers_mut().insert(name, value.clone());
            }
            let pattern = settings.http.expect_body.as_ref();
            let response = upstream::fetch(target, request, settings.timeout, pattern.is_some());
            let response = response.await?;
            let status = response.status.as_u16();
            if !expect.iter().any(|range| range.contains(&status)) {
                Err(Outcome::Failed(format!(
                    "the health check got status {status}"
                )))
            } else if pattern.is_some_and(|pattern| !pattern.is_match(&response.body)) {
                Err(Outcome::Failed(
                    "the health check's response body does not match `expect_body`".into(),
                ))
            } else {
                Ok(())
            }
        }
        CheckKind::Grpc { service } => {
            let request = request
                .method("POST")
                .uri("/grpc.health.v1.Health/Check")
                .header(HOST, &target.authority)
                .header(CONTENT_TYPE, "application/grpc")
                .header(TE, "trailers")
                .body(grpc_request(service))?;
            let response = upstream::fetch(target, request, settings.timeout, true).await?;
            grpc_outcome(&response).map_err(Outcome::Failed)
        }
    }
}

fn at_port(target: &Target, port: u16) -> Target {
    let addresses = target.addresses.iter().map(|address| match address {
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
fn grpc_request(service: &str) -> Bytes {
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

fn grpc_outcome(response: &Fetched) -> Result<(), String> {
    if response.status != StatusCode::OK {
        return Err(format!(
            "the health check got status {}",
            response.status.as_u16()
        ));
    }
    // A call that fails at once has its status among the headers.
    let headers = response.trailers.as_ref().unwrap_or(&response.headers);
    let status = headers.get("grpc-status");
    match status.and_then(|status| status.to_str().ok()?.parse::<u8>().ok()) {
        Some(0) => {}
        Some(status) => return Err(format!("the health check got gRPC status {status}")),
        None => return Err("the health check got no gRPC status".into()),
    }
    // An uncompressed frame whose first field is `status = SERVING`.
    match response.body[..] {
        [0, _, _, _, _, 0x08, 1, ..] => Ok(()),
        _ => Err("the gRPC health service does not say SERVING".into()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_service_name_is_framed_with_its_length() {
        assert_eq!(grpc_request("")[..], [0; 5]);
        assert_eq!(grpc_request("ab")[..], *b"\0\0\0\0\x04\x0A\x02ab");
        let long = grpc_request(&"x".repeat(300));
        assert_eq!(long[..8], [0, 0, 0, 1, 47, 0x0A, 0xAC, 0x02]);
    }
}
