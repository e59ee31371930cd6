//! File text to validated types, with located faults.

mod address;
mod fault;
mod key;
mod model;
mod secret;
mod suggest;
mod tls;

use std::net::SocketAddr;
use std::path::{Path, PathBuf};

pub use address::{Address, Discover, HostPattern, Records, listen_address};
pub use fault::{Fault, Faults};
pub use key::KeySource;
pub use model::*;
pub use secret::Secret;
pub use tls::{ClientTls, ServerTls};

/// Reads and validates the file at `path`, with the process's environment.
///
/// It reads files (certificates too), but binds nothing and asks no DNS.
pub fn load(path: &Path) -> Result<Config, Faults> {
    unimplemented!("{path:?}")
}

/// Validates `text` as if it were the file at `path`, which relative paths start beside.
pub fn parse(
    text: &str,
    path: &Path,
    env: &dyn Fn(&str) -> Option<String>,
) -> Result<Config, Faults> {
    unimplemented!("{path:?} {:?}", env(text))
}

/// The configuration that `run --listen … --upstream … --key …` stands for: one pool, `default`.
///
/// The error says which flag's value is wrong, and why.
pub fn from_flags(
    listen: &[SocketAddr],
    upstreams: &[String],
    key: &[KeySource],
) -> Result<Config, String> {
    unimplemented!("{listen:?} {upstreams:?} {key:?}")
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
