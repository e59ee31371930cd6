//! The keys of a route.

use http::HeaderValue;
use serde_json::{Value as Json, json};
use toml::de::DeValue;

use super::quantity::{OrNone, Rate, Size, Timeout};
use super::reader::{Field, List, Map, Node, Reader, Value};
use super::scalar::{Int, Text, Word};
use super::table::{Key, Table, tables};
use super::values::{Computable, Templated};
use super::web::{EditableHeader, RoutePath};
use crate::config::HostPattern;
use crate::value::{self, Pattern};

/// Hosts times paths, over all routes.
pub const MAX_PAIRS: usize = 100_000;

tables! {
    struct Route {
        /// The request's host, or a list of them. A leading `*.` stands for one or more labels.
        host: List<HostPattern, 10_000>,
        /// A path prefix, or a list of them. A prefix matches whole segments.
        path: List<RoutePath, 10_000> = "/",
        /// The name of the listener that the request must come to, or a list of them.
        listener: List<Word, 1000>,
        /// Conditions that must all hold, by source, such as { method = "GET", "query:v" = "2" }.
        when: Map<Test, 16> = {},
        /// Remove the prefix that matched before forwarding.
        strip_path: bool = false,
        /// With strip_path: send X-Forwarded-Prefix, and put the prefix back in Location and cookie paths.
        restore_path: bool = false,
        /// Replace a path that matches a regex. The query is kept.
        rewrite: Rewrite,
        /// The pool that serves this route. May be left out when there is one pool.
        pool: String,
        /// Instead of pool: split the keys among several pools, each with a weight.
        split: Map<Int<0, 1_000_000>, 16>,
        /// Instead of pool: answer with a redirect.
        redirect: Redirect,
        /// Instead of pool: answer with a fixed response.
        respond: Respond,
        /// Answer 429 to a client that sends too many requests.
        rate_limit: RateLimit,
        /// Changes to the request's headers, made after its key is read.
        request_headers: HeaderEdits = {},
        /// Changes to the response's headers.
        response_headers: HeaderEdits = {},
        /// Compress textual responses with zstd, Brotli or gzip, for clients that accept one.
        compress: bool = false,
        /// Overrides the pool's key.
        key: List<value::Value, 16>,
        /// Overrides the pool's connect_timeout.
        connect_timeout: Timeout,
        /// Overrides the pool's response_timeout.
        response_timeout: OrNone<Timeout>,
        /// Overrides the pool's stream_timeout.
        stream_timeout: OrNone<Timeout>,
        /// Overrides max_body_size in [limits]: a size, or "none".
        max_body_size: OrNone<Size<1, { 1 << 60 }>>,
    }

    struct HeaderEdits {
        /// Headers to set, replacing any of the same name. A table such as { from = "ip" } reads the value from the request.
        set: Map<Computable<HeaderValue>, 64> = {},
        /// Headers to add after any of the same name. A table such as { from = "ip" } reads the value from the request.
        add: Map<Computable<HeaderValue>, 64> = {},
        /// Headers to remove.
        remove: List<EditableHeader, 64> = [],
    }

    struct Rewrite {
        /// A regex that is matched against the path as the client sent it.
        r#match: Pattern = required,
        /// The new path, with capture groups and sources in braces, such as "/new/{1}".
        to: Templated<String> = required,
    }

    struct Redirect {
        /// The URL, with sources in braces, such as "https://www.example.test{uri}".
        to: Templated<String> = required,
        /// 301, 302, 303, 307 or 308.
        status: Int<301, 308> = 308,
    }

    struct Respond {
        /// The response's status.
        status: Int<200, 599> = 200,
        /// The response's body, as plain text unless response_headers sets a Content-Type.
        body: String,
    }

    struct RateLimit {
        /// What requests are counted by. The first source that is present is used.
        by: List<value::Value, 16> = "ip",
        /// The allowed rate of requests, such as "100/s" or "10/m".
        rate: Rate = required,
        /// How many requests may arrive at once. By default, the number in rate.
        burst: Int<1, 1_000_000_000>,
    }

    struct Match {
        /// A regex that the value must match.
        r#match: Pattern = required,
    }
}

/// What `when` asks of one source.
pub enum Test {
    Present(bool),
    OneOf(List<Literal, 10_000>),
    Matches(Pattern),
}

/// A string, or a number as it is written.
pub struct Literal(pub String);

impl Value for Test {
    fn read(node: &Node, reader: &mut Reader) -> Option<Self> {
        match node.get_ref() {
            DeValue::Boolean(wanted) => Some(Self::Present(*wanted)),
            DeValue::Table(_) => Match::read(node, reader)?.r#match.value.map(Self::Matches),
            _ => List::read(node, reader).map(Self::OneOf),
        }
    }

    fn schema() -> Json {
        json!({"anyOf": [{"type": "boolean"}, List::<Literal, 10_000>::schema(), Match::schema()]})
    }
}

impl Text for Literal {
    const EXPECTED: &str = "a string, a list, `true`, `false`, or a table with `match`";
    const NUMERIC: bool = true;

    fn parse(text: &str) -> Result<Self, String> {
        match text {
            "" => Err("an empty value counts as absent; to match that, write `false`".into()),
            text => Ok(Self(text.to_owned())),
        }
    }
}
