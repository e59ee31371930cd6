//! The commands that say who owns keys, and that the running proxy agrees with them.

mod agreement;
mod analyze;
mod gate;
mod locate;
mod plan;
mod request;
mod slots;
mod split;

use std::process::Output;

use serde_json::Value;

use crate::support::{Setup, pool};

const ALGORITHMS: [&str; 13] = [
    "ring",
    "nginx",
    "haproxy",
    "envoy-ring",
    "maglev",
    "rendezvous",
    "ketama",
    "slots",
    "tokens",
    "modulo",
    "nginx-ip-hash",
    "nginx-modulo",
    "haproxy-map",
];
const LISTENER: &str = "[[listeners]]\naddress = \"127.0.0.1:0\"\n";

/// A pool of upstreams that nothing dials. Each entry is a one-letter name, then any more fields.
fn named(entries: &[&str], settings: &str) -> String {
    let entry = |entry: &&str| {
        let (name, fields) = entry.split_at(1);
        let port = 9000 + u16::from(name.as_bytes()[0]);
        format!("{{ name = \"{name}\", address = \"127.0.0.1:{port}\"{fields} }}")
    };
    pool(entries.iter().map(entry), settings)
}

/// `old` as the config, and `new` as `new.toml`.
fn change(old: &str, new: &str) -> Setup {
    Setup::new(old).file("new.toml", format!("{new}{LISTENER}"))
}

/// The pool `api` of `first`, and that of `second` as `web`.
fn two_pools(first: &str, second: &str) -> String {
    let routes = "[[routes]]\npool = \"api\"\n[[routes]]\npath = \"/web\"\npool = \"web\"\n";
    format!(
        "{first}{}{routes}",
        second.replace("pools.api", "pools.web")
    )
}

/// These routes, as inline tables, before the pools `api`, `beta` and `web` of two upstreams each.
fn routed(routes: &str) -> String {
    let pools = [
        ("api", ["a", "b"]),
        ("beta", ["c", "d"]),
        ("web", ["e", "f"]),
    ];
    let pools = pools.map(|(name, upstreams)| {
        named(&upstreams, "").replace("pools.api", &format!("pools.{name}"))
    });
    format!("routes = [{routes}]\n{}", pools.concat())
}

fn keys(count: usize) -> String {
    (0..count)
        .map(|number| format!("user:{number}\n"))
        .collect()
}

/// What a command did.
#[derive(Debug)]
struct Ran {
    status: i32,
    stdout: String,
    stderr: String,
}

/// Runs the words of `line`. One that starts with `@` names a file of the setup.
async fn run(setup: &Setup, line: &str) -> Ran {
    let word = |word: &str| match word.strip_prefix('@') {
        Some(file) => setup.path(file).display().to_string(),
        None => word.to_owned(),
    };
    let words: Vec<String> = line.split(' ').map(word).collect();
    run_words(setup, &Vec::from_iter(words.iter().map(String::as_str))).await
}

async fn run_words(setup: &Setup, words: &[&str]) -> Ran {
    let Output {
        status,
        stdout,
        stderr,
    } = setup.command(words).await;
    Ran {
        status: status.code().unwrap(),
        stdout: String::from_utf8(stdout).unwrap(),
        stderr: String::from_utf8(stderr).unwrap(),
    }
}

impl Ran {
    #[track_caller]
    fn text(&self) -> &str {
        assert_eq!(self.status, 0, "{self:?}");
        &self.stdout
    }

    #[track_caller]
    fn lines(&self) -> Vec<Value> {
        let parse = |line| serde_json::from_str(line).unwrap();
        self.text().lines().map(parse).collect()
    }

    /// The owner on each line that `locate --json` printed.
    #[track_caller]
    fn owners(&self) -> Vec<String> {
        let owner = |line: &Value| line["upstreams"][0].as_str().unwrap().to_owned();
        self.lines().iter().map(owner).collect()
    }

    /// The pool `api` of a JSON report.
    #[track_caller]
    fn api(&self) -> Value {
        self.lines()[0]["pools"]["api"].take()
    }

    #[track_caller]
    fn fails(&self, status: i32, cause: &str) {
        assert!(
            self.status == status && self.stderr.contains(cause),
            "{self:?}"
        );
    }
}

#[track_caller]
fn number(value: &Value) -> f64 {
    value
        .as_f64()
        .unwrap_or_else(|| panic!("{value} is no number"))
}

#[track_caller]
fn list(value: &Value) -> &[Value] {
    value
        .as_array()
        .unwrap_or_else(|| panic!("{value} is no list"))
}

#[track_caller]
fn assert_near(value: &Value, expected: f64, within: f64) {
    assert!(
        (number(value) - expected).abs() <= within,
        "{value} is not {expected}"
    );
}
