//! Other proxies' variables, which mean nothing here, and our spelling of each.

use super::reader::{Node, Reader};
use crate::value::Template;

/// Warns of a variable in text that is sent as it is.
pub fn check_literal(node: &Node, reader: &mut Reader) {
    let text = written(node);
    let template = text.parse::<Template>().ok();
    let message = if let Some((name, meaning)) = variable(&text) {
        let advice =
            meaning.advice(|source| format!("for that value, write `{{ from = \"{source}\" }}`"));
        format!("`{name}` is sent as literal text; {advice}")
    } else if let Some(source) = template
        .as_ref()
        .and_then(|template| template.sources().next())
    {
        format!(
            "`{{{source}}}` is sent as literal text; to fill it in, write `{{ template = \"…\" }}`"
        )
    } else {
        return;
    };
    reader.report.warn(node.span(), message);
}

/// Warns of a variable in a template.
pub fn check_template(node: &Node, reader: &mut Reader) {
    let text = written(node);
    let group = (1..=9).find(|number| text.contains(&format!("${number}")));
    let message = match (variable(&text), group) {
        (Some((name, meaning)), _) => {
            format!(
                "`{name}` is treated as literal text; {}",
                meaning.advice(|source| format!("for that value, write `{{{source}}}`"))
            )
        }
        (None, Some(number)) => {
            format!(
                "`${number}` is treated as literal text; for a capture group, write `{{{number}}}`"
            )
        }
        (None, None) => return,
    };
    reader.report.warn(node.span(), message);
}

/// The source that was meant by text which is none.
pub fn source(text: &str) -> Option<String> {
    match variable(text)? {
        (_, Meaning::Source(source)) => Some(source),
        (_, Meaning::Automatic) => None,
    }
}

enum Meaning {
    Source(String),
    /// The header that it fills needs no setting.
    Automatic,
}

impl Meaning {
    fn advice(&self, spell: impl Fn(&str) -> String) -> String {
        match self {
            Self::Source(source) => spell(source),
            Self::Automatic => "ringway sets that header automatically, so leave it out".into(),
        }
    }
}

/// Before variables expand, and without what is deliberate: `$$`, and the `{` of `${NAME}`.
fn written(node: &Node) -> String {
    node.get_ref()
        .as_str()
        .unwrap_or_default()
        .replace("$$", "")
        .replace("${", "{{")
}

/// The first of nginx's `$name` or HAProxy's `%[name]` that we know. Other text after a `$` may
/// be part of a secret.
fn variable(text: &str) -> Option<(&str, Meaning)> {
    text.match_indices(['$', '%']).find_map(|(at, mark)| {
        let rest = &text[at + 1..];
        if mark == "%" {
            let (name, _) = rest
                .get(..rest.floor_char_boundary(100))?
                .strip_prefix('[')?
                .split_once(']')?;
            return Some((
                &text[at..at + name.len() + 3],
                Meaning::Source(haproxy(name)?),
            ));
        }
        let length = rest
            .bytes()
            .take_while(|b| b.is_ascii_alphanumeric() || *b == b'_')
            .count();
        Some((&text[at..=at + length], nginx(&rest[..length])?))
    })
}

fn nginx(name: &str) -> Option<Meaning> {
    let source = match name {
        "proxy_add_x_forwarded_for" | "http_upgrade" | "connection_upgrade" => {
            return Some(Meaning::Automatic);
        }
        "remote_addr" | "binary_remote_addr" => "ip",
        "host" | "server_name" => "host",
        "scheme" => "scheme",
        "server_port" => "port",
        "request_uri" => "uri",
        "uri" => "path",
        "request_method" => "method",
        "request_id" => "request_id",
        "ssl_client_s_dn" => "cert:subject",
        _ => {
            return Some(Meaning::Source(match name.split_once('_')? {
                ("http", header) => format!("header:{}", header.replace('_', "-")),
                ("cookie", cookie) => format!("cookie:{cookie}"),
                ("arg", parameter) => format!("query:{parameter}"),
                _ => return None,
            }));
        }
    };
    Some(Meaning::Source(source.into()))
}

fn haproxy(fetch: &str) -> Option<String> {
    let fetch = fetch.trim_start_matches("req.").trim_end_matches(')');
    Some(match fetch.split_once('(').unwrap_or((fetch, "")) {
        ("src", _) => "ip".into(),
        ("dst_port", _) => "port".into(),
        ("unique-id", _) => "request_id".into(),
        ("ssl_c_s_dn", _) => "cert:subject".into(),
        (name @ ("path" | "method"), _) => name.into(),
        ("hdr" | "fhdr", name) => format!("header:{name}"),
        ("cook", name) => format!("cookie:{name}"),
        ("url_param" | "urlp", name) => format!("query:{name}"),
        _ => return None,
    })
}
