//! How commands find the admin listener of a running proxy, and ask it things.

use std::error::Error as StdError;
use std::net::{Ipv4Addr, SocketAddr, ToSocketAddrs};
use std::time::Duration;

use bytes::Bytes;
use http::header::{AUTHORIZATION, HOST};
use http::{Method, Request, StatusCode};
use http_body_util::{BodyExt, Full, Limited};
use hyper_util::rt::TokioIo;
use serde::de::DeserializeOwned;
use tokio::net::TcpStream;
use tokio::runtime::Runtime;

use super::{ConfigArg, Error};
use crate::admin::api::{ErrorBody, LocateRequest, LocateResponse, Status};
use crate::config;
use crate::printable::escape;

/// A reload waits for new upstreams' names and first health checks.
const TIMEOUT: Duration = Duration::from_secs(60);
const MAX_ANSWER: usize = 256 << 20;

/// The flags of every command that asks the running proxy.
#[derive(clap::Args)]
pub(super) struct AdminArgs {
    /// The admin listener [default: from the config]
    #[arg(long, value_name = "HOST:PORT")]
    admin: Option<String>,
    /// The admin token [default: from the config]
    #[arg(long, env = "RINGWAY_ADMIN_TOKEN", hide_env_values = true)]
    token: Option<String>,
}

/// What there is to ask.
pub enum Endpoint {
    Admin(Client),
    /// The config has no admin listener; this is its first listener.
    Listener(SocketAddr),
}

pub struct Client {
    /// As shown in errors.
    name: String,
    addresses: Vec<SocketAddr>,
    token: Option<String>,
    /// Whether the file gave the address, and the token. It may have been edited since it was loaded.
    address_from_file: bool,
    token_from_file: bool,
    timeout: Duration,
    runtime: Runtime,
}

impl AdminArgs {
    pub fn is_named(&self) -> bool {
        self.admin.is_some()
    }

    pub fn client(&self, config: &ConfigArg) -> Result<Client, Error> {
        match self.endpoint(config)? {
            Endpoint::Admin(client) => Ok(client),
            // If an error hid the table, that is the thing to report.
            Endpoint::Listener(_) => config.load().and(Err(no_admin())),
        }
    }

    pub fn endpoint(&self, config: &ConfigArg) -> Result<Endpoint, Error> {
        let (addresses, admin) = match &self.admin {
            Some(text) => {
                let addresses = resolve(text)?;
                // The file's token goes to the listener that the file describes, and no other,
                // unless the user named the file too.
                let admin = match config.config {
                    Some(_) => listeners(config)?.0,
                    None => (listeners(config).ok().and_then(|(admin, _)| admin))
                        .filter(|admin| addresses.contains(&local(admin.address))),
                };
                (addresses, admin)
            }
            None if config.path().is_err() => {
                return Err(Error::failed(
                    "no config file says where the proxy is; pass --admin HOST:PORT, or --config",
                ));
            }
            None => match listeners(config)? {
                (Some(admin), _) => (vec![reachable(admin.address)?], Some(admin)),
                (None, listener) => return listener.map(Endpoint::Listener).ok_or_else(no_admin),
            },
        };
        let in_file = admin.and_then(|admin| Some(admin.token?.expose().to_owned()));
        let given = self
            .token
            .as_deref()
            .map(str::trim)
            .filter(|token| !token.is_empty());
        if given.is_some_and(|token| !token.bytes().all(|byte| byte.is_ascii_graphic())) {
            return Err(Error::usage(
                "an admin token may contain only visible ASCII characters",
            ));
        }
        let runtime = tokio::runtime::Builder::new_current_thread()
            .enable_all()
            .build();
        Ok(Endpoint::Admin(Client {
            name: self
                .admin
                .clone()
                .unwrap_or_else(|| addresses[0].to_string()),
            addresses,
            address_from_file: self.admin.is_none(),
            token_from_file: given.is_none() && in_file.is_some(),
            token: given.map(str::to_owned).or(in_file),
            timeout: TIMEOUT,
            runtime: runtime.map_err(Error::failed)?,
        }))
    }
}

impl Client {
    pub fn with_timeout(self, timeout: Duration) -> Self {
        Self { timeout, ..self }
    }

    pub fn status(&self) -> Result<Status, Error> {
        (self.request_json(Method::GET, "/status", Vec::new())?).map_err(refused)
    }

    /// The answers for a question's `keys`, in their order.
    pub fn locate(&self, request: &LocateRequest) -> Result<Vec<LocateResponse>, Error> {
        let body = serde_json::to_vec(request).map_err(Error::failed)?;
        self.request_json(Method::POST, "/locate", body)?
            .map_err(refused)
    }

    /// The answer, or the listener's reason for giving none.
    pub fn request_json<T: DeserializeOwned>(
        &self,
        method: Method,
        path: &str,
        body: Vec<u8>,
    ) -> Result<Result<T, ErrorBody>, Error> {
        let (status, body) = self.request(method, path, body)?;
        let answer = match status {
            StatusCode::OK => serde_json::from_slice(&body).map(Ok),
            _ => serde_json::from_slice(&body).map(Err),
        };
        match answer {
            Ok(Err(ErrorBody { error, .. })) if status == StatusCode::UNAUTHORIZED => {
                let error = if self.token_from_file {
                    "the admin token in the config has changed, and the proxy needs the old one until it reloads"
                } else if self.token.is_some() {
                    &error
                } else {
                    "the admin token is needed"
                };
                Err(Error::failed(format!(
                    "{}; pass --token, or set RINGWAY_ADMIN_TOKEN",
                    escape(error)
                )))
            }
            Ok(answer) => Ok(answer),
            Err(_) => Err(self.unexpected_response(path, status)),
        }
    }

    pub fn request(
        &self,
        method: Method,
        path: &str,
        body: Vec<u8>,
    ) -> Result<(StatusCode, Bytes), Error> {
        let in_time =
            async { tokio::time::timeout(self.timeout, self.send(method, path, body)).await };
        let late = |_| Err(format!("no answer in {} s", self.timeout.as_secs()).into());
        let outcome = self.runtime.block_on(in_time).unwrap_or_else(late);
        let hint = match self.address_from_file {
            true => {
                "\nif the proxy is running and [admin] has been edited since it loaded the config, send it SIGHUP, or pass the old address as --admin"
            }
            false => "",
        };
        outcome.map_err(|error| {
            Error::Unreachable(format!(
                "cannot reach the admin listener at {}: {error}{hint}",
                self.name
            ))
        })
    }

    /// The error for an answer that ringway would not give.
    pub fn unexpected_response(&self, path: &str, status: StatusCode) -> Error {
        Error::failed(format!(
            "{} does not answer {path} as ringway's admin listener does (status {status})",
            self.name
        ))
    }

    async fn send(
        &self,
        method: Method,
        path: &str,
        body: Vec<u8>,
    ) -> Result<(StatusCode, Bytes), Box<dyn StdError + Send + Sync>> {
        let stream = TcpStream::connect(&self.addresses[..]).await?;
        stream.set_nodelay(true)?;
        let mut request = Request::builder().method(method).uri(path);
        request = request.header(HOST, stream.peer_addr()?.to_string());
        if let Some(token) = &self.token {
            request = request.header(AUTHORIZATION, format!("Bearer {token}"));
        }
        let (mut sender, connection) =
            hyper::client::conn::http1::handshake(TokioIo::new(stream)).await?;
        tokio::spawn(connection);
        let response = sender
            .send_request(request.body(Full::new(Bytes::from(body)))?)
            .await?;
        let status = response.status();
        let body = Limited::new(response.into_body(), MAX_ANSWER)
            .collect()
            .await?;
        Ok((status, body.to_bytes()))
    }
}

/// The listener's own words, as a command's error.
pub fn refused(body: ErrorBody) -> Error {
    let lines: Vec<_> = [&body.error]
        .into_iter()
        .chain(&body.faults)
        .map(|line| escape(line))
        .collect();
    Error::failed(lines.join("\n"))
}

/// Where to reach a listener of the config from this machine.
pub fn reachable(address: SocketAddr) -> Result<SocketAddr, Error> {
    match address.port() {
        0 => Err(Error::failed(format!(
            "the config says {address}, so only the proxy's log knows the port; pass --admin"
        ))),
        _ => Ok(local(address)),
    }
}

/// A listener on every address also takes IPv4 loopback, which every machine has.
pub fn local(address: SocketAddr) -> SocketAddr {
    match address.ip().is_unspecified() {
        true => (Ipv4Addr::LOCALHOST, address.port()).into(),
        false => address,
    }
}

fn no_admin() -> Error {
    Error::failed(
        "the config has no admin listener; add an [admin] table and send the proxy SIGHUP, or pass --admin",
    )
}

/// The config's admin listener and first listener, even from a file with errors elsewhere.
fn listeners(config: &ConfigArg) -> Result<(Option<config::Admin>, Option<SocketAddr>), Error> {
    match config::contact(&config.path()?) {
        Some(found) => Ok(found),
        // Loading says what is wrong.
        None => config.load().map(|config| (config.admin, None)),
    }
}

/// Takes what a config takes, a host's name, and the status page's URL.
fn resolve(text: &str) -> Result<Vec<SocketAddr>, Error> {
    let bare = text
        .trim()
        .trim_start_matches("http://")
        .trim_end_matches('/');
    let has_port = bare
        .rsplit_once(':')
        .is_some_and(|(_, port)| port.parse::<u16>().is_ok());
    if !has_port || bare.contains('/') {
        return Err(Error::usage(
            "--admin takes HOST:PORT, as in 127.0.0.1:9901",
        ));
    }
    match config::listen_address(bare) {
        Ok(address) if !bare.starts_with("localhost") => Ok(vec![local(address)]),
        _ => (bare.to_socket_addrs().map(Vec::from_iter))
            .map_err(|error| Error::failed(format!("cannot resolve {bare}: {error}"))),
    }
}
