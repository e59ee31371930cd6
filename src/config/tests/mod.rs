//! The parser, from text in to types or errors out.

mod errors;
mod meaning;
mod published;
mod routes;
mod tls;

use std::path::Path;

use super::{Config, Errors, from_bytes};

const LISTENER: &str = "listeners = [{ address = \"127.0.0.1:8080\" }]\n";

/// The secret that no report may show.
const HUSH: &str = "hunter2";

fn env(name: &str) -> Option<String> {
    let value = match name {
        "PIN_SECRET" | "RINGWAY_ADMIN_TOKEN" | "HEALTH_TOKEN" | "STORE_PASSWORD" => HUSH,
        "PORT" => "9001",
        "THREE" => "3",
        "EMPTY" => "",
        "DOLLARS" => "${PORT}$$",
        _ => return None,
    };
    Some(value.to_owned())
}

fn read(text: impl AsRef<[u8]>) -> Result<Config, Errors> {
    read_in(Path::new("conf"), text)
}

fn read_in(folder: &Path, text: impl AsRef<[u8]>) -> Result<Config, Errors> {
    from_bytes(text.as_ref(), &folder.join("ringway.toml"), &env)
}

#[track_caller]
fn valid(text: impl AsRef<[u8]>) -> Config {
    read(text).unwrap_or_else(|errors| panic!("{errors}"))
}

#[track_caller]
fn report(text: impl AsRef<[u8]>) -> String {
    read(text)
        .expect_err("the config should be refused")
        .to_string()
}

/// A whole file around `settings`, which start inside the pool's table.
fn pool(settings: &str) -> String {
    let upstreams = if settings.contains("upstreams") {
        ""
    } else {
        "upstreams = [\"127.0.0.1:9001\"]\n"
    };
    format!("{LISTENER}[pools.api]\n{upstreams}{settings}\n")
}
