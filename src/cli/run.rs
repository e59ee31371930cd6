//! `ringway run`: serves, from a file or from flags alone.

use std::net::SocketAddr;
use std::sync::Arc;

use super::{ConfigArg, Error};
use crate::admin::Admin;
use crate::config;
use crate::control::{self, Handle, ReloadError, Source};
use crate::value::Value;

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    config: ConfigArg,
    /// Without a file: an address to serve on, such as :8080 [default: 127.0.0.1:8080]
    #[arg(long, value_name = "ADDRESS", value_parser = config::listen_address)]
    #[arg(requires = "upstream", conflicts_with = "config")]
    listen: Vec<SocketAddr>,
    /// Without a file: an upstream's HOST:PORT; repeat it for each
    #[arg(long, value_name = "ADDRESS", conflicts_with = "config")]
    upstream: Vec<String>,
    /// Without a file: where the key is, such as header:Session-ID; repeat it for fallbacks
    /// [default: header:Session-ID, then ip]
    #[arg(
        long,
        value_name = "SOURCE",
        requires = "upstream",
        conflicts_with = "config"
    )]
    key: Vec<Value>,
    /// Without a file: keep each key on its upstream, and learn the ids that upstreams issue
    #[arg(long, requires = "upstream", conflicts_with = "config")]
    sessions: bool,
}

pub fn run(mut args: Args) -> Result<(), Error> {
    if args.upstream.is_empty() {
        return serve(Source::File(args.config.path()?), |_, _| ());
    }
    if args.listen.is_empty() {
        args.listen.push(([127, 0, 0, 1], 8080).into());
    }
    let flags = config::Flags {
        listen: &args.listen,
        upstreams: &args.upstream,
        key: &args.key,
        sessions: args.sessions,
    };
    let config = flags.config();
    serve(
        Source::Fixed(Arc::new(config.map_err(Error::usage)?)),
        |_, _| (),
    )
}

/// Serves until a stop signal. `extra` runs once on the control thread, and may spawn tasks there.
pub fn serve(source: Source, extra: impl FnOnce(Handle, &Admin)) -> Result<(), Error> {
    let served = control::run(source, |handle| {
        let admin = Admin::new(handle.clone());
        extra(handle, &admin);
        admin
    });
    served.map_err(|error| match error {
        ReloadError::Faults(faults) => Error::Config(faults),
        ReloadError::Refused(reason) => Error::Failed(reason),
    })
}
