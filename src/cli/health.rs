//! `ringway health`: whether the running proxy is ready, for a container's health check.

use std::net::{SocketAddr, TcpStream};
use std::time::Duration;

use http::{Method, StatusCode};
use serde_json::json;

use super::client::{self, AdminArgs, Endpoint};
use super::{ConfigArg, Error, Output};
use crate::config;

const TIMEOUT: Duration = Duration::from_secs(5);

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    config: ConfigArg,
    #[command(flatten)]
    admin: AdminArgs,
    /// The listener to check if there is no config file, as after `run --listen`
    #[arg(long, value_name = "ADDRESS", value_parser = config::listen_address, conflicts_with = "admin")]
    listen: Option<SocketAddr>,
    /// Print the result as JSON
    #[arg(long)]
    json: bool,
}

pub fn run(args: Args) -> Result<(), Error> {
    let outcome = match args.listen {
        Some(address) if args.config.path().is_err() => check(Endpoint::Listener(address)),
        _ => args.admin.endpoint(&args.config).and_then(check),
    };
    let mut out = Output::new();
    let written = match &outcome {
        _ if args.json => out.json(&json!({"ok": outcome.is_ok()})),
        Ok(finding) => writeln!(out, "{finding}"),
        Err(_) => Ok(()),
    };
    let written = written.and_then(|()| out.flush());
    outcome.and(written)
}

fn check(endpoint: Endpoint) -> Result<String, Error> {
    match endpoint {
        Endpoint::Admin(client) => {
            let client = client.with_timeout(TIMEOUT);
            let (status, body) = client.request(Method::GET, "/readyz", Vec::new())?;
            match status {
                StatusCode::OK if body.trim_ascii() == b"ready" => Ok("ready".to_owned()),
                StatusCode::SERVICE_UNAVAILABLE => Err(Error::failed(
                    "not ready: the proxy is starting or shutting down",
                )),
                status => Err(client.unexpected_response("/readyz", status)),
            }
        }
        Endpoint::Listener(address) => {
            let address = client::reachable(address)?;
            TcpStream::connect_timeout(&address, TIMEOUT)
                .map(|_| format!("{address} accepts connections"))
                .map_err(|error| Error::failed(format!("cannot connect to {address}: {error}")))
        }
    }
}
