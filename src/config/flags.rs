//! The configuration that `ringway run`'s flags stand for.

use std::net::SocketAddr;
use std::path::Path;

use super::{Config, parse};
use crate::value::Value;

/// One pool, named `default`, with every other setting at its default, as is an empty `key`.
#[derive(Default)]
pub struct Flags<'a> {
    pub listen: &'a [SocketAddr],
    pub upstreams: &'a [String],
    pub key: &'a [Value],
    pub sessions: bool,
}

/// `--acme` and the flags for `[acme]`.
#[derive(Default)]
pub struct AcmeFlags<'a> {
    pub names: &'a [String],
    pub agree_to_terms: bool,
    pub storage: Option<&'a str>,
    pub email: Option<&'a str>,
    pub directory: Option<&'a str>,
    pub ca: Option<&'a str>,
}

/// Each line of the text, beside the flag that it came from.
type Lines = Vec<(String, String)>;

impl Flags<'_> {
    /// The flags become a file's text, so they mean exactly what the file would. The error says
    /// which flag is wrong, and why.
    ///
    /// With names in `acme`, every address in `listen` serves HTTPS. With no address, port 443
    /// does, and port 80 redirects to it.
    pub fn config(&self, acme: &AcmeFlags) -> Result<Config, String> {
        let Self {
            listen,
            upstreams,
            key,
            sessions,
        } = *self;
        let mut lines = acme.table()?;
        lines.push(("--listen".into(), "listeners = [".into()));
        let mut addresses: Vec<_> = listen.iter().map(ToString::to_string).collect();
        if addresses.is_empty() && !acme.names.is_empty() {
            addresses.push(":443".into());
            let plain = "{ address = ':80', redirect_to_https = true },";
            lines.push(("--acme".into(), plain.into()));
        }
        for address in addresses {
            let flag = format!("--listen {address}");
            lines.push((flag.clone(), format!("{{ address = {}", quote(address))));
            lines.extend(acme.names());
            lines.push((flag, "},".into()));
        }
        lines.push(("--upstream".into(), "]".into()));
        lines.push(("--upstream".into(), "pools.default.upstreams = [".into()));
        for upstream in upstreams {
            // What comes before an `@` is a password.
            let shown = upstream
                .rsplit('@')
                .next()
                .unwrap_or_default()
                .escape_debug();
            lines.push((
                format!("--upstream {shown}"),
                format!("{},", quote(upstream)),
            ));
        }
        lines.push(("--upstream".into(), "]".into()));
        if !key.is_empty() {
            let sources: Vec<_> = key.iter().map(quote).collect();
            lines.push((
                "--key".into(),
                format!("pools.default.key = [{}]", sources.join(", ")),
            ));
        }
        if sessions {
            lines.push(("--sessions".into(), "pools.default.sessions = true".into()));
        }

        let text: String = lines.iter().flat_map(|(_, line)| [line, "\n"]).collect();
        parse(&text, Path::new("flags"), &|_| None).map_err(|errors| {
            let errors = errors.list().iter().map(|error| {
                let flag = error
                    .line
                    .and_then(|line| lines.get(line - 1))
                    .map_or("flags", |(flag, _)| flag);
                // The flag says what the key would.
                let cause = error.message.split_once("`: ");
                let cause = cause.filter(|(key, _)| !key.contains(' '));
                let cause = cause.map_or(&error.message[..], |(_, cause)| cause);
                format!("{flag}: {cause}")
            });
            errors.collect::<Vec<_>>().join("\n")
        })
    }
}

impl AcmeFlags<'_> {
    fn table(&self) -> Result<Lines, String> {
        if self.names.is_empty() {
            return Ok(Lines::new());
        }
        if !self.agree_to_terms || self.storage.is_none() {
            return Err("--acme needs --agree-to-terms, to accept the certificate authority's terms of service, and --acme-storage FOLDER".into());
        }
        let mut lines = vec![("--acme".into(), "acme.agree_to_terms = true".into())];
        for (key, value) in [
            ("storage", self.storage),
            ("email", self.email),
            ("directory", self.directory),
            ("ca", self.ca),
        ] {
            let line = value.map(|value| format!("acme.{key} = {}", quote(value)));
            lines.extend(line.map(|line| (format!("--acme-{key}"), line)));
        }
        Ok(lines)
    }

    /// What follows a listener's address.
    fn names(&self) -> Lines {
        if self.names.is_empty() {
            return Lines::new();
        }
        let mut lines = vec![("--acme".into(), ", acme = [".into())];
        for name in self.names {
            let flag = format!("--acme {}", name.escape_debug());
            lines.push((flag, format!("{},", quote(name))));
        }
        lines.push(("--acme".into(), "]".into()));
        lines
    }
}

/// A JSON string is also a TOML string, and always one line.
fn quote(value: impl ToString) -> String {
    serde_json::Value::from(value.to_string().replace('$', "$$")).to_string()
}
