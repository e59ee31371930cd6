//! What the two processes say. They may be of different releases, so fields are only ever added.

use std::net::SocketAddr;

use serde::{Deserialize, Serialize};

use crate::control::membership::FormerPool;
use crate::server::Role;

/// Set in the new process, whose standard input is then a socket to the old one.
pub const VARIABLE: &str = "RINGWAY_UPGRADE";
/// The variable's value.
pub const PROTOCOL: &str = "1";

/// It follows the descriptors: one for the sessions, and then one for each of `sockets`.
#[derive(Serialize, Deserialize)]
pub struct Hello {
    pub sockets: Vec<(Role, SocketAddr)>,
    pub pools: Vec<FormerPool>,
}

#[derive(Serialize, Deserialize)]
#[serde(tag = "step", rename_all = "lowercase")]
pub enum Step {
    Failed {
        errors: Vec<String>,
    },
    Ready {
        pid: u32,
        version: String,
    },
    Go,
    Serving,
    /// The new process has been told to stop, which the old one then does too.
    Stopping,
}

#[cfg(test)]
mod tests {
    use super::*;

    fn assert_kept<T: Serialize + for<'a> Deserialize<'a>>(text: &str) {
        let message: T = serde_json::from_str(text).unwrap();
        assert_eq!(serde_json::to_string(&message).unwrap(), text);
    }

    #[test]
    fn messages_keep_their_recorded_form() {
        assert_kept::<Hello>(concat!(
            r#"{"sockets":[["listener","127.0.0.1:80"],["admin","[::1]:0"]],"#,
            r#""pools":[{"name":"api","can_serve":true,"upstreams":[{"name":"a","#,
            r#""address":{"host":["a.test",80]},"second_address":null,"server_name":null,"#,
            r#""lingered_ms":5}]}]}"#,
        ));
        assert_kept::<Vec<Step>>(concat!(
            r#"[{"step":"failed","errors":["why"]},{"step":"ready","pid":7,"version":"1.0.0"},"#,
            r#"{"step":"go"},{"step":"serving"},{"step":"stopping"}]"#,
        ));
    }
}
