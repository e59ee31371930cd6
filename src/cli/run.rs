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
    /// Without a config file: an address to listen on, such as :8080 [default: 127.0.0.1:8080]
    #[arg(long, value_name = "ADDRESS", value_parser = config::listen_address)]
    #[arg(requires = "upstream", conflicts_with = "config")]
    listen: Vec<SocketAddr>,
    /// Without a config file: an upstream's HOST:PORT; repeat the flag for each upstream
    #[arg(long, value_name = "ADDRESS", conflicts_with = "config")]
    upstream: Vec<String>,
    /// Without a config file: what to hash by, such as cookie:session; repeat the flag for fallbacks
    /// [default: header:Session-ID, then ip]
    #[arg(
        long,
        value_name = "SOURCE",
        requires = "upstream",
        conflicts_with = "config"
    )]
    key: Vec<Value>,
    /// Without a config file: keep each key on its upstream, and learn the session ids that upstreams issue
    #[arg(long, requires = "upstream", conflicts_with = "config")]
    sessions: bool,
    #[command(flatten)]
    acme: AcmeArgs,
}

#[derive(clap::Args)]
struct AcmeArgs {
    /// Without a config file: serve HTTPS with an automatic certificate for this host name; repeat for
    /// each name. The proxy listens on :443 and redirects :80, unless --listen is given
    #[arg(
        long,
        value_name = "NAME",
        requires = "upstream",
        conflicts_with = "config"
    )]
    acme: Vec<String>,
    /// Required with --acme: accept the certificate authority's terms of service
    #[arg(long, requires = "acme")]
    agree_to_terms: bool,
    /// Required with --acme: the folder for the account and the certificates
    #[arg(long, value_name = "FOLDER", requires = "acme")]
    acme_storage: Option<String>,
    /// With --acme: a contact email address for the certificate authority
    #[arg(long, value_name = "ADDRESS", requires = "acme")]
    acme_email: Option<String>,
    /// With --acme: the URL of the ACME directory [default: Let's Encrypt]
    #[arg(long, value_name = "URL", requires = "acme")]
    acme_directory: Option<String>,
    /// With --acme: a PEM file of CA certificates to trust for a private ACME directory
    #[arg(long, value_name = "FILE", requires = "acme")]
    acme_ca: Option<String>,
}

pub fn run(mut args: Args) -> Result<(), Error> {
    if args.upstream.is_empty() {
        return serve(Source::File(args.config.path()?), |_, _| ());
    }
    let acme = args.acme.flags();
    if args.listen.is_empty() && acme.names.is_empty() {
        args.listen.push(([127, 0, 0, 1], 8080).into());
    }
    let flags = config::Flags {
        listen: &args.listen,
        upstreams: &args.upstream,
        key: &args.key,
        sessions: args.sessions,
    };
    let config = flags.config(&acme);
    serve(
        Source::Fixed(Arc::new(config.map_err(Error::usage)?)),
        |_, _| (),
    )
}

impl AcmeArgs {
    fn flags(&self) -> config::AcmeFlags<'_> {
        config::AcmeFlags {
            names: &self.acme,
            agree_to_terms: self.agree_to_terms,
            storage: self.acme_storage.as_deref(),
            email: self.acme_email.as_deref(),
            directory: self.acme_directory.as_deref(),
            ca: self.acme_ca.as_deref(),
        }
    }
}

/// Serves until a stop signal. `extra` runs once on the control thread, and may spawn tasks there.
pub fn serve(source: Source, extra: impl FnOnce(Handle, &Admin)) -> Result<(), Error> {
    let served = control::run(source, |handle| {
        let admin = Admin::new(handle.clone());
        extra(handle, &admin);
        admin
    });
    served.map_err(|error| match error {
        ReloadError::Invalid(errors) => Error::Config(errors),
        ReloadError::Refused(reason) => Error::Failed(reason),
    })
}
