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

impl Flags<'_> {
    /// The flags become a file's text, so they mean exactly what the file would. The error says
    /// which flag is wrong, and why.
    pub fn config(&self) -> Result<Config, String> {
        let Self {
            listen,
            upstreams,
            key,
            sessions,
        } = *self;
        // Each line of the text, beside the flag that it came from.
        let mut lines = vec![("--listen".to_owned(), "listeners = [".to_owned())];
        for address in listen {
            lines.push((
                format!("--listen {address}"),
                format!("{{ address = {} }},", quote(address)),
            ));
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
                format!(
                    "{flag}: {}",
                    error.message.trim_start_matches("`upstreams`: ")
                )
            });
            errors.collect::<Vec<_>>().join("\n")
        })
    }
}

/// A JSON string is also a TOML string, and always one line.
fn quote(value: impl ToString) -> String {
    serde_json::Value::from(value.to_string().replace('$', "$$")).to_string()
}
