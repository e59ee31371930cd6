//! File text to validated types, with located errors.
//!
//! `text` decodes the file, `syntax` reads each value by itself, and `resolve` checks them against
//! each other and builds the [`Config`]. None stops at an error, so one run reports them all.

mod address;
mod diagnostic;
pub mod duration;
mod edits;
mod env;
mod flags;
mod https;
mod model;
mod rate_limit;
mod redact;
mod resolve;
mod route;
mod secret;
mod service;
mod split;
mod store;
mod suggest;
mod syntax;
mod text;
mod tls;

use std::net::SocketAddr;
use std::path::{Path, PathBuf};

pub use address::{Address, Discover, HostPattern, Records, listen_address};
use diagnostic::Report;
pub use diagnostic::{Errors, Warnings};
use env::Env;
pub use flags::{AcmeFlags, Flags};
pub use model::*;
pub use rate_limit::RateLimit;
use resolve::Observer;
pub use secret::Secret;
#[cfg(feature = "kubernetes")]
pub use service::ServicePort;
pub use service::{DiscoverService, Service};
#[cfg(feature = "redis")]
pub use store::Topology;
pub use store::{Redis, RedisNode, Store};
use syntax::file::File;
pub use syntax::schema;
#[cfg(feature = "acme")]
pub use tls::Challenge;
#[cfg(any(feature = "acme", feature = "otlp"))]
pub use tls::https_client;
pub use tls::{CertificateFile, ClientTls, Issued, ServerTls, Standing, Validity};
pub use {
    edits::{ComputedHeader, HeaderEdits},
    https::HttpsRedirect,
    route::{Action, Respond, Route},
    split::{Share, Split},
};

/// Reads and validates the file at `path`, with the process's environment.
///
/// It reads files (certificates too), but binds nothing and asks no DNS.
pub fn load(path: &Path) -> Result<Config, Errors> {
    from_bytes(&read(path)?, path, &process_env)
}

/// [`load`], which tells `observer` of each PEM file just before it is read, or found missing.
pub fn load_observed(path: &Path, observer: Observer) -> Result<Config, Errors> {
    let text = decode(&read(path)?, path)?;
    parse_edited(&text, path, &process_env, |_| {}, observer)
}

/// [`load`], as if no upstream listed `slots`: for a file whose slots are yet to be shared out.
pub fn load_without_slots(path: &Path) -> Result<Config, Errors> {
    let text = decode(&read(path)?, path)?;
    parse_edited(&text, path, &process_env, File::forget_slots, &|_| {})
}

/// Validates `text` as if it were the file at `path`, which relative paths start beside.
pub fn parse(text: &str, path: &Path, env: Env) -> Result<Config, Errors> {
    parse_edited(text, path, env, |_| {}, &|_| {})
}

fn parse_edited(
    text: &str,
    path: &Path,
    env: Env,
    edit: fn(&mut File),
    observer: Observer,
) -> Result<Config, Errors> {
    if text.len() > text::MAX_FILE_SIZE {
        return Err(Errors::of_file(path, text::too_large()));
    }
    if text.trim().is_empty() {
        return Err(Errors::of_file(
            path,
            "the file is empty; it needs a listener and a pool",
        ));
    }
    let mut report = Report::default();
    syntax::check_size(text, &mut report);
    if !report.is_empty() {
        return Err(report.into_errors(path, text));
    }
    let folder = path.parent().unwrap_or(Path::new(""));
    let file = syntax::read(text, env, &mut report);
    match file.ok().and_then(|mut file| {
        edit(&mut file);
        resolve::config(*file, folder, observer, &mut report)
    }) {
        Some(config) if report.is_empty() => Ok(Config {
            warnings: report.into_warnings(path, text),
            ..config
        }),
        _ => Err(report.into_errors(path, text)),
    }
}

/// Where a proxy that was started from `path` listens: its admin listener, and its first listener.
///
/// Errors elsewhere are ignored, since the proxy goes on serving while its file holds a bad edit.
pub fn contact(path: &Path) -> Option<(Option<Admin>, Option<SocketAddr>)> {
    let text = text::decode(&text::read(path).ok()?).unwrap_or_else(|undecodable| undecodable.text);
    let (Ok(file) | Err(file)) = syntax::read(&text, &process_env, &mut Report::default());
    let admin = file.admin.value.and_then(|admin| {
        Some(Admin {
            address: admin.address.value?.0,
            token: admin.token.value,
        })
    });
    let first = file
        .listeners
        .values()
        .next()
        .and_then(|listener| listener.address.value.as_ref());
    let first = first.map(|address| address.0);
    (admin.is_some() || first.is_some()).then_some((admin, first))
}

/// The file to use when the command line names none: `$RINGWAY_CONFIG`, or else the first of
/// `./ringway.toml` and `/etc/ringway/ringway.toml` that exists.
pub fn default_path() -> Option<PathBuf> {
    let named = std::env::var_os("RINGWAY_CONFIG").filter(|path| !path.is_empty());
    named.map(PathBuf::from).or_else(|| {
        ["ringway.toml", "/etc/ringway/ringway.toml"]
            .into_iter()
            .map(PathBuf::from)
            .find(|path| path.exists())
    })
}

fn process_env(name: &str) -> Option<String> {
    std::env::var(name).ok()
}

fn read(path: &Path) -> Result<Vec<u8>, Errors> {
    text::read(path)
        .map_err(|error| Errors::of_file(path, format!("cannot read the file: {error}")))
}

pub fn from_bytes(bytes: &[u8], path: &Path, env: Env) -> Result<Config, Errors> {
    parse(&decode(bytes, path)?, path, env)
}

fn decode(bytes: &[u8], path: &Path) -> Result<String, Errors> {
    text::decode(bytes).map_err(|undecodable| {
        let mut report = Report::default();
        report.add(undecodable.at..undecodable.at, undecodable.cause);
        report.into_errors(path, &undecodable.text)
    })
}

#[cfg(test)]
mod tests;
