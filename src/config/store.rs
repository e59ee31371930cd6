//! Where sessions are kept, besides the memory of each instance.

use std::fmt;
use std::path::PathBuf;
use std::str::FromStr;
use std::time::Duration;

use percent_encoding::percent_decode_str;

use super::{Secret, address};
use crate::value::suggest::ONE_EACH;

/// The `[store]` table.
#[derive(Clone, Debug, Default, PartialEq)]
pub enum Store {
    #[default]
    Memory,
    File(PathBuf),
    /// Only in a build with the feature `redis`.
    Redis(Redis),
}

/// A Valkey or Redis deployment that several instances share.
#[derive(Clone, Debug, PartialEq)]
pub struct Redis {
    /// Never empty, and only one with [`Topology::Single`]. All have the same `tls`, `username`,
    /// `password` and `database`.
    pub nodes: Vec<RedisNode>,
    pub topology: Topology,
    /// Visible ASCII with no braces, so it is never a cluster's hash tag.
    pub prefix: String,
    pub timeout: Duration,
    /// PEM text of the authorities to trust. `None` means the system's.
    pub ca: Option<String>,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Topology {
    Single,
    /// The nodes lead to the rest of the cluster. The database is 0.
    Cluster,
    /// The nodes are sentinels. The credentials and database in their URLs are the primary's.
    Sentinel {
        name: String,
        /// What the sentinels themselves ask for.
        password: Option<Secret>,
    },
}

/// One `url`. `Display` leaves out the credentials.
#[derive(Clone, Debug, PartialEq)]
pub struct RedisNode {
    /// A name in lower case, or an IP address without brackets.
    pub host: String,
    pub port: u16,
    pub tls: bool,
    pub username: Option<String>,
    pub password: Option<Secret>,
    pub database: u16,
}

impl FromStr for RedisNode {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let (scheme, rest) = text.trim().split_once("://").unwrap_or_default();
        let tls = match scheme.to_ascii_lowercase().as_str() {
            "redis" | "valkey" => false,
            "rediss" | "valkeys" => true,
            _ => return Err("the URL must start with `redis://`, or `rediss://` for TLS".into()),
        };
        // Splitting at the last `@` lets a password from a variable hold any mark but `%`.
        let (credentials, rest) = rest.rsplit_once('@').unwrap_or(("", rest));
        if rest.contains(',') || credentials.contains("://") {
            return Err(ONE_EACH.into());
        }
        let (username, password) = match credentials.split_once(':') {
            Some(both) => both,
            None if credentials.is_empty() => ("", ""),
            None => return Err("write `redis://:PASSWORD@HOST`, or `USER:PASSWORD@`".into()),
        };
        let decode = |text| match percent_decode_str(text).decode_utf8() {
            Ok(text) => Ok(text.into_owned()),
            Err(_) => Err("the user or password is not UTF-8; write `%` as `%25`"),
        };
        let (authority, database) = rest.split_once('/').unwrap_or((rest, ""));
        if rest.contains(['?', '#']) {
            return Err("the URL must not contain `?` or `#`; put settings in [store]".into());
        }
        let (host, port) = address::host_and_port(authority)?;
        Ok(Self {
            host: host.trim_matches(['[', ']']).to_ascii_lowercase(),
            port: port.unwrap_or(6379),
            tls,
            username: Some(decode(username)?).filter(|name| !name.is_empty()),
            password: Secret::new(decode(password)?),
            database: match database {
                "" => 0,
                number => (number.parse())
                    .map_err(|_| "the URL's path must be a database number, as in `/0`")?,
            },
        })
    }
}

impl fmt::Display for RedisNode {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(if self.tls { "rediss://" } else { "redis://" })?;
        match self.host.contains(':') {
            true => write!(f, "[{}]", self.host)?,
            false => f.write_str(&self.host)?,
        }
        write!(f, ":{}/{}", self.port, self.database)
    }
}
