//! What operators use: the admin listener, its commands, metrics, the access log and the demo.

mod access_log;
mod admin;
mod cli;
mod commands;
mod demo;
mod locate;
mod log;
mod log_fields;
mod metrics;
mod sessions;
mod wait;

use std::net::SocketAddr;

use crate::support::{Conn, Message};

/// One request to an admin listener, on a new connection.
async fn ask(admin: SocketAddr, line: &str, headers: &[(&str, &str)], body: &str) -> Message {
    let (method, path) = line.split_once(' ').expect("a method and a path");
    let (host, mut headers) = (admin.to_string(), headers.to_vec());
    if !headers.iter().any(|(name, _)| *name == "Host") {
        headers.push(("Host", &host));
    }
    let mut conn = Conn::connect(admin).await;
    conn.call(method, path, &headers, body.as_bytes()).await
}

/// An `[admin]` table on a free port.
fn with_token(token: &str) -> String {
    format!("\n[admin]\naddress = '127.0.0.1:0'\ntoken = '{token}'\n")
}
