//! `ringway demo`: the proxy before three built-in upstreams, with a little traffic to look at.

mod state;
mod traffic;
mod upstreams;

use std::collections::HashMap;
use std::net::SocketAddr;
use std::path::Path;
use std::sync::Arc;

use aws_lc_rs::rand::{SystemRandom, generate};

use super::client::local;
use super::{Error, Output, run};
use crate::config::{self, Config};
use crate::control::Source;
use state::State;

#[derive(clap::Args)]
pub struct Args {
    /// The address to listen on, such as :8080
    #[arg(long, value_name = "ADDRESS", value_parser = config::listen_address)]
    #[arg(default_value = "127.0.0.1:8080")]
    listen: SocketAddr,
    /// The status page's address; unless it is on loopback, the page requires a generated token
    #[arg(long, value_name = "ADDRESS", value_parser = config::listen_address)]
    #[arg(default_value = "127.0.0.1:9901")]
    admin: SocketAddr,
}

pub fn run(args: Args) -> Result<(), Error> {
    let exposed = !args.admin.ip().to_canonical().is_loopback();
    let token = exposed.then(new_token).transpose()?;
    let state = Arc::new(State::default());
    let upstreams = upstreams::start(&state)
        .map_err(|error| Error::failed(format!("cannot start the demo's upstreams: {error}")))?;
    let mut configs = HashMap::new();
    for (sessions, scaled_up) in [(false, false), (false, true), (true, false), (true, true)] {
        let upstreams = &upstreams[..upstreams.len() - usize::from(!scaled_up)];
        let config = configure(&args, token.as_deref(), upstreams, sessions)?;
        configs.insert((sessions, scaled_up), Arc::new(config));
    }
    let current = state.clone();
    let source = Source::Generated(Arc::new(move || configs[&current.settings()].clone()));
    let served = run::serve(source, |handle, admin| {
        state.handle.get_or_init(|| handle.clone());
        let admin = admin.address();
        tokio::task::spawn_local(async move {
            handle.started().await;
            let proxy = local(handle.report().listeners[0]);
            if let Some(admin) = admin.get().filter(|_| handle.is_ready()) {
                // The demo is of use even if nobody reads this.
                let _ = introduce(proxy, local(admin), token.as_deref());
            }
            traffic::send(proxy, || handle.is_ready()).await;
        });
    });
    served.map_err(|error| match error {
        Error::Failed(reason) => {
            Error::failed(format!("{reason}\n--listen and --admin choose other ports"))
        }
        other => other,
    })
}

fn configure(
    Args { listen, admin }: &Args,
    token: Option<&str>,
    upstreams: &[(&str, SocketAddr)],
    sessions: bool,
) -> Result<Config, Error> {
    let token = token.map_or(String::new(), |token| format!(r#"token = "{token}""#));
    let upstreams: String = (upstreams.iter())
        .map(|(name, address)| format!(r#"{{ name = "{name}", address = "{address}" }},"#))
        .collect();
    let text = format!(
        r#"
        [[listeners]]
        address = "{listen}"

        [admin]
        address = "{admin}"
        {token}

        [log]
        access = "off"

        [pools.demo]
        key = ["header:Session-ID", "cookie:session", "ip"]
        sessions = {sessions}
        linger = "10m"
        upstream_header = "X-Upstream"
        upstreams = [{upstreams}]
        health = {{ path = "/health", interval = "250ms", timeout = "5s", fall = 2 }}
        "#
    );
    config::parse(&text, Path::new("demo"), &|_| None).map_err(|errors| {
        let messages: Vec<_> = errors.list().iter().map(|error| &*error.message).collect();
        Error::usage(messages.join("\n"))
    })
}

fn introduce(proxy: SocketAddr, admin: SocketAddr, token: Option<&str>) -> Result<(), Error> {
    let fragment = token.map_or(String::new(), |token| format!("#token={token}"));
    let flag = token.map_or(String::new(), |token| format!(" --token {token}"));
    // After `cargo run`, the program is not on PATH.
    let program = std::env::args_os().next().unwrap_or("ringway".into());
    let program = program.display();
    let mut out = Output::new();
    writeln!(
        out,
        "
ringway is serving three demo upstreams, a, b and c, and sending them a little traffic.

  Status page  http://{admin}/{fragment}
  Proxy        http://{proxy}/

A session always reaches the same upstream. Try other names:

  curl -H 'Session-ID: carol' http://{proxy}/

Take b down, and watch on the page: its keys move, and no others. Then bring it back:

  curl -X POST http://{proxy}/down/b
  curl -X POST http://{proxy}/up/b

A server makes up its own login ids, so no hash can find them; `sessions = true` learns them.
Turn it on, log in, and add a fourth upstream. The login survives:

  curl -X POST http://{proxy}/sessions/on
  curl -c cookies.txt http://{proxy}/login
  curl -X POST http://{proxy}/add/d
  curl -b cookies.txt http://{proxy}/me

Ask where a key lands, and why:

  {program} locate --live --admin {admin}{flag} carol

Ctrl-C stops the demo. For your own servers:

  {program} run --key cookie:session --sessions --upstream HOST:PORT --upstream HOST:PORT
"
    )?;
    out.flush()
}

fn new_token() -> Result<String, Error> {
    let random = generate::<[u8; 16]>(&SystemRandom::new())
        .map_err(|_| Error::failed("cannot make a token: the system gives no random bytes"))?;
    Ok(format!("{:032x}", u128::from_ne_bytes(random.expose())))
}
