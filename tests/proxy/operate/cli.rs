//! Runs commands against a running proxy.

use serde_json::Value;

use crate::support::{Ringway, Setup};

#[derive(Debug)]
pub struct Ran {
    pub code: i32,
    pub out: String,
    pub err: String,
}

impl Ran {
    pub fn json(&self) -> Value {
        serde_json::from_str(&self.out).unwrap_or_else(|_| panic!("not JSON: {self:?}"))
    }

    #[track_caller]
    pub fn failed(&self, code: i32, cause: &str) {
        assert!(self.code == code && self.err.contains(cause), "{self:?}");
    }
}

pub async fn run(setup: &Setup, line: &str) -> Ran {
    let output = setup.command(&line.split(' ').collect::<Vec<_>>()).await;
    Ran {
        code: output.status.code().expect("no signal"),
        out: String::from_utf8(output.stdout).unwrap(),
        err: String::from_utf8(output.stderr).unwrap(),
    }
}

/// The `[admin]` table that says where this proxy listens.
pub fn table_of(proxy: &Ringway) -> String {
    format!("\n[admin]\naddress = '{}'\n", proxy.admin)
}

/// A proxy whose file names the port that it got, as a real file would.
pub async fn start(config: &str) -> Ringway {
    let proxy = Ringway::start(config).await;
    proxy.reload(&(config.to_owned() + &table_of(&proxy))).await;
    proxy
}
